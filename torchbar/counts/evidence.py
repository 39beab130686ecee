"""The edges of a finished fit of counts, and their tests. See "Tests" in docs/counts-method.md."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..networks.uncertainty import CountUncertainty
from .delay_update import total_error
from .equations import Equations, Solved, Tests
from .problem import CountProblem
from .selection import bar_for, eliminate

# Errors that blocks of time do not show, as a share of a weight: with a background, and with none.
MISFIT, LEAST_MISFIT = 0.08, 0.02
UNEVEN = 0.5  # how far a pair's sibling part may stray from the usual one, as a share
AGREE = 3.0  # standard errors between a pair's two sides
ALIKE = 0.05  # pairs whose sibling part is known better than this count alike


@dataclass(frozen=True)
class Findings:
    """The final weights, and a test for every pair.

    Attributes:
        common_error: The standard error of a factor on all the weights.
        widening: How much wider the noise is than the errors said.
    """

    solved: Solved
    tests: Tests
    common_error: float
    widening: float

    def uncertainty(self, problem: CountProblem) -> CountUncertainty:
        tests, mapped = self.tests, problem.neighbours > 0
        return CountUncertainty.of(
            tests.estimates, tests.errors, problem.allowed, self.common_error, mapped
        )


def conclude(equations: Equations) -> Findings:
    """Keep the weights that stand out by the sandwich, and test every pair given those."""
    sums, had, bar = equations.sums, equations.start > 0, 0.0
    problem = sums.problem
    for _ in range(2):
        solved = eliminate(
            equations, np.where(had, bar, np.inf), lambda tests: tests.errors, sums.model.leans
        )
        tests = equations.test_pairs(solved)
        bar = problem.options.strictness * bar_for((tests.estimates / tests.errors)[problem.single])

    A, single = equations.weights(solved.values), problem.single
    shared = single * _siblings(tests, A, problem.log.rate, single)
    estimates, errors = tests.estimates - shared, np.hypot(tests.errors, UNEVEN * shared)
    z, links = tests.estimates / errors, single & ~np.eye(sums.size, dtype=bool)
    widening = max(_widening(z[links]), _two_way_spread(z, links) if sums.model.background else 0)
    misfit = (MISFIT if sums.model.background else LEAST_MISFIT) * widening**2
    common = np.hypot(total_error(sums), misfit)
    tests = Tests(estimates, errors * widening, tests.least_errors)
    return Findings(solved, tests, common, widening)


def _widening(z: np.ndarray) -> float:
    """No weight is negative, so negative estimates show how wide the noise is (Efron 2004)."""
    below = z[z < 0].clip(-10)
    return max(below @ below / (len(below) + 2 * (2 * len(below)) ** 0.5 + 1), 1) ** 0.5


def _two_way_spread(z: np.ndarray, links: np.ndarray) -> float:
    """Shared input that is left widens both sides of a pair, and most edges only the one."""
    if not len(lesser := np.minimum(abs(z), abs(z.T))[np.triu(links & links.T)]):
        return 0.0
    # Two standard normals both lie beyond their quartiles a quarter of the time.
    spread = np.quantile(lesser, 0.75) / special.ndtri(0.75)
    return float(spread / (1 + 1.5 / len(lesser) ** 0.5))  # less about its standard error


def _siblings(tests: Tests, A: np.ndarray, rate: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """What pairs show because some events of a common parent have more children than others.

    That is a multiple of `sum over k of A[m, k] A[j, k] rate[k] / rate[j]`. It shows both ways
    round, as few edges do, so the pairs' median gives the multiple. Where two sides differ, the
    larger is left out.
    """
    across = A - np.diag(A.diagonal())
    siblings = across * rate @ across.T / rate.clip(1e-100)
    multiples, errors = np.array([tests.estimates, tests.errors]) / siblings.clip(1e-12)
    alike = abs(multiples - multiples.T) < AGREE * np.hypot(errors, errors.T)
    used = pairs & pairs.T & (alike | (multiples < multiples.T)) & ~np.eye(len(A), dtype=bool)
    # One more, of 0, decides where the pairs say little.
    multiples, weights = np.r_[0, multiples[used]], 1 / (np.r_[1, errors[used]] ** 2 + ALIKE**2)
    return siblings * max(np.quantile(multiples, 0.5, weights=weights, method="inverted_cdf"), 0)
