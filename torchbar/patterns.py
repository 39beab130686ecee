"""One row's loss and its derivatives, from counts of the patterns that its inputs take.

A sparse row sees few distinct patterns however long the data is, so this is how a fit evaluates
`UnbiasedMissingLoss`. The tests hold the two equal.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .kernels import Estimate, SubsetKernel, WaveKernel

if TYPE_CHECKING:
    from .transitions import Transitions

MOST_SUBSET_EVENTS = 6
EXACT_CODE_BITS = 31


class PatternTable:
    """The distinct combinations of covariates, chosen inputs and target in some transitions.

    Pattern 0 is the quiet one, which stands for every step that `steps` does not list.

    Attributes:
        steps: The other steps, as ascending positions among the stored ones.
        index: The pattern of each of those.
        counts: How many steps have each pattern.
        observed: The unbiased estimate of each pattern's target.
        mean: The unbiased estimate of each pattern's base and features, `(patterns, K)`.
    """

    def __init__(self, data: "Transitions", target: int, features: np.ndarray) -> None:
        design = data.design
        self.target, self.features, self.num_stored = target, features.copy(), len(data.times)
        inputs, tie = design.inputs_of(features)
        examples, bits = self._count(data, inputs)
        base, bits, fired = data.base[examples], bits[:, 1:], bits[:, 0]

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

    def _count(self, data: "Transitions", inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Group the steps. Returns one step for each pattern, and its target and input bits."""
        columns = [(data.targets, self.target), *((data.inputs_by_column, j) for j in inputs)]
        exact = len(columns) <= EXACT_CODE_BITS
        # Beyond that, sums of random 64-bit keys tell patterns apart, all but certainly.
        keys = 1 << np.arange(len(columns) + 1) if exact else _random_keys(len(columns) + 1)

        if data.design.num_base > 1:
            codes = (data.base_groups + 1) * keys[-1]
        else:
            codes = np.zeros(self.num_stored, np.int16 if exact and len(columns) < 16 else np.int64)
        for key, (matrix, j) in zip(keys.tolist(), columns, strict=False):
            codes[matrix.indices[matrix.indptr[j] : matrix.indptr[j + 1]].astype(np.intp)] += key
        self.steps = np.flatnonzero(codes != 0)
        codes = codes[self.steps].astype(np.int64, copy=False)

        if exact and codes.max(initial=0) < 4 * len(codes):
            counts = np.bincount(codes)
            distinct = np.flatnonzero(counts)
            self.index, counts = np.cumsum(counts > 0)[codes], counts[distinct]
        else:
            distinct, index, counts = np.unique(codes, return_inverse=True, return_counts=True)
            self.index = index + 1
        self.counts = np.concatenate([[len(data) - len(codes)], counts], dtype=float)
        examples = np.zeros(len(self.counts), np.int64)
        examples[self.index] = self.steps

        bits = np.zeros((len(examples), len(columns)))
        if exact:
            bits[1:] = distinct[:, None] >> np.arange(len(columns)) & 1
        else:
            bits[1:, :1] = data.targets[:, [self.target]].toarray()[examples[1:]]
            bits[1:, 1:] = data.inputs[examples[1:]][:, inputs].toarray()
        return examples, bits

    @cached_property
    def step_index(self) -> np.ndarray:
        """The pattern of every stored step."""
        index = np.zeros(self.num_stored, np.int32)
        index[self.steps] = self.index
        return index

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


def _random_keys(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(-(2**63), 2**63, count) | 1
