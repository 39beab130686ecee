"""The events of a fit, as transitions that can be gone through again and again."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..checks import check_fraction
from ..data.covariates import as_covariates
from ..data.windows import Window, counted_steps, cut_window, entries_a_step, window_length
from ..events import Events
from .design import Design, as_lag_basis
from .options import Options
from .transitions import Transitions
from .validation import check_axes, check_steps

MOST_KEPT_ENTRIES = 40_000_000


class Stream:
    """Iterating gives the transitions, a window at a time.

    Attributes:
        num_steps: The number of transitions that count.
        unwatched_steps: How many more would, had every node been watched.
    """

    def __init__(self, events: Events, options: Options, streaming: bool = False) -> None:
        """If `streaming`, windows are small and none is kept unless it is the only one."""
        check_axes(events, options.lags)
        self.events = events
        self.covariates = as_covariates(options.covariates, options.calendar, events)
        count = len(self.covariates.names)
        self.window_length = window_length(events, options.lags, count, streaming)
        p = check_fraction(options.p, events.nodes).numpy()
        basis = as_lag_basis(options.lag_basis, options.lags)
        self.design = Design(p, options.q, options.lags, basis, np.zeros(count), np.ones(count))
        self.num_steps = self._count_steps(events)
        watched = replace(events, gaps=events.gaps[:0])
        self.unwatched_steps = self._count_steps(watched) - self.num_steps
        check_steps(events, options.lags, self.num_steps, self.unwatched_steps)
        if count:
            self._standardise_covariates(centred=options.nu is None)  # or a fixed nu would move

        self._kept: list[Transitions] | None = None
        entries = events.num_steps * entries_a_step(events, options.lags, count)
        if events.num_steps <= self.window_length or (
            entries <= MOST_KEPT_ENTRIES and not streaming
        ):
            self._kept = list(self)

    def _spans(self) -> Iterator[tuple[int, int]]:
        for start in range(0, self.events.num_steps, self.window_length):
            yield start, min(start + self.window_length, self.events.num_steps)

    def _windows(self) -> Iterator[Window]:
        for start, stop in self._spans():
            yield cut_window(self.events, self.covariates, self.design.lags, start, stop)

    def __iter__(self) -> Iterator[Transitions]:
        if self._kept is not None:
            return iter(self._kept)
        return (Transitions(w, self.design) for w in self._windows() if w.counted.any())

    def _count_steps(self, events: Events) -> int:
        lags = self.design.lags
        return sum(int(counted_steps(events, lags, *span).sum()) for span in self._spans())

    def _standardise_covariates(self, centred: bool) -> None:
        def values() -> Iterator[np.ndarray]:
            return (window.covariates[window.counted] for window in self._windows())

        centre = np.sum([block.sum(0) for block in values()], axis=0) / self.num_steps * centred
        scale = np.sqrt(sum(((block - centre) ** 2).sum(0) for block in values()) / self.num_steps)
        scale = np.where(scale > 1e-12 * abs(centre), scale, 1 + abs(centre))
        self.design = replace(self.design, covariate_centre=centre, covariate_scale=scale)
