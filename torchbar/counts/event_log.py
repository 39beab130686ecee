"""The recorded counts, laid out for passes whose cost follows the events."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..data.windows import Observations
from ..events import ages_at, counts_of, is_watched, trial_ends_at

POINTS_PER_EVENT = 1.5  # sampled steps; the sampling noise is then below that of the events
DENSE_ABOVE = 0.25  # occupied cells a step, above which a pass reads every step
MIN_BLOCKS, MAX_BLOCKS = 8, 64  # of time, for the sandwich; at 64 its t statistics are near normal
CELLS_AT_ONCE = 2**16  # points times nodes in a stretch, to stay in the processor's cache


class NodeEvents(NamedTuple):
    """The cells with a record, node by node. Node j has those from `starts[j]` on."""

    starts: np.ndarray
    steps: np.ndarray
    ends: np.ndarray  # of their trials
    counts: np.ndarray
    p: np.ndarray


@dataclass(frozen=True)
class Stretch:
    """Consecutive steps within one block. Its `points` are the steps that a pass reads."""

    block: int
    start: int
    stop: int
    points: np.ndarray
    lengths: np.ndarray  # sampling weights, in steps; 0 at a point that is only there for its event


class EventLog:
    """The cells with a record, in order of time, and the steps that a pass reads.

    Attributes:
        values: The cells' unbiased counts, which are the recorded ones over p.
        rate: The estimated true events a step, for each node.
        by_node: The same cells, ordered by node.
        masked: The gaps, each extended by the steps whose history lies mostly in it.
    """

    def __init__(self, seen: Observations, scale: int) -> None:
        events, recording = seen.events, seen.recording
        self.seen, self.scale, self.size = seen, scale, len(events.nodes)
        self.p = recording.mean(len(seen))
        steps, nodes = np.divmod(np.asarray(events.cells), self.size)
        p, counts = recording.p[recording.period_of(steps), nodes], counts_of(events)
        watched = is_watched(events, steps, nodes)
        self.steps, self.nodes = steps[watched], nodes[watched]
        self.values = counts[watched] / p[watched]
        self.rate = np.bincount(self.nodes, self.values, self.size) / seen.watched_steps().clip(1)

        self.dense = len(self.steps) > DENSE_ABOVE * len(self)  # every step is a point
        self.num_blocks = min(max(len(self) // (8 * scale), MIN_BLOCKS), MAX_BLOCKS, len(self))

        order, ends = self.nodes.argsort(kind="stable"), trial_ends_at(events, steps)
        starts = np.searchsorted(self.nodes[order], np.arange(self.size + 1))
        parts = steps, ends, counts.astype(float), p
        self.by_node = NodeEvents(starts, *(each[watched][order] for each in parts))

        # A cell enters the equations once most of its own node's history is known.
        self.burn_in = min(
            2 * scale, int(np.diff(events.origins[:, 0], append=len(seen)).max()) // 4
        )
        longer = events.gaps + np.minimum(self.burn_in, np.diff(events.gaps[:, 1:])) * [0, 0, 1]
        self.masked = seen.hiding(longer.clip(max=[self.size, len(seen), len(seen)])).events.gaps

    def __len__(self) -> int:
        return len(self.seen)

    @cached_property
    def stretches(self) -> list[Stretch]:
        points, lengths = self._points()
        # Blocks have equally many points, so that a busy time is not all in one.
        count = self.num_blocks * -(-len(points) * self.size // (self.num_blocks * CELLS_AT_ONCE))
        firsts = np.arange(count + 1) * len(points) // count
        times = np.r_[0, points[firsts[1:-1]], len(self)].tolist()
        return [
            Stretch(n * self.num_blocks // count, times[n], times[n + 1], points[a:b], lengths[a:b])
            for n, (a, b) in enumerate(pairwise(firsts.tolist()))
            if a < b
        ]

    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        """Systematic sampling, densest just after events, with Horvitz-Thompson weights."""
        if self.dense:
            return np.arange(len(self)), np.ones(len(self))
        spans = np.array([self.scale / 8, self.scale / 2, 2 * self.scale, 8 * self.scale])
        spans, each = spans.clip(1).astype(int), POINTS_PER_EVENT / (len(spans) + 1)
        times = np.r_[0, (self.steps + 1 + np.r_[0, spans][:, None]).ravel().clip(max=len(self))]
        changes = np.repeat(each * np.r_[(1 / spans).sum(), -1 / spans], len(self.steps))
        floor = each * max(len(self.steps), 1000) / len(self)  # the density far from any event
        times, which = np.unique(times, return_inverse=True)
        density = np.bincount(which, np.r_[floor, changes]).cumsum().clip(min(floor, 1), 1)
        cumulative = np.r_[0, (density * np.diff(times, append=len(self))).cumsum()]
        marks = np.arange(0.5, cumulative[-1])
        run = np.searchsorted(cumulative, marks, side="right") - 1
        drawn = times[run] + ((marks - cumulative[run]) / density[run]).astype(np.int64)
        points, which = np.unique(np.r_[drawn, self.steps], return_inverse=True)
        return points, np.bincount(which[: len(drawn)], 1 / density[run], len(points))

    def at(self, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
        """The unbiased counts at its points, and p, which is 0 where a cell is masked."""
        points, recording = stretch.points, self.seen.recording
        values = np.zeros((self.size, len(points)))
        cells = slice(*self.steps.searchsorted([stretch.start, stretch.stop]))
        values[self.nodes[cells], points.searchsorted(self.steps[cells])] = self.values[cells]
        begun = ages_at(self.seen.events, points) >= self.burn_in
        p = recording.p.T.take(recording.period_of(points), axis=1) * begun
        for node, start, stop in overlapping(self.masked, stretch.start, stretch.stop).tolist():
            p[node, slice(*points.searchsorted([start, stop]))] = 0
        return values, p

    def fill_unwatched(
        self,
        stretch: Stretch,
        usual: np.ndarray,
        sums: Sequence[np.ndarray],
        kernels: Sequence[np.ndarray],
    ) -> None:
        """Impute the mean `usual` in the delayed sums, for lags before a trial or in a gap."""
        points, age, reach = (
            stretch.points,
            ages_at(self.seen.events, stretch.points),
            len(kernels[0]),
        )
        usual, early = np.broadcast_to(usual, sums[0].shape), np.flatnonzero(age < reach)
        gaps = overlapping(self.seen.events.gaps, stretch.start - reach, stretch.stop)
        for values, kernel in zip(sums, kernels, strict=True):
            cumulative = kernel.cumsum()
            values[:, early] += (cumulative[-1] - cumulative[age[early]]) * usual[:, early]
            for node, *bounds in gaps:
                since, until = (points - np.array(bounds)[:, None]).clip(0, age.clip(max=reach - 1))
                values[node] += (cumulative[since] - cumulative[until]) * usual[node]

    def watched_share(self, stretch: Stretch, kernel: np.ndarray) -> np.ndarray:
        """Of the delayed sums. Dividing by it imputes the local mean, which an epidemic needs."""
        unknown = np.zeros((self.size, len(stretch.points)))
        self.fill_unwatched(stretch, np.ones((self.size, 1)), [unknown], [kernel])
        return (1 - unknown).clip(1e-9)


def overlapping(gaps: np.ndarray, start: int, stop: int) -> np.ndarray:
    return gaps[(gaps[:, 1] < stop) & (gaps[:, 2] > start)]
