"""The sum over subsets, with derivatives for the solver. Arguments are those in `kernel`."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from ..checks import Degree
from .kernel import Estimate
from .softplus import subset_weights, taylor_coefficients


class SubsetKernel:
    """A logistic regression with signed counts, on the subsets of each pattern's events."""

    def __init__(
        self,
        base: np.ndarray,
        bits: np.ndarray,
        counts: np.ndarray,
        p: np.ndarray,
        tie: np.ndarray | None,
        q: Degree,
    ) -> None:
        self.polynomial = None if q == "exact" else Polynomial(taylor_coefficients(q))
        self.size, self.parents, self.weights = len(bits), np.arange(len(bits)), np.ones(len(bits))
        features = bits if tie is None else bits @ tie
        if (p < 1).any():
            features = self._expand(
                features, bits * (p < 1), p, np.eye(len(p)) if tie is None else tie
            )
        self.x = np.concatenate([base[self.parents], features], axis=1)
        self.counts = counts[self.parents] * self.weights

    def _expand(
        self, features: np.ndarray, uncertain: np.ndarray, p: np.ndarray, tie: np.ndarray
    ) -> np.ndarray:
        events, sizes = uncertain.nonzero()[1], np.count_nonzero(uncertain, axis=1)
        self.parents = np.repeat(self.parents, 1 << sizes)
        number = np.arange(len(self.parents)) - np.searchsorted(self.parents, self.parents)
        first_event = (sizes.cumsum() - sizes)[self.parents]
        kept, dropped = subset_weights(p)
        features = features[self.parents]
        self.weights = np.exp(uncertain @ np.log(kept))[self.parents]
        # Bit r of a subset's number says whether its pattern's r-th event is left out.
        for rank in range(sizes.max()):
            subsets = np.flatnonzero(number & 1 << rank)
            left_out = events[first_event[subsets] + rank]
            features[subsets] -= tie[left_out]
            self.weights[subsets] *= (dropped / kept)[left_out]
        return features

    def estimate(self, theta: np.ndarray, detail: bool) -> Estimate:
        y = self.x @ theta
        if self.polynomial is None:
            value, slope = np.logaddexp(0, y), special.expit(y)
            bend = slope * (1 - slope)
        else:
            value, slope, bend = (self.polynomial.deriv(order)(y) for order in range(3))
        result = Estimate(
            self.counts @ value,
            (self.counts * slope) @ self.x,
            (self.x.T * (self.counts * bend)) @ self.x,
        )
        if detail:
            terms = (self.weights * np.array([slope, bend]))[:, :, None] * self.x
            firsts = np.searchsorted(self.parents, np.arange(self.size))
            result.scores, result.curvatures = np.add.reduceat(terms, firsts, axis=1)
        return result
