"""Data that breaks the constant baseline, from the fit to what is made of it."""

import math
import pickle

import numpy as np
import pytest
import torch
from sklearn.model_selection import TimeSeriesSplit, cross_val_score

from benchmarks.common import quiet_fit, seeded
from benchmarks.worlds import WORLDS, P, on_and_off, outcome, world
from tests.simulation import chain, simulate
from torchbar import (
    BARProcess,
    InputError,
    TorchbarWarning,
    filter_events,
    fit_network,
    forecast_events,
    load_network,
    read_events,
    smooth_events,
    thin,
)
from torchbar.background.scales import Scale
from torchbar.binary.solver import stream
from torchbar.data.sources import as_events
from torchbar.estimator import NetworkEstimator
from torchbar.networks.network import reported

STEPS = 12_000


@pytest.fixture(scope="module")
def drifting():
    hidden = torch.tensor(np.repeat(np.random.default_rng(0).normal(size=30), 400))[:, None].expand(
        -1, 6
    )
    z = simulate(chain(6), -2.5, STEPS, 0.7, offset=hidden)
    return hidden, z, quiet_fit(z, 0.7)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in WORLDS if name != "spells"])  # see test_kinds
def test_edges_are_found_and_false_ones_are_not(name):
    results = np.array([outcome(name, seed) for seed in (100, 101)])
    false, found, weights, false_without = results.mean(0)
    if math.isnan(found):  # with no true edge, one finding makes a false share of 1
        assert false <= 0.5 and false_without == 1
    else:
        assert false <= 0.22 and found >= 0.9 and 0.9 <= weights <= 1.1
        assert name == "none" or false_without > 0.3


@pytest.mark.slow
def test_with_nothing_to_find_the_fit_is_the_plain_one():
    for seed in range(4):
        z = world("none", seed, nodes=8, edges=12)[1]
        network = fit_network(z, P)
        assert torch.equal(network.A, fit_network(z, P, background=None).A) and not network.warnings
        assert torch.equal(network.baseline(), network.nu.expand(z.shape))


def test_shrinking_is_the_gaussian_posterior_mean():
    random = np.random.default_rng(0)
    scale, information = Scale(random.normal(size=(5, 2)), random.random(5)), random.random((3, 5))
    information[0, 1] = 0
    scores, prior = (
        random.normal(size=(3, 5)) * (information > 0),
        scale.loadings @ scale.loadings.T + np.diag(scale.own),
    )
    expected = [
        np.linalg.solve(np.linalg.inv(prior) + np.diag(i), s)
        for s, i in zip(scores, information, strict=True)
    ]
    np.testing.assert_allclose(scale.shrink(scores, information), expected, atol=1e-12)


def test_the_baseline_is_recovered_saved_and_sampled(drifting, tmp_path):
    hidden, z, network = drifting
    assert (network.baseline() - (hidden - 2.5)).square().mean().sqrt() < 0.4
    network.save(tmp_path)
    for copy in (load_network(tmp_path), pickle.loads(pickle.dumps(network))):
        assert torch.equal(copy.baseline(), network.baseline())
        assert torch.equal(forecast_events(copy, z, 0.7, 3), forecast_events(network, z, 0.7, 3))
    by_block = torch.stack(
        [each.view(30, -1).mean(1) for each in (network.process.sample(STEPS), z)]
    )
    assert torch.corrcoef(by_block)[0, 1] > 0.95
    with pytest.warns(TorchbarWarning, match="repeats them"):
        network.process.sample(STEPS + 1)


def test_windows_do_not_change_the_background(drifting, monkeypatch):
    _, z, network = drifting
    monkeypatch.setattr(stream, "window_length", lambda *_: 3333)
    pieces = quiet_fit(z, 0.7)
    np.testing.assert_allclose(pieces.baseline(), network.baseline(), atol=0.01)
    np.testing.assert_allclose(pieces.A, network.A, atol=0.01)


