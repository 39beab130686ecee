"""Random walks as priors on a course over time: penalised smoothing, and its marginal likelihood.

Arrays are `(series, knots)`. The data enter as a normal log-likelihood, `targets x - weights x²/2`.
Every matrix is banded, so the cost is linear (Rue and Held 2005, chapter 3).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..support.compiled import compiled

DIFFERENCES = {1: np.array([-1.0, 1.0]), 2: np.array([1.0, -2.0, 1.0])}
STEP_SDS = {1: np.geomspace(1e-3, 1, 10), 2: np.geomspace(1e-4, 0.3, 11)}  # by the walk's order
JUMP_SD, MAX_JUMPS, PATIENCE = 0.5, 24, 3  # the search ends after so many jumps that do not help


@dataclass(frozen=True)
class Walk:
    """A normal prior whose differences of some `order` are independent.

    Attributes:
        stiffness: The precision of those differences: a number, or one for each.
        pull: The precision with which each knot is drawn to 0.
        penalty: The negative log prior probability of the places of its jumps.
    """

    order: int
    stiffness: np.ndarray | float
    pull: float
    penalty: float = 0.0

    def bands(self, knots: int) -> np.ndarray:
        """The precision's diagonal and the two below it."""
        bands, signs, count = np.zeros((3, knots)), DIFFERENCES[self.order], knots - self.order
        bands[0] = self.pull
        for i, j in zip(*np.triu_indices(len(signs)), strict=True):
            bands[j - i, i : i + count] += signs[i] * signs[j] * self.stiffness
        return bands

    def energy(self, course: np.ndarray) -> float:
        """Its negative log density, but for a constant."""
        squares = self.stiffness * np.diff(course, self.order) ** 2
        return float(squares.sum() + self.pull * np.square(course).sum()) / 2


class Posterior:
    """Of independent series that have the same prior."""

    def __init__(self, prior: Walk, weights: np.ndarray, targets: np.ndarray) -> None:
        self.prior, self.weights, self.targets = prior, weights, targets
        bands = prior.bands(weights.shape[1])
        joined = np.tile(bands, len(weights))
        joined[0] += weights.ravel()
        self.factor, own = (linalg.cholesky_banded(x, False, True, False) for x in (joined, bands))
        self.mean = self.solve(targets.ravel()).reshape(weights.shape)
        # Occam's factor: the log of the posterior's volume over the prior's.
        self.occam = len(weights) * np.log(own[0]).sum() - np.log(self.factor[0]).sum()
        self.occam -= prior.penalty
        self.evidence = np.vdot(self.mean, targets) / 2 + self.occam

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        return linalg.cho_solve_banded((self.factor, True), right_side, check_finite=False)

    @cached_property
    def covariances(self) -> np.ndarray:
        """`(3, series, knots)`: of each knot with itself and with the next two."""
        return _inverse_bands(self.factor).reshape(3, *self.weights.shape)

    def likeliest_jump(self) -> int:
        """The step of a walk of first order at which one more jump has the largest Bayes factor.

        Widening one difference's prior changes the precision by rank one (Sherman and Morrison).
        """
        (variance, beside, _), old = self.covariances[:, 0], self.prior.stiffness
        mean, variance = np.diff(self.mean[0]), variance[1:] + variance[:-1] - 2 * beside[:-1]
        new = 1 / (1 / old + JUMP_SD**2)
        left = (1 + (new - old) * variance).clip(new / old)
        return int(np.argmax(np.log(new / old / left) - (new - old) * mean**2 / left))


def best_of(priors: list[Walk], weights: np.ndarray, targets: np.ndarray) -> Posterior:
    return max((Posterior(each, weights, targets) for each in priors), key=lambda x: x.evidence)


def smooth(weights: np.ndarray, targets: np.ndarray, pull: float, thorough: bool) -> Posterior:
    """One series, with the likeliest size of step.

    A `thorough` search also tries second order, and adds jumps by forward selection.
    """
    jumps = np.zeros(max(weights.shape[1] - 1, 1))

    def fitted(order: int) -> Posterior:
        added = JUMP_SD**2 * np.convolve(jumps, np.ones(order), "valid")
        penalty = jumps.sum() * np.log(len(jumps))
        priors = [Walk(order, 1 / (sd**2 + added), pull, penalty) for sd in STEP_SDS[order]]
        return best_of(priors, weights, targets)

    best = latest = fitted(1)
    failures = 0
    while thorough and failures < PATIENCE and jumps.sum() < min(len(jumps) - 1, MAX_JUMPS):
        found = max(latest, fitted(2), key=lambda each: each.evidence)
        best, failures = (found, 0) if found.evidence >= best.evidence else (best, failures + 1)
        jumps[latest.likeliest_jump()] += 1
        latest = fitted(1)
    return best


@compiled
def _inverse_bands(factor: np.ndarray) -> np.ndarray:
    """From a banded Cholesky factor, by the recursion of Takahashi, Fagan and Chen (1973)."""
    size = factor.shape[1]
    inverse = np.zeros((3, size + 2))
    for k in range(size - 1, -1, -1):
        one, two = factor[1, k] / factor[0, k], factor[2, k] / factor[0, k]
        inverse[1, k] = -one * inverse[0, k + 1] - two * inverse[1, k + 1]
        inverse[2, k] = -one * inverse[1, k + 1] - two * inverse[0, k + 2]
        inverse[0, k] = 1 / factor[0, k] ** 2 - one * inverse[1, k] - two * inverse[2, k]
    return inverse[:, :size].copy()
