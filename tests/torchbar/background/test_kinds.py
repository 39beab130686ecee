"""Hidden terms that edges are quick to soak up, and a log that starts a little later."""

import numpy as np
import pytest
import torch

from benchmarks.common import quiet_fit, seeded
from benchmarks.random_worlds import draw, outcome, summary
from benchmarks.worlds import P, world
from tests.simulation import simulate
from torchbar import filter_events, load_network, read_events, thin
from torchbar.background.cells import Cells
from torchbar.background.response import find_response
from torchbar.background.tree import Forest
from torchbar.binary.evidence.dependence import Dependence
from torchbar.data.sources import as_events
from torchbar.networks.network import reported
from torchbar.simulate import random_process


def false_and_true(A, network):
    found, true = reported(network, 0.1), np.asarray(A) != 0
    return (found & ~true).sum(), (found & true).sum()


@pytest.mark.slow
def test_on_and_off_bursts_are_background():
    """Even where hundreds of false edges would explain them, as in the second of these."""
    fits = [(A, quiet_fit(z, P)) for A, z in (world("spells", seed) for seed in range(3))]
    false, true = np.mean([false_and_true(*fit) for fit in fits], 0)
    assert false <= 5 and true >= 17
    assert all(network.baseline().std(0).min() > 0.4 for _, network in fits)


def trials_with_peaks(seed, trials=300):
    peaks = 2.5 * torch.exp(-((torch.arange(60.0)[:, None] - 20 - torch.arange(8)) ** 2) / 2) - 3
    x = torch.rand(trials, 60, 8, generator=seeded(seed)) < peaks.sigmoid()
    return peaks, thin(x, P, seeded(seed, 1))


@pytest.mark.slow
def test_a_response_to_each_trial_is_no_network_and_is_predicted(tmp_path):
    networks = [quiet_fit(trials_with_peaks(seed)[1], P) for seed in range(4)]
    assert sum(len(network.edges(0.1)) for network in networks) <= 2
    networks[0].save(tmp_path)
    network, (peaks, z) = load_network(tmp_path), trials_with_peaks(9, trials=3)
    predicted = filter_events(network, z, P).predicted
    for chances in (network.baseline()[:180].sigmoid(), predicted):
        assert (chances.view(3, 60, 8) - peaks.sigmoid()).square().mean().sqrt() < 0.025
    later = filter_events(network, as_events(z)[10:], P).predicted
    np.testing.assert_allclose(later[5:], predicted[15:], atol=0.02)


def test_trials_that_are_read_from_their_first_event_are_lined_up_by_the_clock():
    trial, time, node = trials_with_peaks(0)[1].nonzero().numpy().T
    events = read_events({"trial": trial, "t": time, "n": node}, "t", "n", 1, trial="trial")
    network = quiet_fit(events, P)
    assert np.ptp(events.origins[:, 1]) > 5 and network.edges(0.1).is_empty()
    for baseline in (network.baseline(), filter_events(network, events, P).predicted):
        assert events.times()[baseline[:200, 3].argmax()] == 23


@pytest.mark.parametrize("weight", [4.5, 6.0])
def test_a_node_that_keeps_itself_going_is_no_background(weight):
    A = torch.tensor([[weight, 0], [1.0, 0]])
    network = quiet_fit(simulate(A, -3.0, 20_000, 0.8), 0.8)
    assert network.baseline().std(0).max() < 1e-9 and network.A[1, 0] > 0.7


def dense_network(seed, p):
    """It comes close to keeping its own bursts going."""
    generator = seeded(5, seed, 10)
    process = random_process(10, 60, (0.8, 1.5), -3.5, generator=generator)
    return process.A.detach(), thin(process.sample(20_000, generator), p, generator)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "least"), [(1.0, 57), (0.7, 57), (0.4, 40)])
def test_a_dense_network_is_found_or_the_doubt_is_said(p, least):
    for A, z in (dense_network(seed, p) for seed in range(3)):
        network = quiet_fit(z, p)
        doubted = p < 0.5 and any("background=None" in text for text in network.warnings)
        assert false_and_true(A, network)[1] >= least or doubted


@pytest.mark.slow
def test_an_estimate_that_the_data_does_not_bound_is_no_weight(monkeypatch):
    monkeypatch.setattr(Dependence, "suggests_confounding", False)
    assert all(quiet_fit(dense_network(seed, 0.4)[1], 0.4).A.abs().max() < 3 for seed in range(3))


@pytest.mark.slow
def test_bursts_in_trials_are_not_taken_for_a_response():
    logs = [world("spells", seed, nodes=8, edges=8)[1].view(100, 200, 8) for seed in range(5)]
    assert sum(find_response(as_events(z), 10**5) > 0 for z in logs) <= 1


@pytest.mark.parametrize("name", ["shared slow", "shared fast", "three", "own drift"])
def test_dropping_five_steps_hardly_moves_the_weights(name):
    z = world(name, 1, steps=10_000)[1]
    whole, later = quiet_fit(z, P).A, quiet_fit(z[5:], P).A
    assert (whole - later).norm() < 0.03 * whole.norm()


def test_a_smooth_background_has_no_steps():
    hidden = torch.sin(torch.arange(8000) / 300 + torch.arange(8000) ** 2 / 4e6)
    z = simulate(torch.zeros(6, 6), -2.0, 8000, P, offset=hidden[:, None].expand(-1, 6))
    assert quiet_fit(z, P).baseline().diff(dim=0).abs().max() <= 0.26


def test_unshrunk_trees_give_back_each_cells_events():
    random = np.random.default_rng(0)
    observed, expected = random.integers(20, 40, (2, 37)) * 1.0, random.uniform(1, 2, (2, 37))
    tally = np.stack([np.full((2, 37), 99.0), observed, expected, observed, observed], axis=-1)
    forest = Forest(Cells(np.arange(37), np.array([0, 11, 30]), 37), finest=1, trees=4)
    levels = list(forest.levels(tally))
    multipliers = forest.multipliers(levels, [each.scores / each.information for each in levels], 2)
    overall = (observed.sum(1) / expected.sum(1))[:, None]
    np.testing.assert_allclose(multipliers.T * expected * overall, observed, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("nu", [-2.5, -1.0])
def test_nodes_that_take_turns_get_no_edges(nu):
    for seed in range(3):
        z = simulate(torch.zeros(2, 2), nu, 20_000, P, seed)
        z[:10_000, 0] = z[10_000:, 1] = 0
        assert quiet_fit(z, P).edges(0.1).is_empty()


@pytest.mark.slow
def test_random_worlds():
    outcomes = np.array([outcome(draw(seed, least=2)) for seed in range(500, 504)], float)
    _, false_share, found, _, mostly_false, _ = summary(outcomes)
    assert false_share <= 0.2 and found >= 0.9 and not mostly_false
