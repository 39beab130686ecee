"""Coincidences of every pair by lag, against what a fit expects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..solver.columns import Listing
from ..solver.frame import Table
from ..solver.solver import Solver

NUMBERS_AT_ONCE = 2**24
ENTRIES_AT_ONCE = 2**23


@dataclass(frozen=True)
class Correlogram:
    """Arrays are `(target, span, source)`, in estimated true events.

    Attributes:
        spans: Each is the lags from `near` up to `far`.
        surplus: The coincidences beyond those expected. Under the model its mean is zero.
        expected: The coincidences expected.
        slope: How the surplus would grow with a weight at those lags.
        variance: That of the surplus.
        jump: What one coincidence adds to it, `(target, 1, source)`.
    """

    spans: list[tuple[int, int]]
    surplus: np.ndarray
    expected: np.ndarray
    slope: np.ndarray
    variance: np.ndarray
    jump: np.ndarray

    @property
    def z(self) -> np.ndarray:
        """With Bernstein's allowance, so that a few chance coincidences raise no alarm."""
        return self.surplus / np.sqrt(
            self.variance + self.jump * (self.surplus.clip(0) + self.jump) / 3
        )


def correlate(
    solver: Solver, spans: Sequence[tuple[int, int]], rows: np.ndarray | None = None
) -> Correlogram:
    """`rows` limits it to some targets."""
    rates, M = solver.problem.rates, solver.design.num_nodes
    sums, totals = np.zeros((2, M, len(spans), M)), np.zeros((M, 1, 1))
    rows = np.flatnonzero(~rates.constant) if rows is None else rows

    def weigh(row: int, table: Table, theta: np.ndarray) -> tuple[int, Listing, np.ndarray]:
        chances = table.estimate(theta).chances
        weights = np.column_stack([table.observed - chances, chances.clip(0, 1)])
        weights[table.counts == 0] = 0
        totals[row] += (table.counts * weights[:, 1]).sum()
        return row, table.listing, weights

    for data in solver.transitions():
        groups = solver.each_row(data, rows.tolist(), weigh)
        while measured := _up_to(NUMBERS_AT_ONCE, groups):
            done, listings, weights = map(list, zip(*measured, strict=True))
            for some in _batches(np.array(spans), data.targets.nnz):
                found = np.stack(data.earlier(np.array(spans)[some]).sums(listings, weights), 1)
                sums[:, done, some] += found.reshape(2, len(done), -1, M)

    # The target's noise times the source's variance, both weighted by the target's chances.
    (surplus, expected), p, rate = sums, rates.p, rates.rate
    width = np.diff(spans).reshape(1, -1, 1)
    share = (expected / width / np.maximum(totals, 1e-300)).clip(0, 0.95)
    slope = expected.clip(1e-12) * (1 - share) * (1 - rate[:, None, None])
    variance = expected.clip(1e-12) * (1 / p - share) * (1 / p - rate)[:, None, None]
    return Correlogram(list(spans), surplus, expected, slope, variance, 1 / np.outer(p, p)[:, None])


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
