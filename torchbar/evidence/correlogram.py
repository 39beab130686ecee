"""Coincidences of every pair by lag, against what a fit expects."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..solver.columns import Listing
from ..solver.solution import Solution, Terms
from ..solver.transitions import Transitions
from ..support.compiled import compiled
from ..support.threads import in_threads, threads_for

NUMBERS_AT_ONCE = 2**24
ROWS_AT_ONCE = 32
RUNS_AT_ONCE = 1024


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
        groups, runs = self.fitted.each_row(data, self.rows, self._weigh), len(data.size)
        steps, nodes, values = data.window.observations.cells()
        trials = np.r_[data.window.observations.events.origins[:, 0], data.bounds[-1]]
        cells = steps, nodes, values, trials[np.searchsorted(trials, steps, side="right")]
        while measured := _up_to(NUMBERS_AT_ONCE, groups, runs):
            work = (runs + len(steps) * len(self.spans)) * len(measured) / 50
            count = -(-len(measured) // (ROWS_AT_ONCE * threads_for(work))) * threads_for(work)
            parts = [measured[first::count] for first in range(min(count, len(measured)))]
            in_threads(partial(self._add_rows, data, cells), parts, work)

    def _add_rows(self, data: Transitions, cells: tuple, measured: list) -> None:
        rows, listings, weights = zip(*measured, strict=True)
        patterns, first = np.empty((len(rows), len(data.size)), np.uint32), 0
        for own, listing, each in zip(patterns, listings, weights, strict=True):
            np.add(listing.by_run(data.context), first, out=own)
            first += len(each)
        sums = np.zeros((len(self.totals), len(self.spans), len(rows), 2))
        by_run = data.bounds, data.size, patterns, np.concatenate(weights)
        _add_later(cells, self.spans, *by_run, sums.reshape(len(sums), -1))
        self.sums[:, rows] += sums.T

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


def _up_to(numbers: int, groups: Iterator[list], runs: int) -> list:
    """The next rows, until their weights and the patterns of their runs hold so many numbers."""
    rows: list = []
    for group in groups:
        rows += group
        if sum(weights.size + runs // 2 for *_, weights in rows) > numbers:
            break
    return rows


@compiled
def _add_later(
    cells: tuple,
    spans: np.ndarray,
    bounds: np.ndarray,
    size: np.ndarray,
    patterns: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """To each event's node, add every row's two weights over the spans of steps that follow it.

    Each is a difference of running totals, so a long span costs no more than a short one.
    """
    (steps, nodes, values, trial_ends), reach, width = cells, spans.max(), 2 * len(patterns)
    length, event, limits = max(RUNS_AT_ONCE, 2 * reach), 0, np.unique(spans)
    places, totals = np.searchsorted(limits, spans.ravel()), np.zeros((length + reach + 2, width))
    marks, later = np.empty((len(limits), width)), np.empty((len(spans), width))
    flat = later.reshape(-1)
    for first in range(0, len(size), length):
        stop = min(first + length, len(size))
        last = min(np.searchsorted(bounds, bounds[stop] + reach), len(size))
        for run in range(first, last):
            before, after = totals[run - first], totals[run - first + 1]
            for row in range(len(patterns)):
                pattern = patterns[row, run]
                after[2 * row] = before[2 * row] + size[run] * weights[pattern, 0]
                after[2 * row + 1] = before[2 * row + 1] + size[run] * weights[pattern, 1]
        own = first
        while event < len(steps) and steps[event] < bounds[stop]:
            step = steps[event]
            run = own = _run_at(bounds, step, own, last)
            for limit in range(len(limits)):
                time = min(step + limits[limit], trial_ends[event])
                run = _run_at(bounds, time, run, last)
                share = (time - bounds[run]) / (bounds[min(run + 1, last)] - bounds[run] + 1e-300)
                before, after, mark = totals[run - first], totals[run - first + 1], marks[limit]
                for q in range(width):
                    mark[q] = before[q] + share * (after[q] - before[q])
            for span in range(len(spans)):
                near, far, own_sums = marks[places[2 * span]], marks[places[2 * span + 1]], later[span]
                for q in range(width):
                    own_sums[q] = far[q] - near[q]
            while event < len(steps) and steps[event] == step:
                of_node, value = sums[nodes[event]], values[event]
                for q in range(len(flat)):
                    of_node[q] += value * flat[q]
                event += 1


@compiled
def _run_at(bounds: np.ndarray, step: int, low: int, last: int) -> int:
    """By bisection from `low`, after a guess that is right if all the runs are single steps."""
    high = min(low + step - bounds[low], last)
    while bounds[high] > step:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if bounds[middle + 1] <= step else (low, middle)
    return high
