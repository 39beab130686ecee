"""Sums of columns over the steps of a window, under weights that a row gives by pattern."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain, groupby
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..compiled import compiled, unsigned
from ..threads import in_threads

DENSE_ABOVE = 0.2
LONG_ABOVE = 0.3  # of the runs: such a listing is cheaper to spell out than to follow
CELLS_AT_ONCE = 2**18


class Listing(NamedTuple):
    """The pattern of every run. Those that are not listed have the quiet one of their context.

    If all are listed, they are in order.
    """

    runs: np.ndarray
    patterns: np.ndarray
    quiet: np.ndarray

    def by_run(self, context: np.ndarray) -> np.ndarray:
        return self.patterns if len(self.runs) == len(context) else _spell_out(self, context)


def to_array(matrix: Any) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return matrix
    # SciPy adds into the array, which on fresh zero pages faults twice: give it one to clear.
    return matrix.toarray(out=np.empty(matrix.shape, order="F" if matrix.format == "csc" else "C"))


def is_dense(matrix: sparse.sparray) -> bool:
    return bool(matrix.nnz > DENSE_ABOVE * matrix.shape[0] * matrix.shape[1])


class Columns:
    """A matrix with a row for each run, which stands for `size` steps."""

    def __init__(
        self, matrix: Any, size: np.ndarray, context: np.ndarray, num_contexts: int
    ) -> None:
        self.is_dense = isinstance(matrix, np.ndarray) or is_dense(matrix)
        self.matrix = matrix if self.is_dense else matrix.tocsr()
        self.size, self.context, self.num_contexts = size, context, num_contexts
        # A cached_property would lock out the threads that work on other matrices.
        self._sparse: list[tuple[np.ndarray, ...]] = []
        self._entries: tuple[np.ndarray, ...] = ()

    @cached_property
    def dense(self) -> np.ndarray:
        return to_array(self.matrix)

    @cached_property
    def totals(self) -> np.ndarray:
        return self.size @ self.matrix

    def _both_ways(self) -> list[tuple[np.ndarray, ...]]:
        """The matrix, and its sums over each context."""
        starts = np.searchsorted(self.context, np.arange(self.num_contexts + 1))
        members = sparse.csr_array((self.size, np.arange(len(self.size)), starts))
        summed = sparse.csr_array(self.totals[None]) if len(starts) == 2 else members @ self.matrix
        return [
            (*map(unsigned, sparse.safely_cast_index_arrays(m)), m.data)
            for m in (self.matrix, summed)
        ]

    def sums(self, listings: Sequence[Listing], weights: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each row's `(patterns, Q)` weights, the `(Q, columns)` weighted sums."""
        rows = [(a, np.ascontiguousarray(b)) for a, b in zip(listings, weights, strict=True)]
        if self.is_dense:
            ends = np.cumsum([each.shape[1] * len(self.size) for _, each in rows]) // CELLS_AT_ONCE
            grouped = groupby(zip(ends, rows, strict=True), key=itemgetter(0))
            groups = [[row for _, row in members] for _, members in grouped]
            return [*chain(*in_threads(self._dense_sums, groups, self.dense.size))]
        long = [self._is_long(listing) for listing in listings]
        if any(long) and not self._entries:
            entries = self.matrix.tocoo(copy=False)
            amounts = entries.data * self.size.take(entries.row)
            self._entries = *map(unsigned, sparse.safely_cast_index_arrays(entries)), amounts
        if not all(long):
            self._sparse = self._sparse or self._both_ways()
        work = self.matrix.nnz if any(long) else len(listings[0].runs) + self.num_contexts
        return in_threads(lambda row: self._sparse_sums(*row), rows, work)

    def _is_long(self, listing: Listing) -> bool:
        return len(listing.runs) + self.num_contexts > LONG_ABOVE * len(self.size)

    def _sparse_sums(self, listing: Listing, weights: np.ndarray) -> np.ndarray:
        width = self.matrix.shape[1]
        if self._is_long(listing):
            return _by_entry(listing.by_run(self.context), weights, self._entries, width).T
        by_run, by_context = self._sparse
        return _scatter(listing, weights, by_run, by_context, self.size, self.context, width).T

    def _dense_sums(self, rows: list[tuple[Listing, np.ndarray]]) -> list[np.ndarray]:
        bounds = np.cumsum([0, *(each.shape[1] for _, each in rows)]).tolist()
        by_run = np.empty((bounds[-1], len(self.size)))
        for (listing, weights), first in zip(rows, bounds, strict=False):
            _gather(listing.by_run(self.context), weights, self.size, by_run[first:])
        return np.split(by_run @ self.dense, bounds[1:-1])


@compiled
def _spell_out(listing: Listing, context: np.ndarray) -> np.ndarray:
    (runs, own, quiet), patterns = listing, np.empty(len(context), np.uint32)
    for run in range(len(context)):
        patterns[run] = quiet[context[run]]
    for i in range(len(runs)):
        patterns[runs[i]] = own[i]
    return patterns


@compiled
def _gather(patterns: np.ndarray, weights: np.ndarray, size: np.ndarray, out: np.ndarray) -> None:
    for q in range(weights.shape[1]):
        for run in range(len(size)):
            out[q, run] = weights[patterns[run], q] * size[run]


@compiled
def _by_entry(patterns: np.ndarray, weights: np.ndarray, entries: tuple, width: int) -> np.ndarray:
    (runs, columns, amounts), Q = entries, weights.shape[1]
    sums = np.zeros((width, max(Q, 2)))
    if Q <= 2:  # as in screening, where a loop over so few would cost more than the work
        for i in range(len(runs)):
            sums[columns[i], 0] += amounts[i] * weights[patterns[runs[i]], 0]
            sums[columns[i], 1] += amounts[i] * weights[patterns[runs[i]], np.uint32(Q - 1)]
        return sums[:, :Q]
    for i in range(len(runs)):
        column, pattern, amount = columns[i], patterns[runs[i]], amounts[i]
        for q in range(Q):
            sums[column, q] += amount * weights[pattern, q]
    return sums[:, :Q]


@compiled
def _scatter(
    listing: Listing,
    weights: np.ndarray,
    by_run: tuple,
    by_context: tuple,
    size: np.ndarray,
    context: np.ndarray,
    width: int,
) -> np.ndarray:
    """The quiet weights apply to every step, and the listed runs add their difference."""
    (runs, own, quiet), Q = listing, weights.shape[1]
    sums, change = np.zeros((width, Q)), np.zeros(Q)
    for part, (columns, starts, values) in enumerate((by_context, by_run)):
        for i in range(len(runs) if part else len(quiet)):
            row = runs[i] if part else np.uint32(i)
            if starts[row] == starts[row + 1]:
                continue
            # The quiet pattern of a context, or else a run's own less that.
            added, usual = (own[i], quiet[context[row]]) if part else (quiet[row], quiet[row])
            steps = size[row] if part else 1.0
            if Q <= 2:
                first = steps * (weights[added, 0] - part * weights[usual, 0])
                last = steps * (weights[added, Q - 1] - part * weights[usual, Q - 1]) * (Q - 1)
                for entry in range(starts[row], starts[row + 1]):
                    sums[columns[entry], 0] += values[entry] * first
                    sums[columns[entry], np.uint32(Q - 1)] += values[entry] * last
                continue
            for q in range(Q):
                change[q] = steps * (weights[added, q] - part * weights[usual, q])
            for entry in range(starts[row], starts[row + 1]):
                column, value = columns[entry], values[entry]
                for q in range(Q):
                    sums[column, q] += value * change[q]
    return sums
