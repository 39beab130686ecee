"""Coincidences of every pair by lag, against what a fit expects."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ..solver.columns import Listing
from ..solver.solution import Solution, Terms
from ..solver.transitions import Transitions

NUMBERS_AT_ONCE = 2**24
ENTRIES_AT_ONCE = 2**23


class Correlogram:
    """Arrays are `(target, span, source)`, in estimated true events.

    Attributes:
        spans: Each is the lags from `near` up to `far`.
        surplus: The coincidences beyond those expected. Under the model its mean is zero.
        expected: The coincidences expected.
        jump: What one coincidence adds to the surplus, `(target, 1, source)`.
    """

    def __init__(
        self, fitted: Solution, spans: Sequence[tuple[int, int]], rows: list[int] | None = None
    ) -> None:
        """`rows` limits it to some targets."""
        self.fitted, self.spans, self.rows = fitted, np.array(spans), rows or fitted.live
        M, p = fitted.design.num_nodes, fitted.rates.p
        self.sums, self.totals = np.zeros((2, M, len(spans), M)), np.zeros((M, 1, 1))
        (self.surplus, self.expected), self.jump = self.sums, 1 / np.outer(p, p)[:, None]

    def arrays(self) -> list[np.ndarray]:
        return [self.sums, self.totals]

    def add(self, data: Transitions) -> None:
        groups = self.fitted.each_row(data, self.rows, self._weigh)
        while measured := _up_to(NUMBERS_AT_ONCE, groups):
            done, listings, weights = map(list, zip(*measured, strict=True))
            for some in _batches(self.spans, data.targets.nnz):
                found = np.stack(data.earlier(self.spans[some]).sums(listings, weights), 1)
                self.sums[:, done, some] += found.reshape(2, len(done), -1, len(self.totals))

    def _weigh(self, terms: Terms) -> tuple[int, Listing, np.ndarray]:
        means = terms.estimate.means
        weights = np.column_stack([terms.observed - means, means.clip(0, 1)])
        weights[terms.counts == 0] = 0
        self.totals[terms.row] += (terms.counts * weights[:, 1]).sum()
        return terms.row, terms.listing, weights

    @property
    def slope(self) -> np.ndarray:
        """How the surplus would grow with a weight at those lags: its variance at p = 1."""
        return self._variance(np.ones(len(self.totals)))

    @property
    def variance(self) -> np.ndarray:
        return self._variance(self.fitted.rates.p)

    def _variance(self, p: np.ndarray) -> np.ndarray:
        """The target's variance times the source's, both weighted by the target's means."""
        dispersion, width = self.fitted.family.dispersion, np.diff(self.spans)
        source_mean = (self.expected / width / np.maximum(self.totals, 1e-300)).clip(0, 0.95)
        of_target = dispersion(self.fitted.rates.rate, p)[:, None, None]
        return self.expected.clip(1e-12) * dispersion(source_mean, p) * of_target

    @property
    def z(self) -> np.ndarray:
        """With Bernstein's allowance, so that a few chance coincidences raise no alarm."""
        allowance = self.jump * (self.surplus.clip(0) + self.jump) / 3
        return self.surplus / np.sqrt(self.variance + allowance)


def _batches(spans: np.ndarray, events: int) -> list[slice]:
    """Neighbouring spans whose matrix, with up to an entry for each event and lag, is not large."""
    batch = np.diff(spans).cumsum() * events // ENTRIES_AT_ONCE
    starts = np.flatnonzero(np.diff(batch, prepend=-1, append=-1)).tolist()
    return [slice(*each) for each in pairwise(starts)]


def _up_to(numbers: int, groups: Iterator[list]) -> list:
    """The next rows, until their weights hold so many numbers."""
    rows: list = []
    for group in groups:
        rows += group
        if sum(weights.size for *_, weights in rows) > numbers:
            break
    return rows
