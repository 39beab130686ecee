"""Unbiased softplus with two derivatives, over one row's patterns: by subsets or by waves.

`base` is `(N, C)`, `bits` is `(N, k)` and holds the recorded inputs, and `tie` is the `(k, K-C)`
matrix from feature weights to input weights, or None if they are the same.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.polynomial import Polynomial
from scipy import linalg, sparse, special

from .checks import Degree
from .softplus import fourier_rule, taylor_coefficients, taylor_rule

CELLS_AT_ONCE = 2**18


@dataclass
class Estimate:
    """A sum over steps with its derivatives, and on request the terms of each pattern.

    `scores` are the terms of the gradient, and `curvatures` those of the Hessian's first row.
    """

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    scores: np.ndarray = field(default_factory=lambda: np.empty(0))
    curvatures: np.ndarray = field(default_factory=lambda: np.empty(0))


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
        features, self.weights = (
            features[self.parents],
            np.exp(uncertain @ -np.log(p))[self.parents],
        )
        # Bit r of a subset's number says whether its pattern's r-th event is left out.
        for rank in range(sizes.max()):
            subsets = np.flatnonzero(number & 1 << rank)
            left_out = events[first_event[subsets] + rank]
            features[subsets] -= tie[left_out]
            self.weights[subsets] *= p[left_out] - 1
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


class WaveKernel:
    """For patterns with too many subsets: softplus as a sum of exponentials, which factor."""

    def __init__(
        self,
        base: np.ndarray,
        bits: np.ndarray,
        counts: np.ndarray,
        p: np.ndarray,
        tie: np.ndarray | None,
        q: Degree,
    ) -> None:
        self.base, self.bits, self.counts, self.p, self.q = base, bits, counts, p, q
        self.tie = linalg.block_diag(np.eye(base.shape[1]), np.eye(len(p)) if tie is None else tie)

        patterns, inputs = np.nonzero(bits)
        gaps = range(1, int(bits.sum(1).max()))
        firsts = [np.flatnonzero(patterns[:-gap] == patterns[gap:]) for gap in gaps]
        first = np.concatenate(firsts)
        second = np.concatenate([each + gap for each, gap in zip(firsts, gaps, strict=True)])
        codes, pair = np.unique(inputs[first] * len(p) + inputs[second], return_inverse=True)
        self.left, self.right = np.divmod(codes, len(p))
        entries = counts[patterns[first]], (pair, patterns[first])
        self.pairs = sparse.csc_array(entries, shape=(len(codes), len(bits)))

    def _rule(
        self, a: np.ndarray, offset: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """`s, c, constant, slope` with `softplus(y) = constant + slope y + Re sum(c exp(sy))`."""
        reach = (abs(offset) + self.bits @ (abs(a) / self.p)).max()
        if self.q != "exact":
            return (*taylor_rule(self.q, reach), 0.0, 0.0)
        spread = (self.bits @ (a**2 * (1 - self.p) / self.p**2)).max()
        actives = (self.bits @ (a != 0).astype(float)).max()
        w, c, _ = fourier_rule(reach, spread, actives, self.p.min(), 1e-11)
        return 1j * w, -c, math.log(2) + c.sum(), 0.5

    def estimate(self, theta: np.ndarray, detail: bool) -> Estimate:
        C, k = self.base.shape[1], len(self.p)
        a, offset = (self.tie @ theta)[C:], self.base @ theta[:C]
        s, c, constant, slope = self._rule(a, offset)
        growth = np.exp(a[:, None] * s) / self.p[:, None]
        factor = growth + (1 - 1 / self.p[:, None])
        ratio = growth / factor

        # Each column turns a pattern's waves into one number: the value, then for the intercept
        # and each input, the first derivative and the second.
        along = np.r_[np.ones((1, len(s))), ratio]
        readout = np.r_[c[None], along * c * s, along * c * s**2].T
        readout = torch.from_numpy(np.r_[readout.real, -readout.imag])
        exponents = np.r_[s[None], np.log(factor)]
        exponents = torch.from_numpy(np.c_[exponents.real, exponents.imag])

        terms, pairs = np.empty((len(offset), 2 * k + 3)), np.zeros((len(self.left), 2 * len(s)))
        length = max(CELLS_AT_ONCE // len(s), 1)
        for chunk in (slice(start, start + length) for start in range(0, len(offset), length)):
            logs = torch.from_numpy(np.c_[offset[chunk], self.bits[chunk]]) @ exponents
            size, phase = logs[:, : len(s)].exp(), logs[:, len(s) :]
            waves = torch.cat([size * phase.cos(), size * phase.sin()], dim=1)
            terms[chunk] = (waves @ readout).numpy()
            pairs += self.pairs[:, chunk] @ waves.numpy()

        mean = self.bits / self.p
        values = terms[:, 0] + constant + slope * (offset + mean @ a)
        first, second = terms[:, 1 : k + 2], terms[:, k + 2 :]
        scores = np.c_[(first[:, :1] + slope) * self.base, first[:, 1:] * self.bits + slope * mean]
        curvatures = np.c_[second[:, :1] * self.base, second[:, 1:] * self.bits]

        together = (pairs[:, : len(s)] + 1j * pairs[:, len(s) :]) * ratio[self.left]
        upper = np.zeros((k, k))
        upper[self.left, self.right] = np.einsum(
            "ef,ef->e", together, (ratio * c * s**2)[self.right]
        ).real
        top = (self.base.T * self.counts) @ curvatures
        inner = upper + upper.T + np.diag(top[0, C:])
        hessian = np.r_[top, np.c_[top[:, C:].T, inner]]

        gradient = self.counts @ scores @ self.tie
        result = Estimate(self.counts @ values, gradient, self.tie.T @ hessian @ self.tie)
        if detail:
            result.scores, result.curvatures = scores @ self.tie, curvatures @ self.tie
        return result
