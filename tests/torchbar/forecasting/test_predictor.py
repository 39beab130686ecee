"""The predictor of binary events: its terms, its fit, and what it follows."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize
from scipy.special import expit

from tests.simulation import chain, simulate
from torchbar import BARProcess, filter_events, fit_network, forecast_events, load_network, thin
from torchbar.forecasting.filters.averages import offsets_of
from torchbar.forecasting.inputs import prepare
from torchbar.forecasting.predictors import pooling
from torchbar.networks.binary_predictor import TERMS, LogitPredictor
from torchbar.networks.count_predictor import common_variance

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")


def test_the_offsets_are_weighted_logarithms_of_fading_averages():
    random, scales, rest, p = np.random.default_rng(0), np.array([1.0, 9.0]), np.full(3, 0.3), 0.7
    z, weights = random.random((2, 25, 3)) < 0.3, random.normal(0, 0.2, (3, TERMS + 4))
    predictor = LogitPredictor(weights, rest, scales, np.zeros(0), np.zeros((3, 0), complex), 0.2)
    record = prepare(BARProcess.from_parameters(torch.zeros(3, 3), -3.0), z, p, None)
    rates, expected = 1 - np.exp(-1 / scales)[:, None], []
    for trial in z:
        averages = np.tile(rest, (2, 1))
        for events in trial:
            own = np.log((averages + 0.2 * rates) / (rest + 0.2 * rates))
            shared = np.log((averages.sum(1) + 0.2 * rates[:, 0]) / (0.9 + 0.2 * rates[:, 0]))
            expected.append(
                weights[:, 0] + (weights[:, 4:6] * own.T).sum(1) + weights[:, 6:] @ shared
            )
            averages = averages + rates * (events + (1 - p) * averages[[1, 1]] - averages)
    np.testing.assert_allclose(offsets_of(predictor, record), expected, atol=1e-10)


def test_with_no_own_weights_the_pooled_fit_is_the_likelihoods_maximum():
    random, count = np.random.default_rng(1), 20_000
    terms, nodes = random.normal(size=(count, 2)), np.arange(count) // (count // 2)
    z = random.random(count) < 0.6 * expit(terms @ [0.8, -0.5] - 1)
    cells = pooling.Cells(
        nodes, terms, np.full(count, -1.0), z, np.full(count, 0.6), np.ones(count)
    )
    basis, none = np.tile(np.eye(2), (2, 1, 1)), np.zeros((2, 2))
    prior = pooling.Prior(
        basis, np.zeros(2), np.full(2, 100.0), np.full(2, 1e-12), none, none, np.ones(2)
    )

    def loss(weights):
        chances = 0.6 * expit(terms @ weights - 1)
        return -np.log(np.where(z, chances, 1 - chances)).sum()

    weights, used = pooling.fit_pooled(cells, prior, none)
    np.testing.assert_allclose(weights, [optimize.minimize(loss, [0, 0]).x] * 2, atol=3e-3)
    assert used == pytest.approx(2, abs=0.01)


def test_the_common_variance_is_that_of_a_factor_on_all_nodes():
    random, means = np.random.default_rng(0), np.full((40_000, 5), 2.0)
    shocks = random.gamma(4, 1 / 4, (40_000, 1))
    assert common_variance(random.poisson(means * shocks), means) == pytest.approx(0.25, rel=0.05)
    assert common_variance(random.poisson(means), means) < 0.005


@pytest.mark.parametrize("seed", range(3))
def test_a_network_that_is_the_whole_truth_gets_no_predictor(seed):
    network = fit_network(simulate(chain(5, 1.5), -2.0, 4000, 0.7, seed), 0.7)
    assert network.settled("predictor") is None


@pytest.mark.parametrize("fitted", [3000, 7000])
def test_a_lasting_fall_is_followed_whether_or_not_the_fit_saw_it(fitted):
    drift = 0.4 * torch.sin(torch.arange(7000) / 90) - 2.1 * (torch.arange(7000) >= 4000)
    z = simulate(torch.zeros(8, 8), -1.1, 7000, 0.7, offset=drift[:, None].expand(-1, 8))
    forecast = forecast_events(fit_network(z[:fitted], 0.7), z[:5000], 0.7, 20).mean()
    assert forecast == pytest.approx(torch.sigmoid(drift[4720:5285] - 1.1).mean().item(), rel=0.3)


@pytest.fixture(scope="module")
def resting():
    """Each node rests for 8 steps after an event, and the fit has one lag."""
    A = -6 * torch.eye(3).repeat(1, 8)
    x = simulate(A, -2.0, 8000, 1)
    z = thin(x, 0.6, torch.Generator().manual_seed(1))
    return x, z, fit_network(z[:6000], 0.6)


def test_a_rest_beyond_the_lags_is_learned_under_thinning(resting):
    x, z, network = resting
    chances = filter_events(network, z, 0.6).predicted[6000:]
    assert chances[z[5996:-4] > 0].mean() < 0.3 * x.mean()
    assert chances.mean() == pytest.approx(x[6000:].mean().item(), rel=0.1)
    assert fit_network(z, 0.6, background=None).settled("predictor") is None


def test_the_predictor_is_saved_and_follows_its_nodes(resting, tmp_path):
    _, z, network = resting
    network.save(tmp_path)
    expected = filter_events(network, z[:200], 0.6).predicted
    np.testing.assert_array_equal(
        filter_events(load_network(tmp_path), z[:200], 0.6).predicted, expected
    )
    turned = replace(
        network, A=network.A.flip(0, 1), nu=network.nu.flip(0), nodes=network.nodes[::-1]
    )
    np.testing.assert_allclose(
        filter_events(turned, z[:200].flip(1), 0.6).predicted.flip(1), expected
    )


def test_the_marginal_filter_bears_strong_weights_on_rare_parents():
    process = BARProcess.from_parameters(-7 * torch.eye(2).double().repeat(1, 3), -3.0)
    z = simulate(process.A, -3.0, 1000, 0.6)
    exact, found = (
        filter_events(process, z, 0.6, method=m).predicted for m in ("exact", "marginal")
    )
    assert (exact - found).abs().sum() < 0.02 * exact.sum()
