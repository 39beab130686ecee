"""The mathematics of the scan for windows, against literal counts and dense algebra."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from torchbar import UnbiasedMissingLoss
from torchbar.binary.evidence.covariances import hump_shapes, smooth_shapes
from torchbar.binary.evidence.dependence import Dependence, WindowDependence
from torchbar.binary.evidence.leave_one_out import LeaveOneOut
from torchbar.binary.evidence.mixture import Mixture
from torchbar.binary.evidence.multiplicity import (
    adjust_z,
    empirical_null,
    simes,
    window_weights,
)
from torchbar.binary.evidence.sandwich import _serial_sum
from torchbar.binary.phases import Fit
from torchbar.binary.solver.problem import Problem
from torchbar.data.sources import as_events
from torchbar.options import Options

LAGS = 6
WINDOWS = np.array(
    [[(1, 2), (3, 6), (0, 0)], [(2, 5), (0, 0), (6, 7)], [(2, 5), (1, 3), (0, 0)]]
)  # [target, source]


def fit_of(rate, p, seed):
    """Three trials of noise, fitted with those windows."""
    random = np.random.default_rng(seed)
    trials = [1.0 * (random.random((length, 3)) < rate) for length in (3000, 4, 1500)]
    options = Options(p, lags=LAGS, lag_basis="auto", background=None)
    problem = Problem(options.observe(as_events(trials)), options, windows=WINDOWS)
    return trials, Fit(problem).run().solution()


def errors_of(z, A, nu, p):
    """Each step's unbiased estimate of chance less event, by autograd."""
    nu = torch.tensor(nu).repeat(len(z) - LAGS, 1).requires_grad_()
    UnbiasedMissingLoss(p, reduction="sum")(torch.tensor(z), torch.tensor(A), nu).backward()
    return np.pad(nu.grad.numpy(), ((LAGS, 0), (0, 0)))


@pytest.mark.parametrize(("rate", "p"), [(0.01, 1.0), (0.01, 0.7), (0.1, 0.9)])
def test_a_pairs_coincidences_are_those_left_without_its_own_weight(rate, p):
    trials, fitted = fit_of(rate, p, 0)
    whole = fitted.add_up(LeaveOneOut(fitted))
    assert not fitted.bounded.any() and np.count_nonzero(fitted.A) == 13
    for source, found in [(None, whole), *((j, whole.without_own_weights()) for j in range(3))]:
        A = fitted.A * (np.arange(3 * LAGS) % 3 != source)
        by_lag = np.zeros((3, whole.spans.max(), 3))
        for z in trials[::2]:
            errors = errors_of(z, A, fitted.nu, p)
            for lag in range(by_lag.shape[1]):
                by_lag[:, lag] -= errors[lag:].T @ z[: len(z) - lag] / p
        # The events of the short trial are followed by no step that counts.
        literal = np.add.reduceat(by_lag, whole.spans[:, 0], axis=1)
        np.testing.assert_allclose(found.surplus[..., source], literal[..., source], atol=1e-7)


def test_the_checks_can_be_read_off_finer_spans():
    fitted = fit_of(0.05, 0.8, 1)[1]
    merged, own = WindowDependence(fitted.add_up(LeaveOneOut(fitted))), Dependence(fitted)
    own.spans, own.limits = merged.spans, np.unique(merged.spans)
    np.testing.assert_allclose(merged.z, fitted.add_up(own).z, atol=1e-8)
    assert merged.spans[1, 0] == LAGS + 1 and merged.spans[1, 1] >= 4 * LAGS + 2


