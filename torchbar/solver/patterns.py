"""One row's loss and its derivatives, from counts of the patterns that its inputs take.

A sparse row sees few distinct patterns however long the data is, so this is how a fit evaluates
`UnbiasedMissingLoss`. The tests hold the two equal.
"""

import numpy as np

from ..loss.kernel import Estimate
from ..loss.subsets_kernel import SubsetKernel
from ..loss.waves_kernel import WaveKernel
from .transitions import Transitions, Weighting

MOST_SUBSET_EVENTS = 6
EXACT_CODE_BITS = 31


class PatternTable:
    """The distinct combinations of covariates, chosen inputs and target in some transitions.

    Pattern 0 is the quiet one, which stands for every step that `steps` does not list.

    Attributes:
        steps: Ascending positions among the stored steps: all of them, if the data is dense.
        index: The pattern of each of those.
        counts: How many steps have each pattern.
        observed: The unbiased estimate of each pattern's target.
        mean: The unbiased estimate of each pattern's base and features, `(patterns, K)`.
    """

    def __init__(self, data: Transitions, target: int, features: np.ndarray) -> None:
        design = data.design
        self.target, self.features = target, features.copy()
        inputs, tie = design.inputs_of(features)
        base, bits = self._count(data, inputs)
        fired, bits = bits[:, 0], bits[:, 1:]

        p = design.input_p[inputs]
        self.observed = fired / design.p[target]
        self.mean = np.concatenate([base, bits / p if tie is None else bits / p @ tie], axis=1)
        self._matched = (self.counts * self.observed) @ self.mean

        crowded = bits @ (p < 1).astype(float) > MOST_SUBSET_EVENTS
        self._kernels = [
            (chosen, kind(base[chosen], bits[chosen], self.counts[chosen], p, tie, design.q))
            for chosen, kind in ((~crowded, SubsetKernel), (crowded, WaveKernel))
            if chosen.any()
        ]

    def _count(self, data: Transitions, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Group the steps. Returns the base of each pattern, and its target and input bits."""
        width, varying = 1 + len(inputs), data.design.num_base > 1
        exact = width <= EXACT_CODE_BITS
        # Beyond that, sums of random 64-bit keys tell patterns apart, all but certainly.
        keys = 1 << np.arange(width + 1) if exact else _random_keys(width + 1)
        small = exact and width < 16 and not varying
        codes = data.encode(self.target, inputs, keys[:-1].astype(np.int16 if small else np.int64))
        if varying:
            codes += (data.base_groups + 1) * keys[-1]
        self.steps = data.every_step if data.is_dense else np.flatnonzero(codes != 0)
        codes = codes if data.is_dense else codes[self.steps]

        # A leading code of zero gives the quiet pattern first place, even if no step has it.
        codes = np.concatenate([[0], codes], dtype=np.int64)
        if exact and codes.max() < 4 * len(codes):
            counts = np.bincount(codes)
            distinct = np.flatnonzero(counts)
            self.index, counts = (np.cumsum(counts > 0) - 1).take(codes[1:]), counts[distinct]
        else:
            distinct, index, counts = np.unique(
                codes.view(np.uint64), return_inverse=True, return_counts=True
            )
            distinct, self.index = distinct.view(np.int64), index[1:]
        self.counts = counts.astype(float)
        self.counts[0] += len(data) - len(codes)

        examples = np.zeros(len(counts), np.int64)
        if varying or not exact:
            examples[self.index] = self.steps
        if exact:
            return data.base[examples], (distinct[:, None] >> np.arange(width) & 1).astype(float)
        bits = np.c_[
            data.targets[:, [self.target]].toarray()[examples],
            data.inputs[examples][:, inputs].toarray(),
        ]
        return data.base[examples], bits * (distinct != 0)[:, None].astype(float)

    def weighting(self, weights: np.ndarray) -> Weighting:
        return Weighting(self.steps, self.index, weights)

    def estimate(self, theta: np.ndarray, detail: bool) -> Estimate:
        """The summed loss and its derivatives. `detail` adds the terms of each pattern."""
        parts = [kernel.estimate(theta, detail) for _, kernel in self._kernels]
        total = parts[0]
        for part in parts[1:]:
            total.value += part.value
            total.gradient += part.gradient
            total.hessian += part.hessian
        if detail and len(parts) > 1:
            terms = np.empty((2, *self.mean.shape))
            for (chosen, _), part in zip(self._kernels, parts, strict=True):
                terms[:, chosen] = part.scores, part.curvatures
            total.scores, total.curvatures = terms
        total.value -= self._matched @ theta
        total.gradient -= self._matched
        if detail:
            total.scores -= self.observed[:, None] * self.mean
        return total


def table_of(data: Transitions, key: int, target: int, features: np.ndarray) -> PatternTable:
    """The patterns of a row's features, kept under `key` until the row asks for others."""
    table = data.tables.get(key)
    if table is None or table.target != target or table.features.tobytes() != features.tobytes():
        table = data.tables[key] = PatternTable(data, target, features)
    return table


def _random_keys(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(-(2**63), 2**63, count) | 1
