"""The sum over waves, with derivatives for the solver. Arguments are those in `kernel`."""

import math

import numpy as np
import torch
from scipy import linalg, sparse

from ..checks import Degree
from .kernel import Estimate
from .softplus import fourier_rule, subset_weights, taylor_rule

CELLS_AT_ONCE = 2**18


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
        kept, dropped = subset_weights(self.p[:, None])
        growth = kept * np.exp(a[:, None] * s)
        factor = growth + dropped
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
