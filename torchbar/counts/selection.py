"""Which terms a row keeps, and which pairs the next pass should try."""

import numpy as np
from scipy import special

from .equations import Equations, Solved, sandwich_error
from .model import MIN_Z_TO_ENTER
from .sums import NEAR, NU, OWN, POOL, Sums

ENTRY_FDR = 0.2  # the false discovery rate among the pairs that get a weight
Z_HYSTERESIS = 1.0  # a weight stays at a z-score so much below the threshold for entry
MAX_NEW_PER_ROW = 3  # in one pass; further pairs may only be correlated with these
MIN_Z_OF_MEANS = np.array([2.0, 0.0, 3.0])  # to keep POOL, NEAR and OWN as random effects
MIN_Z_OF_MEANS_UNDIRECTED = np.array([2.0, 0.0, 1.0])  # only own weights then explain clustering
MIN_RANDOM_EFFECT_SD = 0.02  # between rows, in units of a weight
TIED_PRECISION = 1e10  # so high that all rows get the same weight
MIN_NU_RATIO = 0.2  # the new `nu` over the old, in one step


def entry_threshold(z: np.ndarray) -> float:
    """The Benjamini-Hochberg threshold on z. If no z passes, that for the largest one."""
    z = -np.sort(-z)
    thresholds = -special.ndtri(ENTRY_FDR / 2 * np.arange(1, len(z) + 2) / (len(z) + 1))
    return max(thresholds[np.flatnonzero(z > thresholds[:-1]).max(initial=0)], MIN_Z_TO_ENTER)


def precisions(equations: Equations) -> np.ndarray:
    """The random effects' precisions, by the method of DerSimonian and Laird (1986)."""
    precision, exists = np.zeros(NU), equations.exists
    precision[NEAR] = TIED_PRECISION
    tests = equations.test_terms(equations.solve(exists, equations.start, precision))
    for term in (POOL, OWN):
        rows = exists[:, term]
        estimates, weights = tests.estimates[rows, term], tests.errors[rows, term] ** -2
        if len(estimates) > 2:
            deviations = estimates - np.average(estimates, weights=weights)
            excess = weights @ deviations**2 - (len(weights) - 1)
            between = excess / (weights.sum() - weights @ weights / weights.sum() + 1e-100)
            precision[term] = 1 / max(between, MIN_RANDOM_EFFECT_SD**2)
    return precision


def eliminate(
    equations: Equations, thresholds: np.ndarray, may_be_random: np.ndarray, sandwich: bool
) -> Solved:
    """Backward elimination. A random effect whose mean is not significant is tested row by row.

    Arguments:
        thresholds: `(M, terms)`: the z-score that each weight needs to stay.
        may_be_random: Which of POOL, NEAR and OWN may be random effects.
        sandwich: Whether z-scores use the sandwich's standard errors, or only the model's.
    """
    start, precision = equations.start, precisions(equations) * may_be_random
    active, held, terms = equations.exists.copy(), np.zeros(start.shape), np.arange(start.shape[1])
    held[:, NU], means = MIN_NU_RATIO * start[:, NU], None
    is_weight = (terms < NU) | (terms >= NU + equations.sums.base)
    directed = equations.sums.problem.scale.directed
    min_z = MIN_Z_OF_MEANS if directed else MIN_Z_OF_MEANS_UNDIRECTED
    while True:
        solved = equations.solve(active, held, precision, means)
        tests, is_random = equations.test_terms(solved), solved.precision > 0
        z = tests.z if sandwich else tests.estimates / tests.model_errors
        margin = np.where(active & is_weight & ~is_random, z - thresholds, np.inf)
        weak = (precision > 0) & (solved.means <= min_z * solved.mean_errors)
        if (margin < 0).any():
            active &= (margin >= 0) | (margin > margin.min(1, keepdims=True))
        elif weak.any() and means is None:
            active[:, NEAR] &= ~weak[NEAR]
            precision *= ~weak
        elif (below := active & (solved.values < held) & (is_weight | (terms == NU))).any():
            active, means = active & ~below, solved.means
        else:
            return solved


def one_way_pairs(sums: Sums) -> np.ndarray:
    """From a pass with no edges: the pairs whose lagged covariance exceeds the reverse pair's."""
    equations = Equations(sums)
    exposure, cross = equations.jacobian[:, NU, NU, None, None], equations.cross_jacobian
    of_baseline = cross[:, NU, : sums.size, None] * equations.by_block[:, NU, None]
    covariances = (equations.scores[:, : sums.size] - of_baseline / exposure) / exposure
    asymmetry = covariances - covariances.swapaxes(0, 1)
    return asymmetry.sum(2) > MIN_Z_TO_ENTER * sandwich_error(asymmetry)


def candidates(equations: Equations, solved: Solved) -> tuple[np.ndarray, float]:
    """The most significant links that have no weight yet, and the threshold that they passed."""
    problem, tests = equations.sums.problem, equations.test_pairs(solved)
    z = tests.estimates / tests.model_errors
    threshold = problem.options.strictness * entry_threshold(z[problem.single])
    z[~problem.single | equations.sums.model.listed | np.eye(len(z), dtype=bool)] = -np.inf
    return (z > threshold) & (z >= np.sort(z)[:, -MAX_NEW_PER_ROW:][:, :1]), threshold
