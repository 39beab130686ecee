"""What was observed, and windows of it in which each transition counts exactly once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..events import Events, is_watched
from ..families.base import Family
from ..families.binary import BINARY
from .covariates import Covariates, as_covariates
from .recording import Recording, as_recording

WINDOW_ENTRIES = 2**22
STREAMING_ENTRIES = 2**20
# Smaller windows stay in the cache. Only with more nodes or blocks does a larger one pay.
CACHED_RUNS, CACHED_NODES = 2**17, 128
DENSE_CELLS = 2**21


@dataclass
class Observations:
    """Events with their recording and covariates. `observations[start:stop]` is a block of time.

    The gaps of `events` are sorted, do not overlap, and include those of `recording`.
    """

    events: Events
    recording: Recording
    covariates: Covariates
    family: ClassVar[Family] = BINARY

    def __len__(self) -> int:
        return self.events.num_steps

    def __getitem__(self, steps: slice) -> "Observations":
        covariates = replace(self.covariates, given=self.covariates.given[steps])
        return Observations(self.events[steps], self.recording[steps], covariates)

    def latest(self, most_cells: int) -> "Observations":
        """Of a longer log, the steps up to its last event."""
        size, cells = len(self.events.nodes), self.events.cells
        long = len(self) * size > most_cells and len(cells)
        last = int(cells[-1]) // size + 1 if long else len(self)
        return self[max(last - most_cells // size, 0) : last]

    def cells(self, family: Family = BINARY) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The step, node and unbiased value of each watched cell with a record."""
        cells = np.asarray(self.events.cells)
        steps = cells // len(self.events.nodes)
        nodes = steps * -len(self.events.nodes)
        nodes += cells
        values = self.recording.values(self.events, steps, nodes, family)
        watched = is_watched(self.events, steps, nodes) if len(self.events.gaps) else slice(None)
        return steps[watched], nodes[watched], values[watched]

    def watched_steps(self) -> np.ndarray:
        node, start, stop = self.events.gaps.T
        return len(self) - np.bincount(node, stop - start, len(self.events.nodes))

    def hiding(self, gaps: np.ndarray) -> "Observations":
        """The same with more gaps, given as rows of (node, start, stop)."""
        gaps, stride = np.r_[self.events.gaps, gaps], len(self) + 1
        if len(gaps := gaps[gaps[:, 1] < gaps[:, 2]]):
            starts, stops = np.sort(gaps[:, :1] * stride + gaps[:, 1:], axis=0).T
            apart = starts[1:] > stops[:-1]
            starts, stops = starts[np.r_[True, apart]], stops[np.r_[apart, True]]
            gaps = np.c_[starts // stride, starts % stride, stops % stride]
        return replace(self, events=replace(self.events, gaps=gaps))


def observe(
    events: Events, p: Any, missing: str = "events", covariates: Any = None, calendar: Any = None
) -> Observations:
    recording = as_recording(p, events, missing)
    table = as_covariates(covariates, calendar, events)
    return Observations(events, recording, table).hiding(recording.gaps(len(events)))


@dataclass
class Window:
    """A block of time. Its first `history` steps are no targets: they count in earlier windows."""

    observations: Observations
    first: int  # where it starts in the whole
    history: int


def history_for(lags: int) -> int:
    """Missed events are traced this far back, and the checks of a fit look as far."""
    return 4 * lags + 12


def cut_window(observations: Observations, history: int, start: int, stop: int) -> Window:
    """The window whose targets are the steps from `start` up to `stop`."""
    first = max(start - history, 0)
    return Window(observations[first:stop], first, start - first)


def dense_blocks(steps: range, num_nodes: int, margin: int) -> Iterator[tuple[slice, slice]]:
    """Spans that fit in memory as rasters, with margins, and the part of each that is its own."""
    length = max(DENSE_CELLS // num_nodes, 4 * margin)
    for start in steps[::length]:
        first, stop = max(start - margin, 0), min(start + length, steps.stop)
        yield slice(first, min(stop + margin, steps.stop)), slice(start - first, stop - first)


def entries_a_step(observations: Observations, num_blocks: int) -> float:
    """About how many numbers the solver stores for each step."""
    events, steps = observations.events, max(len(observations), 1)
    rate, size = len(events.cells) / steps, len(events.nodes)
    if count := len(observations.covariates.names):  # then every node tabulates every step
        return num_blocks * rate + 4 + count + size
    runs = _runs_a_step(observations, num_blocks)
    unwatched = size - observations.watched_steps().sum() / steps
    return (num_blocks + 1) * (rate + runs * unwatched) + 4 * runs


def _runs_a_step(observations: Observations, num_blocks: int) -> float:
    events = observations.events
    changes = 2 * len(events.gaps) + len(observations.recording.p) + len(events.origins)
    return min((num_blocks + 2) * (len(events.cells) + changes) / max(len(observations), 1), 1)


def window_length(
    observations: Observations, num_blocks: int, streaming: bool, screened: bool = True
) -> int:
    """The steps in a window of bounded size. Only screening gains by one that fits the cache."""
    entries = STREAMING_ENTRIES if streaming else WINDOW_ENTRIES
    runs = CACHED_RUNS * max(num_blocks, len(observations.events.nodes) / CACHED_NODES)
    runs = runs if screened else np.inf
    lengths = (
        entries / entries_a_step(observations, num_blocks),
        runs / _runs_a_step(observations, num_blocks),
    )
    return max(int(min(lengths)), 256)
