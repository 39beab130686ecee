"""Sums of columns over the steps of a window, under weights that a row gives by pattern."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...support.compiled import compiled, unsigned
from ...support.threads import in_threads, threads_for

DENSE_ABOVE = 0.1  # of the entries: from there BLAS beats a sparse product
LONG_ABOVE = 0.12  # of the runs: a longer listing is faster to expand into a full array
SCATTERED_COST = 16  # of an entry that is read out of order, over one read in order
WEIGHTS_AT_ONCE = 128
RUNS_AT_ONCE = 250
CELLS_AT_ONCE = 2**17


class Listing(NamedTuple):
    """The pattern of every run. Unlisted runs have their context's `quiet` (no-event) pattern.

    If all are listed, they are in order.
    """

    runs: np.ndarray
    patterns: np.ndarray
    quiet: np.ndarray

    def by_run(self, context: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        if out is None and len(self.runs) == len(context):
            return self.patterns
        return _expand(*self, context, np.empty(len(context), np.uint32) if out is None else out)


class Columns:
    """A matrix with a row for each run, which stands for `size` steps."""

    def __init__(
        self, matrix: sparse.sparray, size: np.ndarray, context: np.ndarray, num_contexts: int
    ) -> None:
        self.is_dense = bool(matrix.nnz > DENSE_ABOVE * matrix.shape[0] * matrix.shape[1])
        self.matrix = matrix.tocsr()
        self.size, self.context, self.num_contexts = size, context, num_contexts
        self._by_run = parts_of(self.matrix)

    @cached_property
    def totals(self) -> np.ndarray:
        return self.size @ self.matrix

    @cached_property
    def _by_context(self) -> tuple[np.ndarray, ...]:
        if self.num_contexts == 1:
            return parts_of(sparse.csr_array(self.totals[None]))
        starts = np.searchsorted(self.context, np.arange(self.num_contexts + 1))
        members = sparse.csr_array((self.size, np.arange(len(self.size)), starts))
        return parts_of(members @ self.matrix)

    def against(self, weights: sparse.csc_array) -> np.ndarray:
        """For each column of `(runs, any)` weights, the weighted sums."""
        if not self.is_dense:
            sized = with_values(weights, weights.data * self.size.take(weights.indices)).T
            parts = np.array_split(np.arange(sized.shape[0]), threads_for(sized.nnz))
            return np.vstack(in_threads(lambda part: (sized[part] @ self.matrix).toarray(), parts))
        return _dense_product(parts_of(weights), self._by_run, self.size, self.matrix.shape[1])

    def sums(self, listings: Sequence[Listing], weights: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each row's `(patterns, Q)` weights, the `(Q, columns)` weighted sums."""
        rows = [(a, np.ascontiguousarray(b)) for a, b in zip(listings, weights, strict=True)]
        listed = sum(len(listing.runs) for listing in listings) / len(rows) + self.num_contexts
        if listed < LONG_ABOVE * len(self.size):
            shared: Any = self._by_context, self._by_run, self.size, self.context
            shared += (self.matrix.shape[1],)
            entries = listed * (1 + self.matrix.nnz / len(self.size))
            return in_threads(lambda row: _scatter(*row, *shared).T, rows, SCATTERED_COST * entries)
        ends = np.cumsum([each.shape[1] for each in weights])
        work = (self.matrix.nnz + 8 * len(self.size)) * ends[-1] / 200
        count = max(-(-ends[-1] // WEIGHTS_AT_ONCE), threads_for(work))
        groups = (ends - 1) * count // ends[-1]
        together = [[rows[i] for i in np.flatnonzero(groups == each)] for each in np.unique(groups)]
        return [*chain(*in_threads(self._side_by_side, together, work))]

    def _side_by_side(self, rows: list[tuple[Listing, np.ndarray]]) -> list[np.ndarray]:
        """Each entry is read once for all the rows, whose weights fill a vector."""
        patterns = [listing.by_run(self.context) for listing, _ in rows]
        bounds = np.cumsum([0, *(weights.shape[1] for _, weights in rows)]).tolist()
        width = -(-bounds[-1] // 4) * 4
        sums = np.zeros((self.matrix.shape[1], width))
        block = np.zeros((min(CELLS_AT_ONCE // width, len(self.size)), width))
        for start in range(0, len(self.size), len(block)):
            for own, (_, weights), first in zip(patterns, rows, bounds, strict=False):
                _gather(own[start : start + len(block)], weights, block, first)
            _add_entries(self._by_run, self.size, start, block, sums)
        return np.split(sums.T[: bounds[-1]], bounds[1:-1])


def with_values(matrix: sparse.sparray, values: np.ndarray) -> sparse.sparray:
    """A compressed matrix with other values in the same places."""
    return type(matrix)((values, matrix.indices, matrix.indptr), matrix.shape)


def parts_of(matrix: sparse.sparray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its indices, index pointers and values, as compiled loops take them."""
    indices, pointers = sparse.safely_cast_index_arrays(matrix)
    return unsigned(indices), unsigned(pointers), matrix.data


@compiled
def _dense_product(by_column: tuple, by_run: tuple, size: np.ndarray, width: int) -> np.ndarray:
    """In blocks of runs: fresh memory for the whole of both would cost more than the product."""
    (runs, ends, weights), (columns, starts, values) = by_column, by_run
    left, right = np.empty((len(ends) - 1, RUNS_AT_ONCE)), np.empty((RUNS_AT_ONCE, width))
    sums, following = np.zeros((len(left), width)), ends[:-1].copy()
    for first in range(0, len(size), RUNS_AT_ONCE):
        left[:], right[:], stop = 0, 0, min(first + RUNS_AT_ONCE, len(size))
        for m in range(len(left)):
            entry = following[m]
            while entry < ends[m + 1] and runs[entry] < stop:
                left[m, runs[entry] - first] = weights[entry] * size[runs[entry]]
                entry += np.uint32(1)
            following[m] = entry
        for run in range(first, stop):
            for entry in range(starts[run], starts[run + 1]):
                right[run - first, columns[entry]] = values[entry]
        sums += left @ right
    return sums


@compiled
def _expand(
    runs: np.ndarray, own: np.ndarray, quiet: np.ndarray, context: np.ndarray, patterns: np.ndarray
) -> np.ndarray:
    for run in range(len(context)):
        patterns[run] = quiet[context[run]]
    for i in range(len(runs)):
        patterns[runs[i]] = own[i]
    return patterns


@compiled
def _gather(patterns: np.ndarray, weights: np.ndarray, block: np.ndarray, first: int) -> None:
    Q, at = np.uint32(weights.shape[1]), np.uint32(first)
    if Q <= 2:  # as in screening, where a loop over so few would cost more than the work
        last = Q - np.uint32(1)
        for n in range(len(patterns)):
            block[n, at], block[n, at + last] = weights[patterns[n], 0], weights[patterns[n], last]
        return
    for n in range(len(patterns)):
        for q in range(Q):
            block[n, at + q] = weights[patterns[n], q]


@compiled
def _add_entries(
    by_run: tuple, size: np.ndarray, first: int, block: np.ndarray, sums: np.ndarray
) -> None:
    columns, starts, values = by_run
    for n in range(min(len(block), len(size) - first)):
        for entry in range(starts[first + n], starts[first + n + 1]):
            column, amount = columns[entry], values[entry] * size[first + n]
            for q in range(block.shape[1]):
                sums[column, q] += amount * block[n, q]


@compiled
def _scatter(
    listing: Listing,
    weights: np.ndarray,
    by_context: tuple,
    by_run: tuple,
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
