import math

import numpy as np
import pytest
import torch

from benchmarks import accuracy
from benchmarks.common import quiet_fit
from tests.simulation import chain, simulate
from torchbar import InputError, TorchbarWarning, UnbiasedMissingLoss, fit_network, read_events

pytestmark = pytest.mark.filterwarnings("error::torchbar.TorchbarWarning")


def pairs(network):
    return set(network.edges(fdr=0.01).select("source", "target", "lag").rows())


@pytest.mark.slow
@pytest.mark.parametrize(("p", "steps", "share"), [(0.6, 2000, 0.8), (0.75, 32_000, 0.3)])
def test_default_beats_the_recipe(p, steps, share):
    ours, recipe, *_ = np.median([accuracy.dense_errors(p, steps, seed) for seed in range(3)], 0)
    assert ours <= share * recipe


@pytest.mark.slow
@pytest.mark.parametrize(("p", "steps"), [(0.6, 500), (0.3, 500), (0.3, 2000)])
def test_scant_data_is_no_worse_than_no_edges(p, steps):
    ours, *_, zero = np.median([accuracy.dense_errors(p, steps, seed) for seed in range(3)], 0)
    assert ours <= 1.1 * zero


@pytest.mark.slow
def test_rare_events():
    share, nu_error = np.median([accuracy.rare_errors(seed) for seed in range(3)], axis=0)
    assert share < 0.04 and nu_error < 0.1


def test_a_count_of_zero_by_chance_is_no_strong_edge():
    z = torch.rand(50_000, 40) < 0.011
    assert fit_network(z, 0.6, strictness=0.7).A.min() > -2.5


def test_lags_and_p_by_name():
    z = simulate(chain(3, lags=3), -1.5, 30_000, [0.4, 0.9, 0.6])
    network = fit_network(z, {"2": 0.6, "0": 0.4, "1": 0.9}, lags=3)
    np.testing.assert_allclose(network.A, chain(3, lags=3), atol=0.2)
    assert pairs(network) == {("0", "1", 3), ("1", "2", 3)}


def test_a_lag_basis_recovers_long_memory():
    decay = 0.85 ** np.arange(40)
    A = torch.zeros(2, 80).double()
    A[1, ::2] = torch.tensor(decay)
    z = simulate(A, [-3.5, -3.0], 60_000, 0.7)
    tied = fit_network(z, 0.7, lags=40, lag_basis=decay[:, None])
    np.testing.assert_allclose(tied.A, A, atol=0.12)
    assert tied.p_values.shape == A.shape and tied.p_values[1, 0] < 1e-20
    blocks = fit_network(z, 0.7, lags=40, lag_basis=4)
    assert (blocks.A - A).square().sum() < 0.15 * A.square().sum()


def test_the_automatic_ball_has_room_for_rare_events_with_long_memory():
    A = torch.zeros(2, 12).double()
    A[1, ::2] = 7.0
    network = fit_network(simulate(A, [-8.0, -10.0], 600_000, 0.6), 0.6, lags=6, lag_basis=1)
    np.testing.assert_allclose(network.A, A, atol=1.2)


def test_no_transition_crosses_a_trial():
    z = simulate(chain(2, lags=2), -0.5, 900, 0.8).double()
    trials = list(z.split([0, 1, 2, 3, 594, 0, 300]))
    network = fit_network(trials, 0.8, lags=2, penalty="l1", lam=0)
    A, nu = network.A.requires_grad_(), network.nu.requires_grad_()
    loss = UnbiasedMissingLoss(0.8, reduction="sum")
    sum(loss(trial, A, nu) for trial in trials if len(trial) > 2).backward()
    assert max(A.grad.abs().max(), nu.grad.abs().max()) < 1e-3


def test_a_shared_stimulus_is_not_mistaken_for_edges():
    stimulus = torch.sin(torch.arange(20_000) / 30)[:, None]
    z = simulate(chain(3, 0.0), -1.5, 20_000, 0.7, offset=2 * stimulus.expand(-1, 3))
    assert len(pairs(quiet_fit(z, 0.7, background=None))) == 9
    network = fit_network(list(z.chunk(2)), 0.7, covariates=list(stimulus.chunk(2)))
    assert not pairs(network)
    np.testing.assert_allclose(network.covariate_weights, 2, atol=0.15)
    np.testing.assert_allclose(network.nu, -1.5, atol=0.15)


