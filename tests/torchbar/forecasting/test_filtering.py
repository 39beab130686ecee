import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.references import enumerate_posterior
from tests.simulation import chain, simulate
from torchbar import (
    BARProcess,
    InputError,
    filter_events,
    fit_network,
    forecast_events,
    forecast_totals,
    smooth_events,
    thin,
)
from torchbar.forecasting.filters import blocks, marginals
from torchbar.forecasting.filters.exact import ExactFilter
from torchbar.forecasting.filters.marginals import MarginalFilter
from torchbar.forecasting.inputs import prepare
from torchbar.simulate import random_process
from torchbar.support import arithmetic

METHODS = ["exact", "particle", "marginal"]


@pytest.fixture(scope="module")
def with_covariate():
    generator = torch.Generator().manual_seed(0)
    covariates = torch.randn(200, generator=generator)
    return fit_network(simulate(chain(2), -1.0, 200, 0.8), 0.8, covariates=covariates)


@pytest.mark.parametrize(("nodes", "lags"), [(1, 3), (2, 1), (2, 2), (3, 1)])
@pytest.mark.parametrize("varying", [False, True])
def test_the_exact_method_equals_enumeration(nodes, lags, varying, with_covariate):
    steps, p = 12 // nodes, np.array([0.5, 0.8, 0.3][:nodes])
    A, nu, effect = (
        2 * torch.randn(nodes, lags * nodes).double(),
        *torch.randn(2, nodes, 1).double(),
    )
    z, stimulus = (
        (torch.rand(steps, nodes) < 0.3).double(),
        torch.randn(steps, 1).double() * varying,
    )
    model, options = BARProcess.from_parameters(A, nu[:, 0]), {}
    if varying:
        names = [str(j) for j in range(nodes)]
        model = replace(with_covariate, A=A, nu=nu[:, 0], nodes=names, covariate_weights=effect)
        options = {"covariates": stimulus}
    z[1, 0] = math.nan

    def given(count):
        seen = (np.arange(steps) < count)[:, None] & ~z.isnan().numpy()
        base = (nu.T + stimulus * effect.T).numpy()
        return enumerate_posterior(A.numpy(), base, z.nan_to_num().numpy() * seen, p * seen)

    result = filter_events(model, z, p, **options)
    assert result.method == "exact"
    np.testing.assert_allclose(result.predicted, [given(t)[0][t] for t in range(steps)], atol=1e-12)
    np.testing.assert_allclose(
        result.filtered, [given(t + 1)[0][t] for t in range(steps)], atol=1e-12
    )
    np.testing.assert_allclose(result.log_likelihood, given(steps)[1], atol=1e-12)
    np.testing.assert_allclose(smooth_events(model, z, p, **options), given(steps)[0], atol=1e-12)
    ahead = forecast_events(model, z[:-3], p, 3, **options)
    np.testing.assert_allclose(ahead, given(steps - 3)[0][-3:], atol=1e-12)


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(
    ("nodes", "edges", "weights", "nu", "lags"),
    [
        (9, 81, (-1, 1), 0.0, 1),
        (9, 20, (1, 2), -3.0, 1),
        (9, 15, (-3, 3), -1.0, 1),
        (4, 10, (-2, 2), -1.0, 3),
    ],
)
def test_approximations_are_close_to_it(method, nodes, edges, weights, nu, lags):
    process = random_process(nodes, edges, weights, nu, lags)
    z = thin(process.sample(300), 0.6)
    exact, found = (filter_events(process, z, 0.6, method=name) for name in ("exact", method))
    assert (found.predicted - exact.predicted).abs().mean() < 0.01
    assert (found.filtered - exact.filtered).abs().mean() < 0.01
    assert found.log_likelihood.item() == pytest.approx(exact.log_likelihood.item(), rel=0.005)
    exact, found = (forecast_events(process, z, 0.6, 5, method=name) for name in ("exact", method))
    assert (found - exact).abs().mean() < 0.01
    exact, found = (smooth_events(process, z, 0.6, method=name) for name in ("exact", "marginal"))
    assert (found - exact).abs().mean() < 0.01


