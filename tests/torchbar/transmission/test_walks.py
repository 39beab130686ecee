"""The banded smoother against dense linear algebra."""

import numpy as np
import pytest
from scipy import stats

from torchbar.transmission.walks import JUMP_SD, Posterior, Walk, smooth

KNOTS, PULL = 30, 0.05


def dense_precision(order, stiffness):
    differences = np.diff(np.eye(KNOTS), order, axis=0)
    return differences.T * stiffness @ differences + PULL * np.eye(KNOTS)


def marginal(precision, weights, y):
    return stats.multivariate_normal(cov=np.linalg.inv(precision) + np.diag(1 / weights)).logpdf(y)


@pytest.mark.parametrize("order", [1, 2])
def test_the_posterior_and_its_evidence(order):
    random = np.random.default_rng(order)
    weights, y = random.uniform(0.5, 20, (2, KNOTS)), random.normal(size=(2, KNOTS))
    stiffness = random.uniform(1, 50, KNOTS - order)
    found = Posterior(Walk(order, stiffness, PULL), weights, weights * y)
    prior, evidence = dense_precision(order, stiffness), 0
    for k in range(2):
        covariance = np.linalg.inv(prior + np.diag(weights[k]))
        np.testing.assert_allclose(found.mean[k], covariance @ (weights[k] * y[k]))
        for lag in range(3):
            bands = found.covariances[lag, k, : KNOTS - lag]
            np.testing.assert_allclose(bands, covariance.diagonal(lag), atol=1e-12)
        at_zero = stats.norm.logpdf(y[k], scale=weights[k] ** -0.5).sum()
        evidence += marginal(prior, weights[k], y[k]) - at_zero
    assert found.evidence == pytest.approx(evidence)
    assert found.prior.energy(y[0]) == pytest.approx(y[0] @ prior @ y[0] / 2)


@pytest.mark.parametrize("seed", range(5))
def test_the_likeliest_jump_is_that_of_an_enumeration(seed):
    random = np.random.default_rng(seed)
    weights, y = random.uniform(5, 100, KNOTS), random.normal(0, 0.1, KNOTS).cumsum()
    stiffness = np.full(KNOTS - 1, 400.0)
    found = Posterior(Walk(1, stiffness, PULL), weights[None], (weights * y)[None])
    widened = 1 / (1 / stiffness + JUMP_SD**2 * np.eye(KNOTS - 1))
    evidence = [marginal(dense_precision(1, each), weights, y) for each in widened]
    assert found.likeliest_jump() == np.argmax(evidence)


def test_a_jump_does_not_roughen_the_rest():
    truth = np.where(np.arange(200) < 80, 0.7, -0.2) - np.arange(200) / 500
    y, weights = np.random.default_rng(0).normal(truth, 0.1), np.full((1, 200), 100.0)
    plain, thorough = (smooth(weights, weights * y, 1e-3, each).mean[0] for each in (False, True))
    assert abs(thorough - truth).mean() < 0.02 < abs(plain - truth).mean()


@pytest.mark.parametrize("knots", [1, 2, 3])
def test_the_shortest_series(knots):
    weights = np.full((1, knots), 1e4)
    np.testing.assert_allclose(smooth(weights, 0.5 * weights, 1e-3, True).mean, 0.5, atol=1e-3)
