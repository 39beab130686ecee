"""The edges of a finished fit of counts, and their tests. See "Tests" in docs/counts-method.md."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .delay_update import delay_error
from .equations import Equations, Solved, WaldTests
from .problem import CountProblem
from .selection import eliminate, entry_threshold

# The relative error of all weights from misspecification, which the sandwich cannot show.
MISFIT_WITH_BACKGROUND, MISFIT_WITHOUT = 0.08, 0.02
# At high counts a background's misfit falls on a few pairs, which gives the null a heavy tail.
TAIL_POWER, HIGH_COUNT = 2.0, 10.0
OVERSTATED = 0.4  # a likelihood factor, since the other weights are held and not fitted again
SIBLING_RELATIVE_SD = 0.5  # of a pair's sibling confounding about its predicted value
MAX_Z_BETWEEN_DIRECTIONS = 3.0  # up to this, a pair's two directions show the same confounding
SIBLING_ERROR_FLOOR = 0.05  # pairs whose multiple is more precise get about equal weight


@dataclass(frozen=True)
class Inference:
    solved: Solved  # the final weights
    tests: WaldTests  # of every pair
    z: np.ndarray  # for their p-values
    common_error: float  # the standard error of a factor on all the weights
    error_inflation: float  # the factor by which the empirical null inflated the standard errors


def run_tests(equations: Equations, likelihood_factors: np.ndarray) -> Inference:
    """Keep the weights that are significant by the sandwich, and test every pair given those.

    The factors turn Wald tests into likelihood-ratio tests, which need far fewer rare events.
    """
    sums, had, threshold = equations.sums, equations.start > 0, 0.0
    problem, by_term = sums.problem, np.ones(had.shape)
    likelihood_factors = np.where(problem.single, likelihood_factors - OVERSTATED, 1).clip(1)
    by_term[equations.listed] = likelihood_factors[sums.pairs]
    for _ in range(2):
        thresholds = np.where(had, threshold / by_term, np.inf)
        solved = eliminate(equations, thresholds, sums.model.leans, sandwich=True)
        tests = equations.test_pairs(solved)
        threshold = problem.options.strictness * entry_threshold(
            (tests.z * likelihood_factors)[problem.single]
        )

    A, single = equations.weights(solved.values), problem.single
    bias = single * _sibling_bias(tests, A, problem)
    estimates, errors = tests.estimates - bias, np.hypot(tests.errors, SIBLING_RELATIVE_SD * bias)
    z, links = tests.estimates / errors, single & ~np.eye(sums.size, dtype=bool)
    moves = sums.model.background or sums.model.transmission is not None
    two_way = _two_way_null_sd(z, links) if moves else 0
    error_inflation = max(_null_sd(z[links]), two_way)
    misfit = MISFIT_WITH_BACKGROUND if moves else MISFIT_WITHOUT
    common = np.hypot(delay_error(sums), misfit * error_inflation**2)
    high = np.mean(problem.log.rate / (problem.log.rate + HIGH_COUNT)) * sums.model.centred
    error_inflation **= 1 + TAIL_POWER * high
    scores = estimates / np.hypot(tests.errors / likelihood_factors, SIBLING_RELATIVE_SD * bias)
    tests = WaldTests(estimates, errors * error_inflation, tests.model_errors)
    scores = np.where(A > 0, scores / error_inflation, tests.z)
    return Inference(solved, tests, scores, common, error_inflation)


def _null_sd(z: np.ndarray) -> float:
    """The empirical null's SD (Efron 2004), from the negative z-scores: no weight is negative."""
    below = z[z < 0].clip(-10)
    return max(below @ below / (len(below) + 2 * (2 * len(below)) ** 0.5 + 1), 1) ** 0.5


def _two_way_null_sd(z: np.ndarray, links: np.ndarray) -> float:
    """The null's SD from each pair's smaller |z|. Confounding raises both, most edges only one."""
    if not len(lesser := np.minimum(abs(z), abs(z.T))[np.triu(links & links.T)]):
        return 0.0
    # Two standard normals both lie beyond their quartiles a quarter of the time.
    spread = np.quantile(lesser, 0.75) / special.ndtri(0.75)
    return float(spread / (1 + 1.5 / len(lesser) ** 0.5))  # less about its standard error


def _sibling_bias(tests: WaldTests, A: np.ndarray, problem: CountProblem) -> np.ndarray:
    """The confounding of two children by a parent whose events vary in their number of offspring.

    It is a multiple of `sum over k of A[m, k] A[j, k] rate[k] / rate[j]`. Unlike most edges it
    shows in both directions, so a weighted median over the pairs estimates the multiple. Where a
    pair's directions differ significantly, the larger is left out.
    """
    off_diagonal, rate, pairs = A - np.diag(A.diagonal()), problem.log.rate, problem.single
    siblings = off_diagonal * rate @ off_diagonal.T / rate.clip(1e-100)
    multiples, errors = np.array([tests.estimates, tests.errors]) / siblings.clip(1e-12)
    agree = abs(multiples - multiples.T) < MAX_Z_BETWEEN_DIRECTIONS * np.hypot(errors, errors.T)
    used = pairs & pairs.T & (agree | (multiples < multiples.T)) & ~np.eye(len(A), dtype=bool)
    # A pseudo-observation shrinks the median towards 0.
    multiples = np.r_[0, multiples[used]]
    weights = 1 / (np.r_[1, errors[used]] ** 2 + SIBLING_ERROR_FLOOR**2)
    return siblings * max(np.quantile(multiples, 0.5, weights=weights, method="inverted_cdf"), 0)
