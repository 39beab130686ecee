"""Any pair's evidence."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.simulation import chain, simulate, simulate_counts
from torchbar import InputError, fit_network, read_events
from torchbar.diagnostics import coincidences
from torchbar.plots import plot_pair
from torchbar.plots.style import axis_labels

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")


def test_coincidences_are_those_of_an_enumeration():
    z, lags = np.random.default_rng(0).poisson(0.7, (3, 30, 2)), np.arange(-4, 6)
    seen, by_chance = coincidences(read_events([*z]), 0, 1, lags)
    pairs = [(t, t + k) for k in lags[:-1] for t in range(30) if 0 <= t + k < 30]
    for found, target in ((seen, z[..., 1]), (by_chance, np.full((3, 30), z[..., 1].mean()))):
        sums = [sum(z[:, t, 0] @ target[:, u] for t, u in pairs if u - t == k) for k in lags[:-1]]
        np.testing.assert_allclose(found, sums)


def test_the_plot_has_the_pairs_numbers_and_its_peak():
    z = simulate(chain(3, 2.0, lags=2), -2.0, 5000, 0.8)
    network = fit_network(z, 0.8, lags=2)
    (axes,), edge = plot_pair(network, z, "0", "1").axes, network.edges().filter(source="0")
    words = (
        "0 -> 1 at lag 2\nweight {weight:+.2f} ({low:+.2f} to {high:+.2f}), p-value {p_value:.2g}"
    )
    assert axes.get_title() == words.format(**edge.row(0, named=True))
    values, edges, _ = axes.patches[1].get_data()
    assert edges[values.argmax()] == 1.5
    np.testing.assert_array_equal(axes.patches[3].get_data()[0], values[9::-1])
    assert "weight +0.00" in plot_pair(network, z, "2", "0").axes[0].get_title()
    with pytest.raises(InputError, match="no node 'x'"):
        plot_pair(network, z, "0", "x")


def test_the_axis_of_trials_counts_them():
    events = read_events([*np.ones((3, 10, 2))])
    assert axis_labels(events, np.array([0, 9, 10, 29])) == [f"trial {k}" for k in (1, 1, 2, 3)]


@pytest.mark.slow
@given(st.integers(0, 999), st.sampled_from([0.3, 0.6, 1.0]), st.sampled_from([0.5, 0.95]))
def test_a_weight_lies_in_its_interval(seed, p, level):
    random = np.random.default_rng(seed)
    A, drift = random.random((4, 4)) < 0.3, torch.sin(torch.arange(800) / 30)[:, None].expand(-1, 4)
    if seed % 2:
        z = simulate_counts(0.2 * A, [3.0] * 4, 800, p, seed=seed, offset=2 * drift)[1]
        network = fit_network(z, p, family="counts")
    else:
        options = [{"radius": 0.5}, {"penalty": "l1", "strictness": 2}, {}][seed % 3]
        network = fit_network(simulate(2.0 * A, -2.0, 800, p, seed), p, **options)
    low, high = network.intervals(level)
    assert ((low <= network.A) & (high >= network.A))[network.A != 0].all()
