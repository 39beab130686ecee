"""Each pair's cross-correlogram against the fit with that pair's own weight set to zero."""

from copy import copy

import numpy as np

from ...support.compiled import compiled
from ..solver.lag_windows import WindowDesign
from ..solver.solution import Solution, Terms
from ..solver.transitions import Transitions
from .correlogram import Correlogram, pattern_weights
from .placebo import placebo_spans


class LeaveOneOut(Correlogram):
    """The full fit's correlogram, and the `change` in it from zeroing each pair's one weight.

    A source outside a row shares no thinning noise with it, so the result is unbiased for any p.
    """

    def __init__(self, fitted: Solution) -> None:
        super().__init__(fitted, placebo_spans(fitted.design))
        self.change = np.zeros(self.sums.shape)
        self._span_of = np.repeat(np.arange(len(self.spans)), np.diff(self.spans)[:, 0])

    def arrays(self) -> list[np.ndarray]:
        return [*super().arrays(), self.change]

    def add(self, data: Transitions) -> None:
        self.add_by_running_totals(data)  # `add_row` needs the pattern of every run

    def without_own_weights(self) -> Correlogram:
        reduced = copy(self)
        reduced.surplus, reduced.expected = reduced.sums = self.sums + self.change
        return reduced

    def outside_windows(self) -> Correlogram:
        """A single span that pools the modelled lags outside each pair's window."""
        outside = self.modelled[:, None] & ~within(design_of(self.fitted).windows, self.spans)
        pooled = Correlogram(self.fitted, [(1, self.fitted.design.lags + 1)])
        pooled.sums[:], pooled.totals = (self.sums * outside).sum(2, keepdims=True), self.totals
        return pooled

    def read_cells(self, data: Transitions) -> tuple[np.ndarray, ...]:
        steps, nodes, values, ends = cells = super().read_cells(data)
        order = np.argsort(nodes.astype(np.min_scalar_type(len(self.totals))), kind="stable")
        places = np.split(order, np.searchsorted(nodes[order], np.arange(1, len(self.totals))))
        self._cells = [(steps[own], values[own], ends[own]) for own in places]
        return cells

    def add_row(
        self, data: Transitions, terms: Terms, patterns: np.ndarray, weights: np.ndarray
    ) -> None:
        rows, M = self.fitted.rows, len(self.totals)
        for slot, feature in enumerate(rows.working_set(terms.row).tolist()):
            theta = rows.theta[terms.row, : rows.size(terms.row)].copy()
            theta[rows.num_base + slot] = 0
            change = pattern_weights(terms, terms.table.estimate(theta).means) - weights
            runs = np.sort(data.column(M + feature)[0])  # those in which the feature is non-zero
            by_run = data.bounds, data.size, patterns, change
            self.change[:, terms.row, :, feature % M] += _sum_after(
                self._cells[feature % M], self._span_of, runs, *by_run
            )


def design_of(fitted: Solution) -> WindowDesign:
    assert isinstance(fitted.design, WindowDesign)
    return fitted.design


def within(windows: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """`(target, span, source)`: the spans that lie in each pair's window."""
    return (windows[:, None, :, 0] <= spans[:, :1]) & (spans[:, 1:] <= windows[:, None, :, 1])


@compiled
def _sum_after(
    cells: tuple,
    span_of: np.ndarray,
    runs: np.ndarray,
    bounds: np.ndarray,
    size: np.ndarray,
    patterns: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Sum the weights of these sorted runs by their lag after each of one node's events."""
    (steps, values, trial_ends), sums, first = cells, np.zeros((2, span_of[-1] + 1)), 0
    for i, run in enumerate(runs):
        if size[run] == 0 or (i and run == runs[i - 1]):
            continue
        start, stop = bounds[run], bounds[run + 1]
        while first < len(steps) and (
            steps[first] + len(span_of) <= start or trial_ends[first] <= start
        ):
            first += 1
        for event in range(first, len(steps)):
            if steps[event] >= stop:
                break
            for lag in range(max(start - steps[event], 0), min(stop - steps[event], len(span_of))):
                for q in range(2):
                    sums[q, span_of[lag]] += values[event] * weights[patterns[run], q]
    return sums
