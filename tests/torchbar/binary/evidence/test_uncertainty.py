import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.accuracy import calibration
from benchmarks.common import dense_case, quiet_fit, rare_case, seeded
from tests.simulation import chain, simulate
from torchbar import UnbiasedMissingLoss, thin
from torchbar.binary.evidence import sandwich
from torchbar.binary.solver import stream


@pytest.mark.slow
@pytest.mark.parametrize(("case", "steps"), [(dense_case, 2000), (rare_case, 100_000)])
def test_intervals_and_false_discoveries_are_calibrated(case, steps):
    generators = [seeded(5, seed) for seed in range(8)]
    results = [calibration(*case(steps, g), g) for g in generators]
    coverage, _, false_share, noise_runs = np.mean(results, axis=0)
    assert 0.92 <= coverage <= 0.98 and false_share <= 0.15 and noise_runs <= 0.25


def test_errors_equal_a_literal_sandwich_with_serial_terms():
    z = simulate(torch.tensor([[1.0, 0.5, -1, 0.8]] * 2), -0.7, 300, 0.8).double()
    network = quiet_fit(z, 0.8, lags=2, penalty="l1", lam=0)

    def losses(theta):
        return UnbiasedMissingLoss(0.8, reduction="none")(z, theta[1:].expand(2, 4), theta[0])[:, 0]

    theta = torch.cat([network.nu[:1], network.A[0]])
    scores = torch.autograd.functional.jacobian(losses, theta)
    hessian = torch.autograd.functional.hessian(lambda theta: losses(theta).sum(), theta)
    bread = torch.linalg.inv(hessian + torch.diag(torch.tensor([0, 1, 1, 1, 1]) / 25))
    near = (torch.arange(298)[:, None] - torch.arange(298)).abs() <= 2
    sandwich = bread @ scores.T @ near.double() @ scores @ bread
    expected = torch.maximum(sandwich.diagonal(), bread.diagonal() / 0.8**2).sqrt()
    np.testing.assert_allclose(network.standard_errors[0], expected[1:], rtol=1e-4)


@pytest.mark.slow
def test_errors_match_the_spread_over_repeats_of_a_self_exciting_pair():
    A = torch.tensor([[2.0, 0], [1.0, 1.5]])
    fits = [quiet_fit(simulate(A, -1.5, 5000, 0.6, seed), 0.6) for seed in range(120)]
    spread = torch.stack([sum(fit.intervals()) / 2 for fit in fits]).std(0)
    errors = torch.stack([fit.standard_errors for fit in fits]).mean(0)
    np.testing.assert_allclose(errors, spread, rtol=0.2)


@pytest.mark.parametrize("p", [1.0, 0.6])
def test_an_edge_that_never_fails_is_significant(p):
    a = torch.rand(3000) < 0.1
    network = quiet_fit(thin(torch.stack([a, a.roll(1)], dim=1), p), p)
    assert network.A[1, 0] > 5 and network.p_values[1, 0] < 1e-10


def test_one_coincidence_of_rare_events_is_no_discovery():
    z = torch.zeros(100_000, 2)
    z[[10, 5000, 70_000], 0] = z[[11, 30_000, 90_000], 1] = 1
    network = quiet_fit(z, 0.6)
    assert network.edges(fdr=0.1).is_empty() and network.intervals()[1].max() < 25


@pytest.mark.parametrize("count", [5, 9, 11, 13, 20, 35, 42, 46, 60])
def test_p_values_of_rare_coincidences_match_fishers_test_in_both_tails(count):
    random = np.random.default_rng(count)
    z = random.random((200_000, 8)) < 0.0115  # about 26 coincidences a pair by chance
    after = np.flatnonzero(z[:-1, 0]) + 1
    z[after, 1] = np.isin(after, random.choice(after, count, replace=False))
    chance = stats.hypergeom(len(z) - 1, len(after), z[1:, 1].sum())
    exact = stats.norm.isf(min(chance.cdf(count), chance.sf(count - 1)))
    assert stats.norm.isf(quiet_fit(z, 0.6).p_values[1, 0] / 2) == pytest.approx(exact, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 0.8])
def test_a_weight_that_lasts_for_a_long_block_of_lags_is_not_shrunk(p):
    A = torch.zeros(2, 60)
    A[1, ::2] = 2.0
    logs = [simulate(A, -6.0, 30_000, p, seed) for seed in range(8)]
    networks = [quiet_fit(z, p, lags=30, lag_basis=1, background=None) for z in logs]
    assert np.mean([each.A[1, 0] for each in networks]) == pytest.approx(2, abs=0.2)
    low, high = np.array([[end[1, 0] for end in each.intervals()] for each in networks]).T
    assert ((low < 2) & (high > 2)).sum() >= 7
    assert max(each.p_values[1, 0] for each in networks) < 1e-3


def test_a_pair_left_out_has_the_same_interval_in_a_block_as_the_pooled_odds_ratio():
    A = torch.zeros(2, 40)
    A[1, ::2] = 0.7
    z = simulate(A, torch.tensor([-7.0, -4.0]), 200_000, 1)
    network = quiet_fit(z, 1, lags=20, lag_basis=1, background=None, strictness=100)
    after = np.convolve(z[:, 0], np.r_[0, np.ones(20)])[: len(z)] > 0
    ratio = z[after, 1].mean().logit() - z[~after, 1].mean().logit()
    low, high = network.intervals()
    assert not network.A.any() and float((low + high)[1, 0] / 2) == pytest.approx(
        ratio.item(), abs=0.1
    )


@pytest.mark.parametrize("weight", [1.5, 6.0])
def test_short_windows_and_no_kept_tables_change_no_test(weight, monkeypatch):
    z = simulate(chain(3, weight, lags=2), -2.0, 4000, 0.6)
    whole = quiet_fit(z, 0.6, lags=2).standard_errors
    for name, value in (("TERMS_AT_ONCE", 0), ("MIN_RUNS_AT_ONCE", 700), ("FEW_PATTERNS_UP_TO", 0)):
        monkeypatch.setattr(sandwich, name, value)
    monkeypatch.setattr(stream, "MOST_TABLE_BYTES", 0)
    np.testing.assert_allclose(quiet_fit(z, 0.6, lags=2).standard_errors, whole, rtol=1e-2)
