"""Random walks as priors on a course over time: penalised smoothing, and its marginal likelihood.

Arrays are `(series, knots)`. The data enter as a normal log-likelihood, `targets x - weights x²/2`.
Every matrix is banded, so the cost is linear (Rue and Held 2005, chapter 3).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..support.compiled import compiled

DIFFERENCES = {1: np.array([-1.0, 1.0]), 2: np.array([1.0, -2.0, 1.0])}
TAIL_DEGREES, TAIL_UPDATES = 2.0, 12  # of Student's t for the steps; rounds of fitting their sizes


@dataclass(frozen=True)
class Walk:
    """A normal prior whose differences of some `order` are independent.

    Attributes:
        stiffness: The precision of those differences: a number, or one for each.
        pull: The precision with which each knot is drawn to 0.
        penalty: What the marginal likelihood loses by fitting a `stiffness` for each difference.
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

    def with_heavy_tails(self) -> "Posterior":
        """For steps from Student's t, by variational Bayes: a gamma factor on each one's precision.

        That lets one series be flat for long and then jump.
        """
        found, signs, a = self, DIFFERENCES[self.prior.order], TAIL_DEGREES / 2
        count, scale = self.weights.shape[1] - self.prior.order, np.median(self.prior.stiffness)
        for _ in range(TAIL_UPDATES):
            squares = np.diff(found.mean[0], self.prior.order) ** 2
            for i, j in zip(*np.triu_indices(len(signs)), strict=True):
                covariances = found.covariances[j - i, 0, i : i + count]
                squares += (2 - (i == j)) * signs[i] * signs[j] * covariances
            for _ in range(3):
                factors = (a + 0.5) / (a + scale * squares.clip(1e-14) / 2)
                scale /= np.mean(factors * scale * squares.clip(1e-14)) ** 2
            penalty = a * (factors - 1 - np.log(factors)).sum()
            prior = replace(self.prior, stiffness=min(scale, 1e9) * factors, penalty=penalty)
            found = Posterior(prior, self.weights, self.targets)
        return found


def best_of(priors: list[Walk], weights: np.ndarray, targets: np.ndarray) -> Posterior:
    return max((Posterior(each, weights, targets) for each in priors), key=lambda x: x.evidence)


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
