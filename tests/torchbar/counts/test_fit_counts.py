"""Fits of counts, against the networks that made them."""

import re
import warnings

import numpy as np
import polars as pl
import pytest
import torch

from tests.simulation import chain, simulate_counts
from torchbar import InputError, TorchbarWarning, estimate_p, fit_network, fit_path, read_events

A = chain(4, 0.5).numpy() + np.diag([0.4, 0, 0, 0])
RING = np.roll(np.eye(8), 1, 0) + np.roll(np.eye(8), -1, 0)


def fit(z, p, warning=None, **options):
    """It must raise the given warning, or else none."""
    with warnings.catch_warnings(action="ignore", category=TorchbarWarning):
        network = fit_network(z, p, family="counts", **options)
    said = " ".join(network.warnings)
    assert re.search(warning, said) if warning else not said, said
    return network


def assert_found(network, truth=A, within=0.08):
    pairs = network.edges(0.01).select("target", "source").cast(int).rows()
    assert sorted(pairs) == [*zip(*truth.nonzero(), strict=True)]
    np.testing.assert_allclose(network.A, truth, atol=within)


def weekly(z):
    weeks = np.datetime64("2015-01-05") + 7 * np.arange(len(z))
    return read_events(pl.DataFrame(z.numpy()).with_columns(week=weeks), "week")


def test_thinning_does_not_shrink_the_weights():
    z = simulate_counts(A, 5.0, 12_000, 0.3, [0.7, 0.3], dispersion=0.2)[1]
    assert_found(network := fit(z, 0.3))
    np.testing.assert_allclose(network.delays[:2], [0.7, 0.3], atol=0.06)
    np.testing.assert_allclose(network.dispersion, 0.2, atol=0.04)
    np.testing.assert_allclose(network.nu, 5, rtol=0.15)
    assert fit(z, 1.0).A[1, 0] < 0.35


def test_long_delays_are_learned_from_single_steps():
    delays = np.exp(-np.arange(1500) / 300)
    z = simulate_counts(A, 2e-4, 3_000_000, 0.7, delays / delays.sum(), dtype=torch.float32)[1]
    assert_found(network := fit(z, 0.7), within=0.12)
    assert network.delay() == pytest.approx(300 * np.log(2), rel=0.25)
    assert set(network.edges()["lag"]) == {network.delay()}


def test_a_fast_part_of_the_delays_does_not_hide_a_slow_one():
    delays = np.r_[0.25, 0.0075 * 0.99 ** np.arange(700)]
    z = simulate_counts(A, 4e-4, 1_000_000, 1.0, delays, dtype=torch.float32)[1]
    assert_found(network := fit(z, 1.0), within=0.12)
    assert network.delays[0] == pytest.approx(0.25, abs=0.05)


def test_lags_bound_the_delays_and_too_few_are_named():
    z = simulate_counts(A, 0.05, 30_000, 1.0, np.full(12, 1 / 12))[1]
    assert (
        fit(
            z, 1.0, "their limit of 6 steps.*Set lags above 6, or leave", lags=6, background=None
        ).lags
        == 6
    )


def test_p_by_node_and_over_time_with_gaps_and_trials():
    p = torch.tensor([0.3, 0.9, 0.6, 0.5]) * torch.tensor([1, 0.6]).repeat(100)[:, None]
    z = simulate_counts(A, 3.0, 200, p, batch_shape=[80])[1]
    z[:20, 50:120, 1] = torch.nan
    assert_found(fit(z, p.repeat(80, 1), "not watched"))


def test_a_covariate_multiplies_the_events_from_outside():
    rain = torch.randn(6000, 1).double() + 3
    z = simulate_counts(
        A, [0.5, 4, 2, 6], 6000, 0.6, offset=rain * torch.tensor([0.5, 0, 0.3, -0.2])
    )[1]
    assert_found(network := fit(z, 0.6, covariates=rain))
    np.testing.assert_allclose(network.covariate_weights[:, 0], [0.5, 0, 0.3, -0.2], atol=0.12)
    np.testing.assert_allclose(network.baseline()[:, 0], 0.5 * (rain[:, 0] / 2).exp(), rtol=0.25)


def test_a_shared_drive_makes_no_edges():
    drive = np.convolve(np.random.default_rng(0).normal(size=8059), np.hanning(60), "valid")
    offset = torch.tensor(0.7 * drive / drive.std())[:, None].expand(-1, 4)
    z = simulate_counts(A, 2.0, 8000, 0.7, offset=offset)[1]
    assert_found(network := fit(z, 0.7, ".*"), within=0.1)
    assert np.corrcoef(network.baseline()[:, 0].log(), drive)[0, 1] > 0.85
    assert fit(z, 0.7, "reproduction number", background=None).A.count_nonzero() > 9


def test_two_years_of_weeks_get_their_season():
    season = torch.cos(2 * torch.pi * torch.arange(104.0) / 52.18)[:, None].expand(-1, 30)
    network = fit(weekly(simulate_counts(0.3 * np.eye(30), 8.0, 104, 0.8, offset=season)[1]), 0.8)
    assert network.A.diagonal().mean() == pytest.approx(0.3, abs=0.08)
    assert np.corrcoef(network.baseline().mean(1).log(), season[:, 0])[0, 1] > 0.97


