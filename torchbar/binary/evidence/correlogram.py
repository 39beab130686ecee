"""Cross-correlograms: every pair's coincidences by lag, against those that a fit expects."""

from collections.abc import Sequence
from itertools import chain, islice

import numpy as np
from scipy import sparse

from ...events import trial_ends_at
from ...support.compiled import compiled, unsigned
from ...support.threads import in_threads, threads_for
from ..solver.columns import SCATTERED_COST
from ..solver.solution import Solution, Terms
from ..solver.transitions import Transitions

NUMBERS_AT_ONCE = 2**24  # bounds the memory of a batch of rows
CACHED_NUMBERS = 2**16  # about what the processor's cache holds
MIN_BATCH_ROWS = 16  # for vector instructions to pay


class Correlogram:
    """Arrays are `(target, span, source)`, in estimated true events.

    Attributes:
        spans: Each covers the lags from `near` to `far - 1`.
        modelled: Which spans lie in the model's lags. The others are placebo lags.
        surplus: Observed minus expected coincidences. Under the model its mean is zero.
        jump: What one coincidence adds to the surplus, `(target, 1, source)`.
    """

    def __init__(
        self, fitted: Solution, spans: Sequence[tuple[int, int]], rows: list[int] | None = None
    ) -> None:
        """`rows` limits it to some targets."""
        self.fitted, self.spans, self.rows = fitted, np.array(spans), rows or fitted.live
        M, p = fitted.design.num_nodes, fitted.rates.p
        self.limits = np.unique(self.spans)
        self.modelled = (self.spans[:, 0] > 0) & (self.spans[:, 0] <= fitted.design.lags)
        self.sums, self.totals = np.zeros((2, M, len(spans), M)), np.zeros((M, 1, 1))
        (self.surplus, self.expected), self.jump = self.sums, 1 / np.outer(p, p)[:, None]

    def arrays(self) -> list[np.ndarray]:
        return [self.sums, self.totals]

    def read_cells(self, data: Transitions) -> tuple[np.ndarray, ...]:
        """The step, node and unbiased value of each record, and the step where its trial ends."""
        steps, nodes, values = data.window.observations.cells()
        return steps, unsigned(nodes), values, trial_ends_at(data.window.observations.events, steps)

    def add(self, data: Transitions) -> None:
        """Where events are rare and the spans few, only the rows' own events need to be read."""
        entries = data.entries.nnz / data.entries.shape[1] * self.fitted.rows.theta.shape[1]
        rare = entries * self.limits[-1] < len(data.size) * len(self.limits) / SCATTERED_COST
        if rare and not self.fitted.bounded.any():
            self._add_by_lagged_columns(data)
        else:
            self.add_by_running_totals(data)

    def _add_by_lagged_columns(self, data: Transitions) -> None:
        events = data.targets.tocsr()
        lagged = data.columns(sparse.hstack([data.back(*span) @ events for span in self.spans]))
        for group in self.fitted.each_row(data, self.rows, lambda terms: terms):
            rows, weights = [terms.row for terms in group], [*map(self._weigh, group)]
            sums = np.stack(lagged.sums([terms.listing for terms in group], weights), 1)
            self.sums[:, rows] += sums.reshape(2, len(rows), len(self.spans), -1)

    def _weigh(self, terms: Terms) -> np.ndarray:
        weights = pattern_weights(terms, terms.estimate.means)
        self.totals[terms.row] += terms.counts @ weights[:, 1]
        return weights

    def add_by_running_totals(self, data: Transitions) -> None:
        cells, runs = self.read_cells(data), len(data.size)
        threads = threads_for(work := runs + len(cells[0]) * len(self.limits))
        fitting = max(CACHED_NUMBERS // (2 * len(self.totals) * len(self.limits)), MIN_BATCH_ROWS)
        count = max(len(self.rows) // fitting // threads, 1) * threads  # so that no thread idles
        together = min(-(-len(self.rows) // count), NUMBERS_AT_ONCE // runs + 1)
        rows = chain.from_iterable(self.fitted.each_row(data, self.rows, lambda terms: terms))
        # Allocated here, since the C library keeps for good what each short-lived thread frees.
        room = np.empty((threads, together, runs), np.uint32)
        while parts := [(part, own) for own in room if (part := [*islice(rows, together)])]:
            in_threads(lambda part: self._add_rows(data, cells, *part), parts, work)

    def _add_rows(self, data: Transitions, cells: tuple, rows: list, room: np.ndarray) -> None:
        patterns = room[: len(rows)]
        weights = [*map(self._weigh, rows)]
        for own, terms, each in zip(patterns, rows, weights, strict=True):
            self.add_row(data, terms, terms.listing.by_run(data.context, own), each)
        by_row = patterns, np.cumsum([0, *map(len, weights)]), np.concatenate(weights)
        sums = np.zeros((len(self.totals), len(self.limits), len(rows), 2))
        flat = sums.reshape(len(sums), -1)
        # Consecutive limits are added in one loop: from a place, from a lag, and so many.
        opens = np.flatnonzero(np.diff(self.limits, prepend=-2) > 1)
        stretches = np.c_[opens, self.limits[opens], np.diff(opens, append=len(self.limits))]
        stretches = (stretches * 2 * len(rows)).astype(np.uint64)
        _add_running_totals(cells, self.limits[-1], stretches, data.bounds, data.size, by_row, flat)
        near, far = np.searchsorted(self.limits, self.spans.T)
        self.sums[:, [terms.row for terms in rows]] += (sums[:, far] - sums[:, near]).T

    def add_row(
        self, data: Transitions, terms: Terms, patterns: np.ndarray, weights: np.ndarray
    ) -> None:
        """For a subclass to add more, given each run's pattern and each pattern's weights."""

    @property
    def slope(self) -> np.ndarray:
        """The derivative of the surplus in a weight at those lags: its variance at p = 1."""
        return self._variance(np.ones(len(self.totals)))

    @property
    def variance(self) -> np.ndarray:
        return self._variance(self.fitted.rates.p)

    def _variance(self, p: np.ndarray) -> np.ndarray:
        """The target's variance times the source's, both weighted by the target's means."""
        dispersion, width = self.fitted.family.dispersion, np.diff(self.spans)
        source_mean = (self.expected / width / np.maximum(self.totals, 1e-100)).clip(0, 0.95)
        of_target = dispersion(self.fitted.rates.rate, p)[:, None, None]
        return self.expected.clip(1e-12) * dispersion(source_mean, p) * of_target

    @property
    def ratios(self) -> np.ndarray:
        """The target's odds after an event of the source over those expected, to first order."""
        return (1 + self.surplus / self.slope).clip(0)

    def noise(self, spans: np.ndarray) -> np.ndarray:
        """`(M, M)`: a ratio's variance at one lag; the median of these spans, made symmetric."""
        noise = np.median((self.variance / self.slope**2 * np.diff(self.spans))[:, spans], axis=1)
        return (noise + noise.T) / 2

    @property
    def z(self) -> np.ndarray:
        """Z-scores with the variance term of Bernstein's inequality, which guards small counts."""
        bernstein = self.jump * (self.surplus.clip(0) + self.jump) / 3
        return self.surplus / np.sqrt(self.variance + bernstein)


def pattern_weights(terms: Terms, means: np.ndarray) -> np.ndarray:
    """What each pattern adds to the surplus, and to the coincidences expected."""
    return np.column_stack([terms.observed - means, means.clip(0, 1)]) * (terms.counts > 0)[:, None]


@compiled
def _add_running_totals(
    cells: tuple,
    reach: int,
    stretches: np.ndarray,
    bounds: np.ndarray,
    size: np.ndarray,
    by_row: tuple,
    sums: np.ndarray,
) -> None:
    """To each event's node, add the rows' running totals of two weights at some lags up to `reach`.

    A span is the difference of two, so a long one costs no more than a short one. The totals start
    again for each stretch of events, so they stay in the cache and skip the steps with no events.
    """
    steps, nodes, values, trial_ends = cells
    patterns, firsts, weights = by_row
    length, first, opening = max(CACHED_NUMBERS // 5 // len(patterns), 4 * reach), 0, 0
    runs, counted = np.zeros(length + reach, np.uint32), np.zeros(length + reach)
    totals, width = np.zeros((length + reach + 1) * 2 * len(patterns)), np.uint64(2 * len(patterns))
    while first < len(steps):
        start, last = steps[first], first
        end = min(start + length, trial_ends[first])
        while last + 1 < len(steps) and steps[last + 1] < min(end, steps[last] + reach):
            last += 1
        while bounds[opening + 1] <= start:
            opening += 1
        run, stop = opening, steps[last] + reach
        for step in range(start, stop):
            run += run + 1 < len(size) and step >= bounds[run + 1]
            runs[step - start] = run
            counted[step - start] = size[run] > 0 and step < trial_ends[first]
        for row in range(len(patterns)):
            own, table = patterns[row], weights[firsts[row] :]
            surplus, expected, at = 0.0, 0.0, np.uint64(2 * row)
            for step in range(np.uint64(stop - start)):
                pattern, at = own[runs[step]], at + width
                surplus += counted[step] * table[pattern, 0]
                expected += counted[step] * table[pattern, 1]
                totals[at], totals[at + np.uint64(1)] = surplus, expected
        for event in range(first, last + 1):
            node, value, now = nodes[event], values[event], np.uint64(steps[event] - start) * width
            for i in range(len(stretches)):
                place, lag, count = stretches[i, 0], stretches[i, 1], stretches[i, 2]
                for q in range(count):
                    sums[node, place + q] += value * totals[now + lag + q]
        first = last + 1
