"""Sorting artefacts, and weak peaks that come from unrecorded neurons."""

import numpy as np
import pytest

from benchmarks.neurons import spiking_network
from benchmarks.real_data import findings
from tests.simulation import simulate
from torchbar import fit_network

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
STEPS, LAGS = 150_000, 10


def neurons(seed=0):
    """Each has a refractory period. 2 inhibits 3 at once, and 4 and 5 inhibit each other."""
    A = np.zeros((6, LAGS, 6))
    A[range(6), :3, range(6)] = -6
    A[3, :2, 2] = A[4, :2, 5] = A[5, :2, 4] = -2
    return simulate(A.reshape(6, -1), -3.0, STEPS, 1.0, seed).numpy() > 0


def split(z):
    half = np.random.default_rng(0).random(STEPS) < 0.5
    return np.c_[z[:, 0] & half, z[:, 0] & ~half, z[:, 2:]]


def overlaps_missed(z):
    z[:, 1] &= np.convolve(z[:, 0], np.ones(3), "same") == 0
    return z


@pytest.mark.parametrize("options", [{"lags": LAGS, "lag_basis": "auto"}, {"lags": 3}])
@pytest.mark.parametrize("sorter", [split, overlaps_missed, np.copy])
def test_artefacts_are_named_and_true_inhibition_is_kept(sorter, options):
    network = fit_network(sorter(neurons()), 1, **options)
    links = {pair for pair in network.edges(1e-4)["source", "target"].rows() if len(set(pair)) > 1}
    assert links == {("2", "3"), ("4", "5"), ("5", "4")}
    named = [each for each in network.warnings if "sorting artefact" in each]
    assert [": '0' and '1'. " in each for each in named] == [True] * (sorter is not np.copy)


@pytest.mark.slow
def test_unrecorded_neurons_give_few_false_findings():
    events, graph = spiking_network(10)
    found = findings(fit_network(events, 1, lags=25, lag_basis="auto")) != 0
    assert (found & ~graph).sum() < 0.15 * found.sum() and found[graph].mean() > 0.75
