"""Simulated futures, quantiles and intervals."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.worlds import on_and_off
from tests.simulation import simulate, simulate_counts
from torchbar import (
    BARProcess,
    HawkesProcess,
    InputError,
    fit_network,
    forecast_events,
    forecast_quantiles,
    forecast_totals,
    nowcast_totals,
    read_events,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")


@pytest.mark.parametrize("recorded", [False, True])
def test_quantiles_of_counts_are_a_negative_binomials(recorded):
    process, levels = (
        HawkesProcess.from_parameters(torch.zeros(2, 2), [5.0, 40.0], 0.2),
        [0.9, 0.1, 0.5],
    )
    events = read_events({"week": ["2024-01-01", "2024-01-08"], "a": [3, 2], "b": [9, 7]}, "week")
    table = forecast_quantiles(process, events, 0.5, 2, levels, recorded=recorded, samples=20_000)
    assert table.columns == ["time", "horizon", "node", "level", "value"]
    last = table.row(-1)
    assert (str(last[0]), *last[1:4]) == ("2024-01-22 00:00:00", 2, "b", 0.9)
    means = np.array([[5.0], [40.0]]) * (0.5 if recorded else 1)
    expected = stats.nbinom.ppf(sorted(levels), 5, 5 / (5 + means))
    np.testing.assert_allclose(table["value"].to_numpy().reshape(2, 2, 3), [expected] * 2, atol=1)


def test_quantiles_of_binary_events_are_0_or_1():
    process, z = BARProcess.from_parameters([[0.0]], 0.0), torch.zeros(3, 1)
    for recorded, expected in ((False, [0, 1, 1]), (True, [0, 0, 1])):
        table = forecast_quantiles(process, z, 0.5, 1, [0.4, 0.6, 0.8], recorded=recorded)
        assert table["value"].to_list() == expected and table["time"].to_list() == [3] * 3
    with pytest.raises(InputError, match="levels"):
        forecast_quantiles(process, z, 0.5, 1, [5, 95])


def test_small_counts_get_the_interval_whose_coverage_is_nearest():
    process = HawkesProcess.from_parameters([[0.0]], 0.08)
    assert forecast_totals(process, torch.zeros(1, 1), 1, 1).overall[1:].tolist() == [0, 0]
    assert forecast_totals(process, torch.zeros(1, 1), 1, 4).overall[1:].tolist() == [0, 1]


@pytest.mark.parametrize("family", ["binary", "counts"])
def test_intervals_allow_for_the_error_of_the_fit(family):
    """As far ahead as it was fitted, the variance is twice that of chance."""
    z = simulate(torch.zeros(1, 1), -2.0, 600, 1)
    network = replace(fit_network(z, 1, family=family, background=None), predictor=None)
    fitted, known = (forecast_totals(m, z, 1, 600).overall for m in (network, network.process))
    assert (fitted[2] - fitted[1]) / (known[2] - known[1]) == pytest.approx(2**0.5, rel=0.12)


def test_a_nowcast_adds_the_missed_events_to_the_recorded():
    z = torch.tensor([[0], [4], [7]])
    totals = nowcast_totals(
        HawkesProcess.from_parameters([[0.0]], 10.0, 0.5), z, 0.6, 2, samples=20_000
    )
    np.testing.assert_allclose(totals.by_step[:, 0], [4 + 4 * 3 / 4, 7 + 4 * 4.5 / 4], rtol=0.02)
    binary = nowcast_totals(BARProcess.from_parameters([[0.0]], 0.0), z > 0, 0.5, 3, samples=20_000)
    np.testing.assert_allclose(binary.by_step[:, 0], [1 / 3, 1, 1], atol=0.02)
    with pytest.raises(InputError, match="has only 3"):
        nowcast_totals(BARProcess(1), z > 0, 0.5, 4)


def test_intervals_hold_under_bursts_and_just_after_them():
    on = on_and_off(np.random.default_rng(3), 16_000, 30, 300)
    x = simulate(
        torch.zeros(15, 15), -3.0, 16_000, 1, offset=2 * torch.tensor(on)[:, None].expand(-1, 15)
    )
    network, ends = fit_network(x[:8000], 1), np.flatnonzero(np.diff(on) < 0) + 6

    def covered(origins):
        limits = [
            forecast_totals(network, x[t - 2000 : t], 1, 24, samples=200).overall for t in origins
        ]
        return np.mean(
            [a <= x[t : t + 24].sum() <= b for t, (_, a, b) in zip(origins, limits, strict=True)]
        )

    assert 0.8 < covered(range(8000, 15_900, 60)) < 0.99
    assert covered(ends[(ends > 8000) & (ends < 15_900)]) >= 0.75
    means = forecast_events(network, x[:9000], 1, 24, particles=4000)
    assert means.sum() == pytest.approx(
        forecast_totals(network, x[:9000], 1, 24).overall[0].item(), rel=0.05
    )


def test_a_shock_that_all_nodes_share_widens_the_total():
    shocks = torch.randn(1500, 1, generator=torch.Generator().manual_seed(0)).expand(-1, 10) * 0.3
    x, z = simulate_counts(np.zeros((10, 10)), 50.0, 1500, 0.7, offset=shocks)
    _, low, high = forecast_totals(fit_network(z, 0.7, family="counts"), z, 0.7, 1).overall
    np.testing.assert_allclose([low, high], np.quantile(x.sum(1), [0.05, 0.95]), rtol=0.12)


def test_counts_foresee_a_response_that_every_trial_has():
    response = 1.5 * (abs(torch.arange(40) - 20) < 4).repeat(30)[:, None].expand(-1, 4)
    z = simulate_counts(np.zeros((4, 4)), 5.0, 1200, 0.7, offset=response)[1].view(30, 40, 4)
    means = forecast_events(fit_network(list(z), 0.7, family="counts"), z[0, :10], 0.7, 20).mean(1)
    np.testing.assert_allclose(means[[2, 10, 18]], [5, 22.4, 5], rtol=0.2)
