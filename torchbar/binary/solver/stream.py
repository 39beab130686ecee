"""The observations of a fit, as transitions that can be gone through again and again."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...checks import InputError
from ...data.recording import events_a_cell
from ...data.windows import (
    Observations,
    Window,
    cut_window,
    entries_a_step,
    history_for,
    window_length,
)
from ...events import Events
from ...options import Options
from ...support.threads import in_threads
from .lag_windows import design_for
from .transitions import WHOLE, Transitions

# These bound the memory that is kept between passes, at about half a gigabyte each.
MOST_KEPT_ENTRIES = 40_000_000
MOST_KEPT_STREAMING = 2**22
MOST_TABLE_BYTES = 2**29


class Stream:
    """Windows are cut when asked for, and their transitions are kept if there is room.

    Attributes:
        num_steps: The number of transitions, whether or not every node was watched.
        history: The steps before its targets that a window needs.
    """

    def __init__(
        self,
        seen: Observations,
        options: Options,
        streaming: bool = False,
        windows: np.ndarray | None = None,
    ) -> None:
        """If `streaming`, the windows and the cache are small."""
        self.observations, self.events, lags = seen, seen.events, options.lags
        lengths = np.diff(self.events.origins[:, 0], append=len(seen))
        self.num_steps, self.history = int((lengths - lags).clip(0).sum()), history_for(lags)
        _check_size(self.events, lags, self.num_steps)

        count, self.streaming = len(seen.covariates.names), streaming
        multiplicity = events_a_cell(self.events, seen.recording)
        self.design = design_for(options, multiplicity, count, windows)
        blocks = self.design.entries_an_event
        self.window_length = window_length(seen, blocks, streaming, self.design.screened)
        room = MOST_KEPT_STREAMING if streaming else MOST_KEPT_ENTRIES
        self.keeping = len(seen) * entries_a_step(seen, blocks) <= room
        self._kept: dict[tuple[int, int], Transitions] = {}
        self._kept_starts = WHOLE
        if len(self.events.gaps):
            self._measure_means()
        if count:
            self._standardise_covariates(centred=options.nu is None)  # or a fixed nu would move

    def windows(self, history: int = 0) -> Iterator[Window]:
        for start in range(0, len(self.observations), self.window_length):
            yield cut_window(self.observations, history, start, start + self.window_length)

    def transitions(self, window: Window, cell_starts: np.ndarray) -> Transitions:
        if not self.keeping:
            return Transitions(window, self.design, cell_starts)
        if not np.array_equal(cell_starts, self._kept_starts):
            self._kept, self._kept_starts = {}, cell_starts
        key = window.first + window.history, len(window.observations)
        if key not in self._kept:
            data = self._kept[key] = Transitions(window, self.design, cell_starts)
            data.room = MOST_TABLE_BYTES * len(data) / self.num_steps
        return self._kept[key]

    def over(self, cell_starts: np.ndarray = WHOLE) -> Iterator[Transitions]:
        """The transitions, a window at a time, cut at the cells of a background."""
        build = partial(self.transitions, cell_starts=cell_starts)
        if not self.keeping:
            return filter(len, map(build, self.windows(self.history)))
        whole = sum(map(len, self._kept.values())) == self.num_steps
        if not (whole and np.array_equal(cell_starts, self._kept_starts)):
            self._kept, self._kept_starts = {}, cell_starts
            in_threads(build, [*self.windows(self.history)])
        return (data for _, data in sorted(self._kept.items()) if len(data))

    def _measure_means(self) -> None:
        total = np.zeros(len(self.events.nodes))
        for window in self.windows():
            _, nodes, values = window.observations.cells()
            total += np.bincount(nodes, values, len(total))
        mean = total / np.maximum(self.observations.watched_steps(), 1)
        self.design = replace(self.design, mean=mean.clip(1e-12, 1))

    def _standardise_covariates(self, centred: bool) -> None:
        def values() -> Iterator[np.ndarray]:
            for seen in (window.observations for window in self.windows()):
                yield seen.covariates.between(seen.events, 0, len(seen))

        steps = len(self.observations)
        centre = np.sum([block.sum(0) for block in values()], axis=0) / steps * centred
        scale = np.sqrt(sum(((block - centre) ** 2).sum(0) for block in values()) / steps)
        scale = np.where(scale > 1e-12 * abs(centre), scale, 1 + abs(centre))
        self.design = replace(self.design, covariate_centre=centre, covariate_scale=scale)


def _check_size(events: Events, lags: int, counted: int) -> None:
    if len(events.nodes) > max(10 * events.num_steps, 100) and events.num_steps > lags:
        raise InputError(
            f"The data has {len(events.nodes):,} nodes but {events.num_steps:,} steps. Time must "
            "be the first axis: transpose it, or use narrower bins."
        )
    if counted == 0:
        raise InputError(
            f"There is no transition to fit: with lags={lags} a trial needs {lags + 1} steps, "
            f"and the data has {events.num_steps} in {len(events.origins)} trial(s). "
            "Use narrower bins or fewer lags."
        )