def test_exp_and_log_equal_the_standard_ones():
    for x in np.linspace(-700, 700, 4001) + 0.01:
        assert arithmetic.exp_within(x, 690) == pytest.approx(
            math.exp(np.clip(x, -690, 690)), rel=2e-13, abs=0
        )
        assert arithmetic.log(math.exp(x)) == pytest.approx(x, rel=1e-13, abs=1e-13)
    assert (arithmetic.log(0.0), arithmetic.log(1.0)) == (-math.inf, 0)


@pytest.mark.parametrize("nu", [0.0, -12.0])
def test_the_marginal_method_is_exact_on_a_chain_whose_rates_vary(nu):
    A = torch.zeros(3, 6).double()
    A[1, 0], A[2, 4] = 6, -6
    z = (torch.rand(4, 3) < 0.3).double()
    z[2, 1] = math.nan
    p, base = 0.1 + 0.8 * torch.rand(4, 1).double(), nu + torch.randn(4, 3).double()
    record = prepare(BARProcess.from_parameters(A, nu), z, 0.5, None)
    engine = MarginalFilter(replace(record, p=p.expand(4, 3), base=base, varying=True))
    recording = (p * ~z.isnan()).numpy()
    expected = enumerate_posterior(A.numpy(), base.numpy(), z.nan_to_num().numpy(), recording)
    np.testing.assert_allclose(engine.smooth(), expected[0], atol=1e-4)
    np.testing.assert_allclose(engine.run()[1][-1], expected[0][-1], rtol=1e-9)
    np.testing.assert_allclose(engine.log_likelihood().sum(), expected[1], rtol=1e-11)


