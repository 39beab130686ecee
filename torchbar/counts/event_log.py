"""The recorded counts, laid out for passes whose cost follows the events."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..background.cells import trial_starts
from ..data.windows import Observations
from ..events import counts_of

POINTS_AN_EVENT = 1.5  # their noise, which the sandwich sees, is then below that of the events
DENSE_ABOVE = 0.25  # occupied cells a step
MOST_BLOCKS = 64  # of time, for the sandwich; its t statistics are nearly normal by then
FEWEST_BLOCKS = 8
CELLS_AT_ONCE = 2**16  # points times nodes, to stay in the cache


class Sources(NamedTuple):
    """The cells with a record, node by node. Node j has those from `starts[j]` on."""

    starts: np.ndarray
    steps: np.ndarray
    ends: np.ndarray  # of their trials
    counts: np.ndarray
    p: np.ndarray


@dataclass(frozen=True)
class Stretch:
    """Steps of one block. A sum over all its steps is estimated by one over these points.

    Attributes:
        lengths: How many steps each point stands for. One that only holds an event has none.
    """

    block: int
    start: int
    stop: int
    points: np.ndarray
    lengths: np.ndarray


class Log:
    """The cells with a record, in order of time, and the steps at which a pass looks.

    Attributes:
        values: The cells' unbiased counts, which are the recorded ones over p.
        rate: The estimated true events a step, for each node.
        blind: The gaps, each with the steps after it whose history is mostly unknown.
    """

    def __init__(self, seen: Observations, scale: int) -> None:
        events, recording = seen.events, seen.recording
        self.seen, self.scale, self.size = seen, scale, len(events.nodes)
        self.p = recording.mean(len(seen))
        steps, nodes = np.divmod(np.asarray(events.cells), self.size)
        p, counts = recording.p[recording.period_of(steps), nodes], counts_of(events)
        watched = ~_within(events.gaps, steps, nodes, len(seen))
        self.steps, self.nodes = steps[watched], nodes[watched]
        self.values = counts[watched] / p[watched]
        self.rate = np.bincount(self.nodes, self.values, self.size) / seen.watched_steps().clip(1)

        self.dense = len(self.steps) > DENSE_ABOVE * len(self)  # every step is a point

        bounds = np.r_[trial_starts(events), len(seen)]
        order, ends = self.nodes.argsort(kind="stable"), bounds[bounds.searchsorted(steps, "right")]
        starts = np.searchsorted(self.nodes[order], np.arange(self.size + 1))
        parts = steps, ends, counts.astype(float), p
        self.sources = Sources(starts, *(each[watched][order] for each in parts))

        # A cell counts once most of its own node's history is known.
        self.trials, self.wait = bounds[:-1], min(2 * scale, int(np.diff(bounds).max()) // 4)
        longer = events.gaps + np.minimum(self.wait, np.diff(events.gaps[:, 1:])) * [0, 0, 1]
        self.blind = seen.hiding(longer.clip(max=[self.size, len(seen), len(seen)])).events.gaps

    def age(self, steps: np.ndarray) -> np.ndarray:
        """How far into their trials."""
        return steps - self.trials[self.trials.searchsorted(steps, side="right") - 1]

    def __len__(self) -> int:
        return len(self.seen)

    @cached_property
    def num_blocks(self) -> int:
        return min(max(len(self) // (8 * self.scale), FEWEST_BLOCKS), MOST_BLOCKS, len(self))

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
        spans, each = spans.clip(1).astype(int), POINTS_AN_EVENT / (len(spans) + 1)
        times = np.r_[0, (self.steps + 1 + np.r_[0, spans][:, None]).ravel().clip(max=len(self))]
        changes = np.repeat(each * np.r_[(1 / spans).sum(), -1 / spans], len(self.steps))
        least = each * max(len(self.steps), 1000) / len(self)
        times, which = np.unique(times, return_inverse=True)
        density = np.bincount(which, np.r_[least, changes]).cumsum().clip(min(least, 1), 1)
        passed = np.r_[0, (density * np.diff(times, append=len(self))).cumsum()]
        marks = np.arange(0.5, passed[-1])
        run = np.searchsorted(passed, marks, side="right") - 1
        drawn = times[run] + ((marks - passed[run]) / density[run]).astype(np.int64)
        points, which = np.unique(np.r_[drawn, self.steps], return_inverse=True)
        return points, np.bincount(which[: len(drawn)], 1 / density[run], len(points))

    def at(self, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
        """The unbiased counts at its points, and p, which is 0 where a cell does not count."""
        points, recording = stretch.points, self.seen.recording
        values = np.zeros((self.size, len(points)))
        cells = slice(*self.steps.searchsorted([stretch.start, stretch.stop]))
        values[self.nodes[cells], points.searchsorted(self.steps[cells])] = self.values[cells]
        begun = self.age(points) >= self.wait
        p = recording.p.T.take(recording.period_of(points), axis=1) * begun
        for node, start, stop in overlapping(self.blind, stretch.start, stretch.stop).tolist():
            p[node, slice(*points.searchsorted([start, stop]))] = 0
        return values, p

    def fill_unwatched(
        self,
        stretch: Stretch,
        usual: np.ndarray,
        sums: Sequence[np.ndarray],
        kernels: Sequence[np.ndarray],
    ) -> None:
        """Add to delayed sums what nodes usually do, before a trial and while unwatched."""
        points, age, reach = stretch.points, self.age(stretch.points), len(kernels[0])
        usual, early = np.broadcast_to(usual, sums[0].shape), np.flatnonzero(age < reach)
        gaps = overlapping(self.seen.events.gaps, stretch.start - reach, stretch.stop)
        for values, kernel in zip(sums, kernels, strict=True):
            passed = kernel.cumsum()
            values[:, early] += (passed[-1] - passed[age[early]]) * usual[:, early]
            for node, *bounds in gaps:
                since, until = (points - np.array(bounds)[:, None]).clip(0, age.clip(max=reach - 1))
                values[node] += (passed[since] - passed[until]) * usual[node]


def overlapping(gaps: np.ndarray, start: int, stop: int) -> np.ndarray:
    return gaps[(gaps[:, 1] < stop) & (gaps[:, 2] > start)]


def _within(gaps: np.ndarray, steps: np.ndarray, nodes: np.ndarray, length: int) -> np.ndarray:
    bounds = (gaps[:, :1] * (length + 1) + gaps[:, 1:]).ravel()
    return np.searchsorted(bounds, nodes * (length + 1) + steps, side="right") % 2 == 1