@pytest.mark.parametrize("rate", [0.005, 0.2])
def test_the_serial_sum_equals_a_literal_one(rate):
    fitted = fit_of(rate, 0.9, 2)[1]
    (data,) = fitted.windows()
    ((terms,),) = fitted.each_row(data, [1], lambda terms: terms, scores=True)
    lengths = np.diff(data.bounds)
    scores = np.repeat(terms.estimate.scores[terms.listing.by_run(data.context)], lengths, axis=0)
    counted = np.repeat(data.size > 0, lengths)
    scores = (scores - scores[counted].mean(0)) * counted[:, None]
    literal = sum(scores[:-lag].T @ scores[lag:] for lag in range(1, LAGS + 1))
    # With few events the quiet steps are taken to go on past the ends of the trials.
    scale = np.sqrt(np.outer(*[(scores**2).sum(0)] * 2))
    tolerance = 1e-9 if rate > 0.1 else 0.01
    np.testing.assert_allclose(_serial_sum(data, terms) / scale, literal / scale, atol=tolerance)


@pytest.mark.parametrize("same_noise", [False, True])
def test_a_mixture_gives_the_answers_of_dense_algebra(same_noise):
    random, lags = np.random.default_rng(3), np.arange(-8.0, 9)
    widths, shapes = random.integers(1, 4, 17), [smooth_shapes(lags)[0], 4 * hump_shapes(lags)[0]]
    curves, peaks = random.normal(size=(5, 17)), random.random((3, 17))
    noise = np.full(5, 0.7) if same_noise else random.uniform(0.3, 2, 5)
    model = Mixture([shapes], widths, lags < 99, 0.7 if same_noise else None)
    log_likelihoods, found = (
        model.log_likelihoods(curves, noise),
        model.contrasts(curves, noise, peaks),
    )

    for i, y in enumerate(curves):
        totals = [shape + np.diag(noise[i] / widths) for shape in shapes]
        logs = np.array([stats.multivariate_normal(cov=each).logpdf(y) for each in totals])
        np.testing.assert_allclose(np.diff(log_likelihoods[:, i]), np.diff(logs), atol=1e-3)
        # A height with a very wide prior is a free one.
        for j, peak in enumerate(peaks):
            wide = [each + 1e6 * np.outer(peak, peak) for each in totals]
            chances = special.softmax([stats.multivariate_normal(cov=c).logpdf(y) for c in wide])
            means = np.array([1e6 * peak @ np.linalg.solve(c, y) for c in wide])
            spreads = [1 / (peak @ np.linalg.solve(c, peak)) for c in totals]
            variance = chances @ (spreads + (means - chances @ means) ** 2)
            np.testing.assert_allclose(found[:2, i, j], [chances @ means, variance], atol=1e-4)
        if not same_noise:
            means = [s @ np.linalg.solve(c, y) for s, c in zip(shapes, totals, strict=True)]
            smooth = model.smooth(curves, noise)[i]
            np.testing.assert_allclose(smooth, special.softmax(logs) @ means, atol=1e-3)


def test_the_p_value_of_the_best_window_is_uniform_or_larger_with_learned_weights():
    noise = np.random.default_rng(4).normal(size=(4000, 21))
    z = (noise[:, 1:] + noise[:, :-1]) / np.sqrt(2)  # windows overlap
    z[:200, 3] += 5
    z, even = np.c_[z, -z], np.full(40, 1 / 40)
    weights = window_weights(z, even)
    p_values, plain = (np.exp(simes(z, np.broadcast_to(w, z.shape))) for w in (weights, even))
    assert weights[:, 3].min() > 0.8 and np.median(p_values[:200] / plain[:200]) < 0.05
    for level in (0.01, 0.05):
        assert 0.5 * level < (p_values[200:] < level).mean() < 1.25 * level
    literal = stats.false_discovery_control(special.ndtr(-z[0])).min()
    assert plain[0] == pytest.approx(literal)


def test_a_cost_multiplies_the_p_value_and_an_empirical_null_only_widens():
    z = adjust_z(np.array([4.0, -50.0, 1.0]), np.log(20))
    assert special.ndtr(-z[0]) == pytest.approx(20 * special.ndtr(-4.0))
    assert -50 < z[1] < -49.9 and z[2] == 0
    z = np.random.default_rng(5).normal([1, 0], [2, 0.5], (20_000, 2))
    np.testing.assert_allclose(empirical_null(z), [[1, 0], [2, 1], [2, 1]], atol=0.06)
