"""Options mean the same wherever they are passed, and in whatever form."""

import sys

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone

from tests.simulation import chain, simulate
from torchbar import InputError, backtest, estimate_p, fit_network, fit_path, read_events, sweep_p
from torchbar.estimator import NetworkEstimator

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")


@pytest.fixture(scope="module")
def z():
    return simulate(chain(3, 2.0), -2.0, 4000, 0.9)


def pairs(table):
    return set(table["source", "target"].rows())


def once(*edges):
    return (edge for edge in edges)


@pytest.mark.parametrize("options", [{}, {"lags": 4, "lag_basis": "auto"}, {"family": "counts"}])
def test_an_iterator_of_edges_serves_every_refit(z, options):
    assert pairs(fit_network(z, 0.9, forbidden=once((0, 1)), **options).edges(1e-3)) == {("1", "2")}
    assert pairs(fit_network(z, 0.9, allowed=once((0, 1)), **options).edges(1e-3)) == {("0", "1")}
    sweep = sweep_p(z, [0.8, 0.9], 1e-3, allowed=once((0, 1)), **options)
    assert pairs(sweep) == {("0", "1")} and sweep["holds"].all()


def test_an_iterator_serves_paths_backtests_and_estimators(z):
    path = fit_path(z, 0.9, [1.0, 2.0], 2, allowed=once((0, 1)))
    assert [pairs(each.edges()) for each in path.networks] == [{("0", "1")}] * 2
    listed, iterated = (
        backtest(z, 0.9, 3900, 1, 50, family="counts", neighbours=each)
        for each in ([(0, 1)], once((0, 1)))
    )
    assert listed.equals(iterated)
    estimator = NetworkEstimator(0.9, allowed=once((0, 1))).fit(z)
    assert pairs(estimator.fit(z).network_.edges()) == {("0", "1")}


MASK = np.array([[0, 0, 0], [1, 0, 0], [0, 0, 0]])


@pytest.mark.parametrize(
    "allowed",
    [
        MASK,
        torch.tensor(MASK > 0),
        MASK.tolist(),
        {("0", "1")},
        pd.DataFrame(MASK, columns=[*"xyz"]),
        pd.DataFrame(MASK).iloc[::-1, ::-1],
    ],
)
def test_every_form_allows_the_same_edge(z, allowed):
    assert pairs(fit_network(z, 0.9, allowed=allowed).edges()) == {("0", "1")}


@pytest.mark.parametrize("allowed", [2 * MASK, np.ones((3, 6)), [(0, 1, 2)], "01", 3])
def test_other_forms_are_refused(z, allowed):
    with pytest.raises(InputError, match="allowed must be a list of"):
        fit_network(z, 0.9, allowed=allowed)


def test_self_edges_may_be_a_number_but_not_a_word():
    z = simulate(2 * torch.eye(2), -2.0, 2000, 1.0)
    assert [fit_network(z, 1, self_edges=each).A.diag().all() for each in (0, 1)] == [False, True]
    with pytest.raises(InputError, match="self_edges must be True or False"):
        fit_network(z, 1, self_edges="no")


@pytest.mark.parametrize("name", ["version", "windows", "refinements"])
def test_internal_settings_are_no_options(z, name):
    for function, *given in ((backtest, 0.9), (sweep_p, [0.9]), (fit_path, 0.9), (estimate_p,)):
        with pytest.raises(TypeError, match=f"'{name}' is no option"):
            function(z, *given, **{name: None})


def test_a_debugger_may_add_local_variables(z):
    def debugger(frame, event, argument):
        if frame.f_code.co_name in ("fit_network", "read_events", "__init__"):
            frame.f_locals["watched_expression"] = 1
            return debugger

    before = sys.gettrace()
    sys.settrace(debugger)
    try:
        estimator = NetworkEstimator(0.9).fit(read_events(z.numpy()))
    finally:
        sys.settrace(before)
    assert estimator.network_.A[1, 0] > 1 and not hasattr(estimator, "watched_expression")


def test_the_estimator_passes_on_covariates_and_has_chances_only_for_binary_events(z):
    rain = np.random.default_rng(0).random((len(z), 1))
    options = {"covariates": rain, "nu": -2.0, "tolerance": 1e-4, "max_passes": 3}
    estimator = clone(NetworkEstimator(0.9, **options)).fit(z)
    assert torch.equal(estimator.network_.A, fit_network(z, 0.9, **options).A)
    whole, part = estimator.predict_proba(z), estimator.predict(z[:50], covariates=rain[:50])
    np.testing.assert_allclose(part, whole[:50])
    assert not hasattr(estimator.set_params(family="counts"), "predict_proba")