def test_outbreaks_are_not_taken_for_a_season(real_data):
    network = fit(read_events(real_data / "measles" / "counts.csv", "week"), 1.0, "No event")
    assert network.shares()["share"][-1] < 0.3 and network.reproduction()[0] > 0.6


def test_a_node_with_nothing_from_outside_does_not_cost_the_others_their_drift(real_data):
    network = fit(read_events(real_data / "berlin" / "counts.csv", "week"), 1.0)
    years = network.baseline()[: 7 * 52].sum(1).view(7, 52).sum(1)
    assert years.max() > 1.05 * years.min()


def test_shrinkage_does_not_inflate_the_errors_of_equal_own_weights():
    network = fit(simulate_counts(0.4 * np.eye(8), 10.0, 500, 1.0)[1], 1.0)
    assert network.standard_errors.diagonal().max() < 2 * (0.84 / 500) ** 0.5


def test_children_of_an_overdispersed_parent_are_not_linked_but_a_triangle_is():
    random, fan = np.random.default_rng(0), np.zeros((6, 6))
    fan[1:, 0] = 0.6
    z = random.poisson(0.002, (400_000, 6))
    for step in np.flatnonzero(z[:-40, 0]):
        children = np.arange(1, 6).repeat(random.poisson(0.6 * random.gamma(2, 0.5), 5))
        np.add.at(z, (step + random.geometric(0.2, len(children)).clip(max=39), children), 1)
    assert fit(z, 1.0, ".*").edges(0.01)["source"].to_list() == ["0"] * 5

    triangle = np.tril(np.full((3, 3), 0.5), -1)
    assert_found(fit(simulate_counts(triangle, 1.0, 4000, 1.0)[1], 1.0), triangle)


def test_pooled_influence_is_found_with_a_wide_interval():
    z = simulate_counts(np.full((20, 20), 0.02), 3.0, 1500, 1.0)[1]
    others = fit(z, 1.0, background=None).shares().row(-2, named=True)
    assert others["share"] == pytest.approx(0.38, abs=0.08) and others["low"] < 0.2


def test_a_map_shares_one_weight_and_does_not_lower_the_threshold_for_links():
    z = simulate_counts(0.3 * np.eye(8) + 0.15 * RING, 4.0, 1500, 0.7)[1]
    network = fit(z, 0.7, neighbours=[(j, (j + 1) % 8) for j in range(8)])
    near = network.A[RING > 0]
    assert near.std() < 1e-12 and near[0] == pytest.approx(0.15, abs=0.025)
    shares = network.shares().filter(node="all nodes")
    assert (abs(shares["share"].to_numpy() - [0.3, 0.3, 0, 0.4]) < 0.06).all()

    links = (RING + np.eye(8)) == 0
    least = network.p_values.numpy()[links].min()
    assert network._q_values[links].min() > 4 * least


def test_only_allowed_pairs_get_a_weight():
    z = simulate_counts(A, 2.0, 3000, 1.0)[1]
    assert fit(z, 1.0, allowed=[(0, 1)], self_edges=False).A.nonzero().tolist() == [[1, 0]]
    assert fit(z, 1.0, "'0' -> '2' at lag 2", forbidden=[(1, 2)]).A[2, 1] == 0


def test_noise_has_no_edges_and_a_silent_node_is_named():
    z = simulate_counts(np.zeros((6, 6)), [0, 0.1, 1, 1, 30, 300], 2000, 0.5, dispersion=0.1)[1]
    network = fit(z, 0.5, "No event was recorded for '0'")
    assert network.edges(0.05).is_empty() and network.reproduction()[1] == 0


def test_a_short_and_much_thinned_table_of_noise_seldom_has_a_finding():
    tables = np.random.default_rng(0).poisson(20, (10, 40, 10))
    assert sum(len(fit(z, 0.2, ".*").edges(0.1)) > 0 for z in tables) <= 2
    assert fit(tables[0], 0.2, ".*").reproduction()[2] > 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda z: fit(z, 0.5, q=2), 'q does not apply to family="counts"'),
        (lambda z: fit(z, 0.5, lam=0.1), "use strictness"),
        (lambda z: fit(z, 0.5, lag_basis=2), "delays are learned"),
        (lambda z: fit(z, 0.5, missing="cells"), "lost alone"),
        (lambda z: fit(z, 0.5, lags=50), "No trial is longer"),
        (lambda z: fit(0 * z, 0.5), "No event was recorded"),
        (lambda z: fit_network(z, 0.5, family="count"), "family must be"),
        (lambda z: fit_network(z, 0.5, neighbours=[(0, 1)]), 'needs family="counts"'),
        (lambda z: estimate_p(z, family="counts"), "cannot be estimated from counts"),
        (lambda z: fit_path(z, 0.5, family="counts"), "for binary events"),
    ],
)
def test_what_makes_no_sense_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(torch.ones(50, 3))


@pytest.mark.parametrize(("p", "rate"), [(1.0, 0.98), (0.3, 0.2)])
def test_the_binary_fit_names_this_family_when_cells_are_full(p, rate):
    x = (torch.rand(3000, 3) < rate) * (1 + torch.poisson(torch.full((3000, 3), 3.0)))
    with pytest.warns(TorchbarWarning) as caught:
        fit_network(torch.binomial(x, torch.tensor(p)), p)
    assert any('family="counts"' in str(warning.message) for warning in caught)