def test_filters_follow_the_background_and_never_see_the_future(drifting):
    hidden, _, network = drifting
    x = simulate(chain(6), -2.5, STEPS, 1.0, seed=1, offset=hidden.flip(0))
    z = x * (torch.rand(x.shape) < 0.7)
    ours, flat = (filter_events(model, z, 0.7) for model in (network, network.process))
    assert ours.log_likelihood > flat.log_likelihood + 1000
    other = torch.cat([z[:5001], 1 - z[5001:]])
    assert torch.allclose(
        filter_events(network, other, 0.7).predicted[:5002], ours.predicted[:5002], atol=1e-6
    )
    errors = [
        (smooth_events(model, z, 0.7) - x).square().sum() for model in (network, network.process)
    ]
    assert errors[0] < 0.99 * errors[1]
    busy, quiet = (
        int(pick(hidden.flip(0)[399::400, 0])) * 400 + 400 for pick in (torch.argmax, torch.argmin)
    )
    assert (
        forecast_events(network, z[:busy], 0.7, 5).mean()
        > 5 * forecast_events(network, z[:quiet], 0.7, 5).mean()
    )


def test_a_cycle_is_forecast_whatever_the_phase_of_new_data():
    week = (1.5 * torch.cos(2 * math.pi * torch.arange(8000) / 7))[:, None].expand(-1, 4)
    z = simulate(torch.zeros(4, 4), -2.0, 8000, 0.8, offset=week)
    network = fit_network(z[:6000], 0.8)
    assert network.edges(fdr=0.05).is_empty()
    ahead = forecast_events(network, z[6003:7000], 0.8, 14)
    np.testing.assert_allclose(ahead, (week[7000:7014] - 2).sigmoid(), atol=0.06)


def test_samples_and_forecasts_do_not_drop_what_the_fit_knew():
    stimulus = 2.0 * (torch.arange(4000) % 100 < 50)
    z = simulate([[0.0]], -2.0, 4000, 1.0, offset=stimulus[:, None])
    sample = fit_network(z, 1.0, covariates=stimulus).process.sample(4000)
    assert sample[stimulus > 0].mean().item() == pytest.approx(0.5, abs=0.05)

    log = {"t": z.nonzero()[:, 0].numpy(), "node": np.zeros(int(z.sum()))}
    narrow, wide = (read_events(log, "t", "node", width) for width in (1, 2))
    with pytest.raises(InputError, match="2 times as wide"):
        forecast_events(quiet_fit(narrow, 1.0), wide, 1.0, 3)


def test_covariates_of_trials_are_joined_by_name():
    rain, wind = torch.randn(2, 2, 1500)
    trials = [
        simulate([[0.0]], -1.0, 1500, 1.0, seed, offset=rain[seed, :, None]) for seed in (0, 1)
    ]
    tables = [{"rain": rain[0], "wind": wind[0]}, {"wind": wind[1], "rain": rain[1]}]
    np.testing.assert_allclose(
        fit_network(trials, 1.0, covariates=tables).covariate_weights, [[1, 0]], atol=0.15
    )
    with pytest.raises(InputError, match="Trial 1 has the covariates 'sun'"):
        fit_network(trials, 1.0, covariates=[tables[0], {"sun": wind[1]}])


def test_the_estimator_scores_watched_steps_and_splits_events():
    z = simulate(chain(3), -1.5, 1500, 0.8).double()
    estimator = NetworkEstimator(0.8).fit(z.numpy())
    padded = torch.cat([z, torch.full((500, 3), math.nan)]).numpy()
    assert estimator.score(padded) == pytest.approx(estimator.score(z.numpy()))
    scores = [
        cross_val_score(estimator, data, cv=TimeSeriesSplit(2))
        for data in (as_events(z), z.numpy())
    ]
    np.testing.assert_allclose(*scores)


@pytest.mark.slow
def test_spells_are_not_left_to_a_dense_network():
    random, A = np.random.default_rng(2), np.zeros((24, 24))
    hidden = 2.8 * np.outer(on_and_off(random, 18_000, 40, 350), np.ones(24))
    parents = (np.arange(24) + random.integers(1, 24, 24)) % 24
    A[np.arange(24), parents] = random.uniform(0.9, 1.5, 24)
    generator = seeded(1, 2)
    x = BARProcess.from_parameters(A, -3.1).sample(18_000, generator, offset=torch.tensor(hidden))
    found = reported(fit_network(thin(x, 0.7, generator), 0.7), 0.1)
    assert found[A == 0].sum() < 6 and found[A != 0].mean() > 0.9
