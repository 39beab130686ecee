import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from polars.testing import assert_frame_equal

from tests.simulation import simulate_counts
from torchbar import (
    InputError,
    compare_networks,
    filter_events,
    fit_network,
    load_network,
    plots,
    sweep_p,
)
from torchbar.estimator import NetworkEstimator
from torchbar.networks.sources import spectral_radius

A, NU = np.array([[0.5, 0, 0], [0.6, 0, 0.2], [0, 0.3, 0]]), np.array([2.0, 1, 3])


@pytest.fixture(scope="module")
def z():
    return simulate_counts(A, NU, 5000, 0.6, [0.25, 0.75])[1]


@pytest.fixture(scope="module")
def network(z):
    return fit_network(z, 0.6, family="counts")


def test_shares_and_the_reproduction_number_hold_the_truth(network):
    rate = np.linalg.solve(np.eye(3) - A, NU)
    flows = np.c_[A.diagonal() * rate, A @ rate - A.diagonal() * rate, NU]
    truth = (np.vstack([flows, flows.sum(0)]) / np.r_[rate, rate.sum()][:, None]).ravel()
    table = network.shares(0.99)
    assert table["source"][:3].to_list() == ["own past", "other nodes", "outside"]
    assert table["node"][::3].to_list() == ["0", "1", "2", "all nodes"]
    low, high = table["low"].to_numpy(), table["high"].to_numpy()
    assert (low <= truth).all() and (truth <= high).all() and (high - low).max() < 0.35
    np.testing.assert_allclose(table["share"], truth, atol=0.07)

    estimate, low, high = network.reproduction()
    assert estimate == pytest.approx(abs(np.linalg.eigvals(network.A)).max())
    assert 0.35 < low < 0.5 < high < 0.65 and network.reproduction(0.5)[2] < high


def test_a_long_chain_does_not_reproduce():
    order = np.random.default_rng(0).permutation(60)
    assert spectral_radius(np.eye(60, k=1)[np.ix_(order, order)]) == 0


@pytest.mark.parametrize("level", [0.5, 0.95, 1 - 1e-9])
def test_intervals_hold_zero_exactly_when_the_test_does(network, level):
    low, high = network.intervals(level)
    assert torch.equal(low > 0, network.p_values < 1 - level) and (low <= high).all()


def test_saved_and_pickled_copies_give_the_same_answers(network, z, tmp_path):
    network.save(tmp_path)
    for copy in (load_network(tmp_path), pickle.loads(pickle.dumps(network))):
        assert_frame_equal(copy.edges(), network.edges())
        assert_frame_equal(copy.shares(), network.shares())
        assert copy.reproduction() == network.reproduction()
        assert torch.equal(*(filter_events(n, z[:99], 0.6).predicted for n in (copy, network)))


def test_its_process_spreads_each_weight_over_the_delays(network):
    process = network.process
    torch.testing.assert_close(process.A[1, [0, 3]].detach(), network.A[1, 0] * network.delays[:2])
    rate = np.linalg.solve(np.eye(3) - A, NU)
    np.testing.assert_allclose(process.sample(5000).mean(0), rate, rtol=0.06)
    assert network.delay(0.1) == 1 and network.delay() == 2
    assert network.to_networkx(0.01)["0"]["1"]["weight"] == network.A[1, 0]


def test_comparing_sweeping_and_the_estimator(network, z):
    weaker = simulate_counts(A * (A != 0.6), NU, 5000, 0.6, [0.25, 0.75], seed=1)[1]
    changes = compare_networks(network, fit_network(weaker, 0.6, family="counts"), 0.01)
    assert changes["source", "target"].rows() == [("0", "1")] and changes["difference"][0] < -0.5

    sweep = sweep_p(z, [0.6, 1.0], family="counts").filter(source="0", target="1").sort("p")
    assert sweep["weight"][0] == network.A[1, 0] > sweep["weight"][1] + 0.1

    estimator = NetworkEstimator(0.6, family="counts").fit(z.numpy())
    assert torch.equal(estimator.network_.A, network.A)
    assert estimator.score(z.numpy()) > estimator.score(z.numpy()[::-1].copy())


@pytest.mark.parametrize(
    "change", [{"delays": torch.tensor([0.5, 0.2])}, {"A": -torch.eye(3)}, {"nu": torch.ones(2)}]
)
def test_altered_parts_are_checked(network, z, change):
    with pytest.raises(InputError):
        filter_events(replace(network, **change), z, 0.6)


def test_the_plots_draw_the_delays_and_the_shares(network):
    bars = plots.plot_delays(network).axes[0].patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], network.delays)
    axes = plots.plot_shares(network).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["all nodes", "0", "1", "2"]
    widths = np.reshape([bar.get_width() for bar in axes.patches], (3, 4)).T
    np.testing.assert_allclose(np.roll(widths, -1, 0).ravel(), network.shares()["share"])