def test_calendar_terms_find_the_weekend_and_the_season():
    days = np.datetime64("1990-01-01") + np.arange(12_000)
    summer = -np.cos(2 * np.pi * np.arange(12_000) / 365.25)
    offset = torch.tensor(summer + 1.5 * ~np.is_busday(days))[:, None]
    steps = simulate([[0.0]], -1.5, 12_000, 0.8, offset=offset).flatten().bool().numpy()
    events = read_events({"day": days[steps], "node": np.zeros(steps.sum())}, "day", "node", "1d")
    network = fit_network(events, 0.8, calendar=["season", "weekday"])
    found = dict(zip(network.covariates, network.covariate_weights[0].tolist(), strict=True))
    expected = dict.fromkeys(found, 0) | {"season cos 1": -1, "Saturday": 1.5, "Sunday": 1.5}
    assert found == pytest.approx(expected, abs=0.3)


def test_redundant_covariates_are_harmless():
    z, groups = simulate(chain(2), -1.0, 4000, 0.8), torch.eye(2).repeat(2000, 1)
    redundant = fit_network(z, 0.8, covariates=torch.cat([groups, torch.ones(4000, 1)], dim=1))
    np.testing.assert_allclose(
        redundant.A, fit_network(z, 0.8, covariates=groups[:, 0]).A, atol=1e-4
    )


def test_allowed_forbidden_and_self_edges():
    z = simulate(chain(3) + torch.eye(3), -2.0, 20_000, 0.8)

    def found(**options):
        return quiet_fit(z, 0.8, **options).A != 0

    assert found().diagonal().all() and not found(self_edges=False).diagonal().any()
    assert found(allowed=[("0", "1")]).nonzero().tolist() == [[1, 0]]
    assert torch.equal(found(allowed=chain(3) > 0), chain(3) > 0)
    network = quiet_fit(z, 0.8, forbidden=[(0, 1)], lags=2)
    assert not network.A[1, ::3].any() and network.p_values[1, 0] == 1


def test_unwatched_periods_are_not_silence():
    z = simulate(chain(3), -1.0, 40_000, 0.7)
    z[5000:25_000, 1] = math.nan
    with pytest.warns(TorchbarWarning, match="not watched.*'1'"):
        network = fit_network(z, 0.7)
    np.testing.assert_allclose(network.A, chain(3), atol=0.2)
    np.testing.assert_allclose(network.nu, -1, atol=0.1)


@pytest.mark.parametrize(("value", "p"), [(0, 0.7), (1, 1.0), (1, 0.7)])
def test_constant_nodes_are_named_and_change_nothing(value, p):
    z = simulate(chain(3), -1.0, 5000, p)
    constant = value * (torch.rand(5000, 1) < p)
    with pytest.warns(TorchbarWarning, match="'3'.*gets no edges"):
        network = fit_network(torch.cat([z, constant], dim=1), p)
    np.testing.assert_allclose(network.A[:3, :3], fit_network(z, p).A, atol=1e-9)
    assert not network.A[3].any() and not network.A[:, 3].any()
    assert all(x.isfinite().all() for x in (network.nu, network.p_values, network.standard_errors))


def test_no_events_at_all():
    with pytest.warns(TorchbarWarning, match="No event was recorded"):
        assert fit_network(torch.zeros(50, 2), 0.5).edges().is_empty()


def test_a_saturated_raster_gets_advice():
    with pytest.warns(TorchbarWarning, match="saturated.*bin_width"):
        fit_network(torch.rand(500, 3) < 0.95, 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": [1, 0.2]}, "Node '1' is recorded in 5"),
        ({"p": {"0": 1}}, "no value for '1'"),
        ({"q": 1}, "no minimum"),
        ({"lam": -1}, "lam must be"),
        ({"radius": 0}, "radius must be"),
        ({"penalty": "l2"}, "penalty must be"),
        ({"lags": 400}, "no transition"),
        ({"lag_basis": 3}, "at least as many lags"),
        ({"covariates": np.zeros(5)}, "5 rows"),
        ({"covariates": {"rain": np.full(400, np.nan)}}, "'rain' is missing"),
        ({"calendar": "season"}, "need dates"),
        ({"allowed": [("0", "x")]}, "names 'x'"),
        ({"data": 0.5 * torch.ones(9, 2)}, "step 0 of node 0 is 0.5"),
        ({"data": torch.ones(4, 900)}, "transpose"),
        ({"data": [torch.ones(9, 2), torch.ones(9, 3)]}, "Trial 1"),
        ({"background": "on"}, "background must be"),
        ({"missing": "rows"}, "missing must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fit_network(**{"data": torch.rand(400, 2) < 0.54, "p": 1.0} | options)
