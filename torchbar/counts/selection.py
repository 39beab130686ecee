"""Which terms a row keeps, and which pairs the next pass should try."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .equations import Equations, Solved, Tests, scatter
from .model import LEAST_BAR
from .sums import NEAR, NU, OWN, POOL, Sums

ADMITTED = 0.2  # the false discovery rate of the pairs that get a weight
LENIENCY = 1.0  # so many fewer standard errors keep a weight than get one
MOST_NEW = 3  # in a row at once: the rest may be their echoes
SURE = np.array([2.0, 0.0, 3.0])  # standard errors, for the mean of each of the first terms
SURE_IF_UNDIRECTED = np.array([2.0, 0.0, 1.0])  # since nothing else then explains the clusters
LEAST_SPREAD = 0.02  # of random effects
TIED = 1e10  # a precision at which the rows' weights are one
LEAST_KEPT = 0.2  # of `nu`, in one step


def bar_for(z: np.ndarray) -> float:
    """The least z that passes the Benjamini-Hochberg procedure, or would as the first."""
    z = -np.sort(-z)
    bars = -special.ndtri(ADMITTED / 2 * np.arange(1, len(z) + 2) / (len(z) + 1))
    return max(bars[np.flatnonzero(z > bars[:-1]).max(initial=0)], LEAST_BAR)


def precisions(equations: Equations) -> np.ndarray:
    """Of the random effects, by the moments of DerSimonian and Laird (1986)."""
    precision, exists = np.zeros(NU), equations.exists
    precision[NEAR] = TIED
    tests = equations.test_terms(equations.solve(exists, equations.start, precision))
    for term in (POOL, OWN):
        rows = exists[:, term]
        estimates, weights = tests.estimates[rows, term], tests.errors[rows, term] ** -2
        if len(estimates) > 2:
            deviations = estimates - np.average(estimates, weights=weights)
            excess = weights @ deviations**2 - (len(weights) - 1)
            between = excess / (weights.sum() - weights @ weights / weights.sum() + 1e-300)
            precision[term] = 1 / max(between, LEAST_SPREAD**2)
    return precision


def eliminate(
    equations: Equations,
    bars: np.ndarray,
    errors: Callable[[Tests], np.ndarray],
    common: np.ndarray,
) -> Solved:
    """Backward elimination. A random effect stays whole if its mean stands out, else row by row.

    Arguments:
        bars: `(M, terms)`: the standard errors that a weight needs.
        errors: Which errors those are.
        common: Which of the first terms may be random effects.
    """
    start, precision = equations.start, precisions(equations) * common
    active, held, terms = equations.exists.copy(), np.zeros(start.shape), np.arange(start.shape[1])
    held[:, NU], means = LEAST_KEPT * start[:, NU], None
    is_weight = (terms < NU) | (terms >= NU + equations.sums.base)
    sure = SURE if equations.sums.problem.scale.directed else SURE_IF_UNDIRECTED
    while True:
        solved = equations.solve(active, held, precision, means)
        tests, leans = equations.test_terms(solved), solved.precision > 0
        short = np.where(
            active & is_weight & ~leans, tests.estimates / errors(tests) - bars, np.inf
        )
        unsure = (precision > 0) & (solved.means <= sure * solved.mean_errors)
        if (short < 0).any():
            active &= (short >= 0) | (short > short.min(1, keepdims=True))
        elif unsure.any() and means is None:
            active[:, NEAR] &= ~unsure[NEAR]
            precision *= ~unsure
        elif (below := active & (solved.values < held) & (is_weight | (terms == NU))).any():
            active, means = active & ~below, solved.means
        else:
            return solved


def one_way_pairs(sums: Sums) -> np.ndarray:
    """From a pass with no edges: where the target follows the source more than the reverse."""
    equations = Equations(sums)
    exposure = equations.slopes[:, NU, NU, None, None]
    of_baseline = equations.across[:, NU, : sums.size, None] * equations.by_block[:, NU, None]
    covariances = (equations.scores[:, : sums.size] - of_baseline / exposure) / exposure
    leads = covariances - covariances.swapaxes(0, 1)
    return leads.sum(2) > LEAST_BAR * scatter(leads)


def candidates(equations: Equations, solved: Solved) -> tuple[np.ndarray, float]:
    """The pairs with no weight that stand out most, and the bar that they passed."""
    problem, tests = equations.sums.problem, equations.test_pairs(solved)
    z = tests.estimates / tests.least_errors
    bar = problem.options.strictness * bar_for(z[problem.single])
    z[~problem.single | equations.sums.model.listed | np.eye(len(z), dtype=bool)] = -np.inf
    return (z > bar) & (z >= np.sort(z)[:, -MOST_NEW:][:, :1]), bar