@pytest.mark.parametrize("p", [0.1, 0.6, 1.0])
def test_the_marginal_likelihood_is_exact_for_the_children_of_one_parent(p):
    A = torch.zeros(5, 5).double()
    A[1:, 0] = torch.tensor([6, 3, -6, 2])
    process = BARProcess.from_parameters(A, -2.0)
    record = prepare(process, thin(process.sample(300), p), p, None)
    engine = MarginalFilter(record)
    for found, expected in zip(engine.run(), ExactFilter(record).run(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11)
    assert torch.equal(engine.log_likelihood(), engine.run()[2])
    np.testing.assert_allclose(engine.smooth(), ExactFilter(record).smooth(), atol=1e-3)


@pytest.mark.parametrize("children_fire", [False, True])
def test_a_hub_with_overwhelming_evidence(children_fire):
    A, children = torch.zeros(401, 401).double(), 400
    A[1:, 0] = 6
    z = torch.zeros(2, 401)
    z[1, 1:] = children_fire
    engine = MarginalFilter(prepare(BARProcess.from_parameters(A, -3.0), z, 0.99, None))
    rare, common = 1 / (1 + math.exp(3)), 1 / (1 + math.exp(-3))
    missed = 0.01 * rare / (1 - 0.99 * rare)
    on, off = (
        children * math.log(0.99 * rate if children_fire else 1 - 0.99 * rate)
        for rate in (common, rare)
    )
    expected = np.logaddexp(math.log(missed) + on, math.log1p(-missed) + off)
    assert engine.log_likelihood()[1].item() == pytest.approx(expected + math.log1p(-0.99 * rare))
    assert engine.smooth()[0, 0].item() == pytest.approx(float(children_fire))


@pytest.mark.parametrize("memory", [1.0, 18.0])
def test_threads_and_stretches_change_no_marginal(memory, monkeypatch):
    A = torch.tensor([[memory, 0, 0, 0], [1, 0, -1, 1]]).double()
    process = BARProcess.from_parameters(A, [-memory / 2, -1.0])
    z = thin(process.sample(3300), 0.001)
    z[3, 0] = 1
    engine = MarginalFilter(prepare(process, z, 0.001, None))
    whole, last, smoothed = engine.run(), engine.last, engine.smooth()
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(marginals, "FILTERED_AT_ONCE", 500)
    monkeypatch.setattr(marginals, "SMOOTHED_AT_ONCE", 500)
    for found, expected in zip([*engine.run(), engine.last], [*whole, last], strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11)
    if memory == 1:
        np.testing.assert_allclose(engine.smooth(), smoothed, atol=1e-3)


def test_drawn_histories_put_the_newest_step_first():
    z = torch.tensor([[1, 1], [0, 1], [1, 0]])
    engine = MarginalFilter(prepare(BARProcess(2, lags=2), z, 1.0, None))
    engine.run()
    assert engine.draw(1, torch.Generator()).tolist() == [[1, 0, 0, 1]]


def test_probabilities_are_calibrated_at_200_nodes():
    process = random_process(200, 500, (-2, 2.5), -1.5)
    x = process.sample(1500)
    z = thin(x, 0.6)
    result = filter_events(process, z, 0.6)
    for chances in (result.predicted, result.filtered, smooth_events(process, z, 0.6)):
        for group in (10 * chances).floor().unique():
            cells = (10 * chances).floor() == group
            slack = 0.01 + 2 / math.sqrt(cells.sum())
            assert x[cells].mean().item() == pytest.approx(chances[cells].mean().item(), abs=slack)


@pytest.mark.parametrize("method", METHODS)
def test_the_future_changes_no_prediction(method):
    process = random_process(5, 12, (-2, 2))
    z = thin(process.sample(600), 0.6)
    other = torch.cat([z[:350], 1 - z[350:]])
    first, second = (
        filter_events(process, each, 0.6, method=method, particles=50) for each in (z, other)
    )
    assert torch.equal(first.predicted[:351], second.predicted[:351])
    assert not torch.equal(first.predicted[351], second.predicted[351])


@pytest.mark.parametrize("method", ["exact", "marginal"])
def test_blocks_and_trials_equal_single_runs_even_with_a_long_memory(method, monkeypatch):
    process = BARProcess.from_parameters(torch.tensor([[14.0, 0], [1, 0]]).double(), [-7, -3.0])
    trials = [thin(process.sample(steps), 0.02) for steps in (1501, 0, 1, 700)]
    trials[0][3, 0] = 1
    together = filter_events(process, trials, 0.02, method=method).filtered
    monkeypatch.setattr(blocks, "NUMBERS_AT_ONCE", 1)
    apart = [filter_events(process, z, 0.02, method=method).filtered for z in trials]
    np.testing.assert_allclose(
        together, torch.cat(apart), atol=1e-4 if method == "marginal" else 1e-9
    )
    smoothed = torch.cat([smooth_events(process, z, 0.02, method=method) for z in trials])
    np.testing.assert_allclose(
        smooth_events(process, trials, 0.02, method=method), smoothed, atol=0.01
    )


@pytest.mark.parametrize("method", METHODS)
def test_complete_data_and_huge_logits(method):
    process = BARProcess.from_parameters(torch.tensor([[0, -20.0], [25, 3]]).double(), [1.0, -10])
    x = torch.cat([torch.zeros(1, 2), (torch.rand(30, 2) < 0.5)]).double()
    result = filter_events(process, x, 1.0, method=method)
    np.testing.assert_allclose(result.filtered, x, atol=1e-12)
    np.testing.assert_allclose(
        result.step_log_likelihood[1:].sum(), process.log_prob(x).item(), rtol=1e-4
    )


@pytest.mark.parametrize("nodes", [4, 20, 60])
def test_intervals_on_totals_cover_the_future(nodes):
    process = random_process(nodes, None, (1, 2), -1.5)
    futures = process.sample(9, batch_shape=(40,))
    totals = [forecast_totals(process, thin(x[:5], 0.7), 0.7, 4, samples=300) for x in futures]
    limits = torch.stack([each.overall for each in totals])
    counts = futures[:, 5:].sum((1, 2))
    assert ((limits[:, 1] <= counts) & (counts <= limits[:, 2])).float().mean() >= 0.8
    assert (limits[:, 2] - limits[:, 1]).mean() < 4.5 * counts.std()
    assert totals[0].by_step[:, 0].sum().item() == pytest.approx(
        totals[0].by_node[:, 0].sum().item()
    )


def test_mismatches_are_named(with_covariate):
    z = torch.zeros(5, 2)
    with pytest.raises(InputError, match="fitted with the covariates"):
        filter_events(with_covariate, z, 0.5)
    with pytest.raises(InputError, match="5 rows, but the data has 7 steps"):
        forecast_events(with_covariate, z, 0.5, 2, covariates=torch.zeros(5))
    with pytest.raises(InputError, match="2 nodes"):
        smooth_events(BARProcess(3), z, 0.5)
    with pytest.raises(InputError, match=r"2\^40 states"):
        filter_events(BARProcess(2, lags=20), z, 0.5, method="exact")
