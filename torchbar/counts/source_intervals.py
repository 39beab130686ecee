"""Intervals on the shares and on the reproduction number, from draws of all the weights."""

import numpy as np

from ..networks.sources import Sources, by_source, spectral_radius
from .equations import Equations, sandwich_error
from .evidence import Inference
from .selection import precisions
from .sums import NU, OWN, POOL

DRAWS = 64  # from the normal approximation to the weights' sampling distribution
POWER_ITERATIONS = 60  # that are averaged; a multiple of the lengths of short cycles in the graph
POOL_RELATIVE_ERROR = 0.3  # added to the pooled share, which is confounded with brief shared input
MAX_OWN_WEIGHT_UNDER_DRIFT = 0.6  # a larger one may be the node's own drift
MIN_Z_LOWER, MIN_Z_UPPER = 3.5, 2.0  # for a pair to be in the network of the lower or upper limit


def measure_sources(equations: Equations, inference: Inference, A: np.ndarray) -> Sources:
    """The draws leave the pooled and own weights free, so that a share of 0 has an interval too."""
    problem, solved, tests = equations.sums.problem, inference.solved, inference.tests
    rate, near = problem.log.rate * ~problem.constant, problem.neighbours
    random = np.random.default_rng(0)
    active = solved.active.copy()
    active[:, : NU + 1] = equations.exists[:, : NU + 1]
    full = equations.solve(active, solved.values, precisions(equations))
    influence = full.influence - full.influence.mean(2, keepdims=True)
    norms = np.linalg.norm(influence, axis=2).clip(1e-100)
    influence *= (sandwich_error(influence) / norms)[..., None]
    changes = influence @ random.standard_normal((influence.shape[2], DRAWS))
    prior_draws = full.precision[..., None] ** 0.5 * random.standard_normal(changes.shape)
    common = solved.values[..., None] * (inference.common_error * random.standard_normal(DRAWS))
    changes = inference.error_inflation * (changes + full.inverse @ prior_draws) + common

    # The lower limit's network leaves out the weights that confounding could explain.
    unpooled = solved.values.copy()
    unpooled[:, POOL] = 0
    random_effect = (near > 0) | (np.eye(len(A), dtype=bool) & solved.is_random[OWN])
    weak = np.where(random_effect | (tests.z > MIN_Z_LOWER), 0, equations.model(solved).single)
    if equations.sums.model.usual_placebo is not None:  # the background drifts fast
        weak += np.diag(A.diagonal() * (A.diagonal() > MAX_OWN_WEIGHT_UNDER_DRIFT))
    lower = (equations.weights(unpooled) - weak).clip(0, A)
    # The upper limit's adds the likely pairs, up to the upper limit of the mean pooled weight.
    likely = (tests.estimates - A).clip(0) * (tests.z > MIN_Z_UPPER) * problem.single
    room = full.means[POOL] - solved.values[:, POOL].mean() + MIN_Z_UPPER * full.mean_errors[POOL]
    flow = np.mean(likely @ rate / rate.clip(1e-100))
    upper = A + likely * np.clip(room / max(flow, 1e-100), 0, 1)

    shares, radii = [], []
    for change in map(equations.weights, changes.transpose(2, 0, 1)):
        shares.append(_shares(A + change, near, rate))
        radii.append([_power_radius(each + change * (each > 0)) for each in (lower, upper)])
    pooled = _shares(solved.values[:, POOL, None] * problem.pool, near, rate)[:, 2, None]
    errors = np.hypot(np.std(shares, axis=0), POOL_RELATIVE_ERROR * pooled * [0, 0, 1, 1])
    radii = np.c_[[*map(spectral_radius, (lower, upper))], np.std(radii, axis=0)]
    estimates = _shares(A, near, rate).clip(0)
    return Sources(near, estimates / estimates.sum(1, keepdims=True), errors, radii)


def _shares(A: np.ndarray, neighbours: np.ndarray, rate: np.ndarray) -> np.ndarray:
    flows = (by_source(A, neighbours) @ rate).T
    shares = np.vstack([flows, flows.sum(0)]) / np.r_[rate, rate.sum()].clip(1e-100)[:, None]
    return np.c_[shares, 1 - shares.sum(1)]


def _power_radius(A: np.ndarray) -> float:
    """The spectral radius by the power method, which is far cheaper than the eigenvalues."""
    A, vector, logs = A.clip(0), np.ones(len(A)), []
    for _ in range(POWER_ITERATIONS + POWER_ITERATIONS // 2):
        if not (total := (vector := A @ vector).sum()):
            return 0.0
        vector /= total
        logs.append(np.log(total))
    return float(np.exp(np.mean(logs[-POWER_ITERATIONS:])))
