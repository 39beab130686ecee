"""A window as a regression. Its rows are runs: consecutive steps at which nothing changes.

An event starts a few runs and a quiet spell is one, so cost follows the events and not the steps.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ...data.windows import Window, cut_window, history_for
from ...events import ages_at
from ...support.compiled import unsigned
from .columns import Columns, parts_of, with_values
from .design import Design
from .runs import column_powers, fill_spans, overlaps

WHOLE = np.zeros(1, np.int64)
DENSE_BELOW = 4  # steps per look-up: below that, a full table is faster than sorting and searching


class Transitions:
    """Sums over its steps add up across windows and processes.

    A context is a stretch with one background and one set of covariates.

    Attributes:
        bounds: The first step of each run, and then the window's length.
        size: The steps of each run that count: all or none.
        context: That of each run.
        cell: The background's cell in each context.
        base: For each context, a one and then the standardised covariates.
        entries: Sparse `(runs, any)`, with an entry for each event. Its columns are the targets,
            the inputs and, if there are gaps, stand-ins for the inputs and unwatched targets.
    """

    def __init__(self, window: Window, design: Design, cell_starts: np.ndarray = WHOLE) -> None:
        self.window, self.design, self.cell_starts = window, design, cell_starts
        seen, length = window.observations, len(window.observations)
        steps, nodes, values = seen.cells()
        opens = np.r_[True, steps[1:] != steps[:-1]][: len(steps)]
        occupied, shifts = steps[opens], np.union1d([0, 1], design.spans)

        contexts = np.arange(length) if design.num_base > 1 else cell_starts - window.first
        contexts = np.r_[0, contexts[(contexts > 0) & (contexts < length)]]
        trials = seen.events.origins[:, 0]
        changes = np.r_[occupied, seen.events.gaps[:, 1:].ravel()]
        breaks = [contexts, trials, trials + design.lags, seen.recording.starts, [window.history]]
        self.bounds = _distinct(np.concatenate([*breaks, [length]]), changes, shifts, length)

        starts = self.bounds[:-1]
        counted = (ages_at(seen.events, starts) >= design.lags) & (starts >= window.history)
        self.size = np.diff(self.bounds) * counted.astype(float)
        self.num_steps = int(self.size.sum())
        self.context = (np.searchsorted(contexts, starts, side="right") - 1).astype(np.uint32)
        self.context_size = np.bincount(self.context, self.size, len(contexts))
        self.cell = np.searchsorted(cell_starts, contexts + window.first, side="right") - 1
        self.base = np.ones((len(contexts), design.num_base))
        if design.num_base > 1:
            covariates = seen.covariates.between(seen.events, 0, length)
            self.base[:, 1:] = (covariates - design.covariate_centre) / design.covariate_scale

        self._backs: dict[tuple[int, int], sparse.csr_array] = {}
        targets = np.tile([0, 1], (1, design.num_nodes, 1))  # as inputs at lag 0
        spans: Any = np.searchsorted(shifts, np.r_[targets, design.spans])
        self.entries = self._spans(nodes, opens, occupied + shifts[:, None], spans, values)
        self.has_gaps = bool(len(gaps := seen.events.gaps))
        if self.has_gaps:
            each, ends = np.ones(len(gaps)), np.ascontiguousarray(gaps[:, 1:].T)
            away = self._spans(gaps[:, 0].copy(), each > 0, ends, spans[:1], each)
            stand_ins = [self._stand_ins(away, block) for block in design.spans]
            self.entries = matrix = sparse.hstack([self.entries, *stand_ins, away], format="csc")
            # One type of index, so that the loops over it are compiled once.
            matrix.indices, matrix.indptr = sparse.safely_cast_index_arrays(matrix)
        self.kept: dict[Any, Any] = {}  # what the rows' tables keep from pass to pass
        self.room = 0.0  # for that, in bytes
        self.every_run = np.arange(len(self.size), dtype=np.uint32)

    def __len__(self) -> int:
        return self.num_steps

    def run_at(self, steps: np.ndarray) -> np.ndarray:
        """Steps past the end get one past the last run."""
        if len(self.size) == self.bounds[-1]:
            return np.minimum(steps, len(self.size)).astype(np.int32)
        if self.bounds[-1] < DENSE_BELOW * steps.size:
            runs = np.arange(len(self.bounds), dtype=np.int32)
            return runs.repeat(np.r_[np.diff(self.bounds), 1]).take(steps, mode="clip")
        return (np.searchsorted(self.bounds, steps, side="right") - 1).astype(np.int32)

    def _spans(
        self,
        nodes: np.ndarray,
        opens: np.ndarray,
        steps: np.ndarray,
        spans: np.ndarray,
        values: np.ndarray,
    ) -> sparse.csc_array:
        """A column for each pair of rows of `steps` in `spans`, with each value between the two.

        A value that `opens` moves on to the next column of `steps`.
        """
        runs, spans = unsigned(self.run_at(steps)), spans.astype(np.uint32)
        parts = fill_spans(unsigned(nodes), opens, runs, spans, values)
        return sparse.csc_array(parts, (len(self.size), len(parts[2]) - 1))

    def _stand_ins(self, away: sparse.csc_array, spans: np.ndarray) -> sparse.csc_array:
        """Each node's mean, for every step of its span at which it was not watched."""
        distinct, which = np.unique(spans, axis=0, return_inverse=True)
        parts = [
            self.back(*span) @ away @ sparse.diags_array(self.design.mean * (which.ravel() == i))
            for i, span in enumerate(distinct.tolist())
        ]
        return sum(parts[1:], parts[0]).tocsc()

    def back(self, near: int, far: int) -> sparse.csr_array:
        """How many steps of each run lie `near` up to `far` steps back, on average over a run."""
        if (found := self._backs.get((near, far))) is None:
            trials = self.run_at(self.window.observations.events.origins[:, 0])
            parts = overlaps(self.bounds, trials, near, far)
            found = sparse.csr_array(parts, (len(self.size),) * 2)
            if len(self._backs) < len(self.design.spans):  # pairs' own windows are too many
                self._backs[near, far] = found
        return found

    def pieces(self, most_runs: int) -> Iterator["Transitions"]:
        """The same steps in windows of about so many runs, which are not kept."""
        if len(self.size) <= most_runs:
            yield self
            return
        window, history = self.window, history_for(self.design.lags)
        cuts = np.r_[self.bounds[:-1:most_runs], self.bounds[-1]].clip(window.history)
        for start, stop in pairwise(np.unique(cuts).tolist()):
            part = cut_window(window.observations, history, start, stop)
            part.first += window.first
            if len(piece := Transitions(part, self.design, self.cell_starts)):
                yield piece

    def column(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The runs and values of its entries."""
        span = slice(*self.entries.indptr[index : index + 2])
        return self.entries.indices[span], self.entries.data[span]

    def _part(self, start: int, width: int) -> sparse.csc_array:
        """Some columns of `entries`, without a copy. Those past its end are empty."""
        starts = self.entries.indptr.take(np.arange(start, start + width + 1), mode="clip")
        span = slice(starts[0], starts[-1])
        parts = self.entries.data[span], self.entries.indices[span], starts - starts[0]
        return sparse.csc_array(parts, (len(self.size), width))

    @property
    def targets(self) -> sparse.csc_array:
        return self._part(0, self.design.num_nodes)

    @property
    def inputs(self) -> sparse.csc_array:
        return self._part(self.design.num_nodes, self.design.num_inputs)

    @property
    def stand_ins(self) -> sparse.csc_array:
        return self._part(self.design.num_nodes + self.design.num_inputs, self.design.num_inputs)

    @property
    def away(self) -> sparse.csc_array:
        """`(runs, M)`: 1 where a target was not watched."""
        return self._part(self.design.num_nodes + 2 * self.design.num_inputs, self.design.num_nodes)

    @property
    def input_noise(self) -> sparse.csc_array:
        """Unbiased estimates of the variance that thinning gives the inputs."""
        u = self.inputs
        return with_values(u, u.data * (u.data - 1))

    def tied(self, inputs: sparse.sparray, power: int = 1) -> sparse.sparray:
        """Inputs as features."""
        return inputs if self.design.tie is None else inputs @ self.design.tie**power

    def powers(self, part: sparse.csc_array) -> np.ndarray:
        """For each column, the sums over steps of its entries to the powers 0, 1 and 2."""
        return column_powers(*parts_of(part), self.size)

    def columns(self, matrix: sparse.sparray) -> Columns:
        return Columns(matrix, self.size, self.context, len(self.cell))

    @property
    def feature_values(self) -> sparse.csc_array:
        """Unbiased estimates of the features, `(runs, B*M)`."""
        return self.tied(self.inputs + self.stand_ins if self.has_gaps else self.inputs)

    @cached_property
    def features(self) -> Columns:
        return self.columns(self.feature_values)

    @cached_property
    def squares(self) -> Columns:
        return self.columns(with_values(self.features.matrix, self.features.matrix.data**2))

    @cached_property
    def true_squares(self) -> Columns:
        """Unbiased estimates of the squares of the true features."""
        if self.design.tie is None and not self.has_gaps:
            return self.features
        return self.columns(self.squares.matrix - self.tied(self.input_noise, 2))

    @cached_property
    def base_groups(self) -> np.ndarray:
        """A number for each context, shared by those with the same covariates."""
        if self.design.num_base == 1:
            return np.zeros(len(self.base), np.int64)
        rows = self.base.view(f"V{self.base.shape[1] * 8}").ravel()
        return np.unique(rows, return_inverse=True)[1]

    @cached_property
    def second_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Unbiased sums of `x x'` and of `target x'`, for `x` the base and all the features."""
        base, features = self.base[self.context], self.features
        if features.is_dense:
            x = np.c_[base, features.matrix.toarray()]
        else:
            x = sparse.hstack([sparse.csr_array(base), features.matrix], format="csr")
        weighted = x * self.size[:, None]
        products = (left.T @ weighted for left in (x, self.targets))
        gram, matched = products if features.is_dense else (each.toarray() for each in products)
        excess = self.tied(self.tied(sparse.diags_array(self.size @ self.input_noise)).T)
        gram[self.design.num_base :, self.design.num_base :] -= excess.toarray()
        return gram, matched


def _distinct(steps: np.ndarray, changes: np.ndarray, shifts: np.ndarray, last: int) -> np.ndarray:
    """The steps, and the changes after each shift, in order and up to the last."""
    if last < DENSE_BELOW * len(changes) * len(shifts):
        marked = np.zeros(last + shifts[-1] + 1, bool)
        marked[steps[steps <= last]] = True
        for shift in shifts:
            marked[shift:][changes] = True
        return np.flatnonzero(marked[: last + 1])
    steps = np.concatenate([steps, *(changes + shift for shift in shifts)])
    steps = np.sort(steps[steps <= last], kind="stable")
    return steps[np.r_[True, steps[1:] != steps[:-1]]]
