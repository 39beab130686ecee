"""Intervals on the shares and on the reproduction number, from draws of all the weights."""

import numpy as np

from ..networks.sources import Sources, by_source, spectral_radius
from .equations import Equations, scatter
from .evidence import Findings
from .selection import precisions
from .sums import NU, POOL

DRAWS = 64
POWERS = 60  # of a matrix, for its growth; a multiple of the short cycles' lengths
POOL_DOUBT = 0.3  # of the pooled share, as an error: a brief shared cause looks the same
LIKE_DRIFT = 0.6  # an own weight
BEYOND_DOUBT, LIKELY = 3.5, 2.0  # standard errors, for the cautious and the generous network


def measure_sources(equations: Equations, found: Findings, A: np.ndarray) -> Sources:
    """The draws keep the pools and the own weights in, so that a share of 0 has a limit too."""
    problem, solved, tests = equations.sums.problem, found.solved, found.tests
    rate, near, random = problem.log.rate, problem.neighbours, np.random.default_rng(0)
    active = solved.active.copy()
    active[:, : NU + 1] = equations.exists[:, : NU + 1]
    wide = equations.solve(active, solved.values, precisions(equations))
    influence = wide.influence - wide.influence.mean(2, keepdims=True)
    influence *= (scatter(influence) / np.linalg.norm(influence, axis=2).clip(1e-100))[..., None]
    changes = influence @ random.standard_normal((influence.shape[2], DRAWS))
    pulls = wide.precision[..., None] ** 0.5 * random.standard_normal(changes.shape)
    common = found.common_error * random.standard_normal(DRAWS)
    changes = found.widening * (changes + wide.inverse @ pulls) + solved.values[..., None] * common

    # The cautious network leaves out what shared input could have made.
    z, leans = tests.estimates / tests.errors, solved.leans
    sure = solved.values.copy()
    sure[:, POOL] = 0
    random_effect = (near > 0) | (np.eye(len(A), dtype=bool) & leans[-1])
    doubtful = np.where(random_effect | (z > BEYOND_DOUBT), 0, equations.model(solved).single)
    if equations.sums.model.usual_placebo is not None:  # a node may be following its own drift
        doubtful += np.diag(A.diagonal() * (A.diagonal() > LIKE_DRIFT))
    cautious = (equations.weights(sure) - doubtful).clip(0, A)
    # The generous one adds likely pairs, up to what the pools may have left to explain.
    likely = (tests.estimates - A).clip(0) * (z > LIKELY) * problem.single
    room = wide.means[POOL] - solved.values[:, POOL].mean() + LIKELY * wide.mean_errors[POOL]
    flow = np.mean(likely @ rate / rate.clip(1e-100))
    generous = A + likely * np.clip(room / max(flow, 1e-300), 0, 1)

    shares, radii = [], []
    for change in map(equations.weights, changes.transpose(2, 0, 1)):
        shares.append(_shares(A + change, near, rate))
        radii.append([_growth(each + change * (each > 0)) for each in (cautious, generous)])
    pooled = _shares(solved.values[:, POOL, None] * problem.pool, near, rate)[:, 2, None]
    errors = np.hypot(np.std(shares, axis=0), POOL_DOUBT * pooled * [0, 0, 1, 1])
    radii = np.c_[[*map(spectral_radius, (cautious, generous))], np.std(radii, axis=0)]
    estimates = _shares(A, near, rate).clip(0)
    return Sources(near, estimates / estimates.sum(1, keepdims=True), errors, radii)


def _shares(A: np.ndarray, neighbours: np.ndarray, rate: np.ndarray) -> np.ndarray:
    flows = (by_source(A, neighbours) @ rate).T
    shares = np.vstack([flows, flows.sum(0)]) / np.r_[rate, rate.sum()].clip(1e-100)[:, None]
    return np.c_[shares, 1 - shares.sum(1)]


def _growth(A: np.ndarray) -> float:
    """The spectral radius by the power method, which is far cheaper than the eigenvalues."""
    A, vector, logs = A.clip(0), np.ones(len(A)), []
    for _ in range(POWERS + POWERS // 2):
        if not (total := (vector := A @ vector).sum()):
            return 0.0
        vector /= total
        logs.append(np.log(total))
    return float(np.exp(np.mean(logs[-POWERS:])))
