"""A fit of counts as it is posed: the record, its time scale, and which pairs may have a weight."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..background.search import Search
from ..checks import InputError
from ..data.windows import Observations
from ..families.counts import COUNTS
from ..options import Options
from .event_log import EventLog
from .time_scale import TimeScale, find_time_scale

SPAN_GROWTH = 1.5  # from span to span; the histogram misses under 1% of an exponential's variance
REACH_IN_SCALES = 4  # the first limit on the delays; the initial kernel has under 1% beyond it
MAX_DOUBLINGS = 3  # of that limit, for delays that have not decayed by it
MIN_REACHES_IN_LOG = 8  # the log is at least so many times as long as the limit
MIN_CONSTANT_STEPS = 20  # for equal counts to be more than chance
MIN_POOL_SIZE = 5  # sources; among fewer, a pooled weight is confounded with single edges


@dataclass(frozen=True)
class Spans:
    """The bins of the delays' histogram. Span b has the lags `edges[b] <= lag < edges[b + 1]`."""

    edges: np.ndarray

    @classmethod
    def up_to(cls, *ends: int) -> "Spans":
        edges = [1]
        for end in ends:
            while edges[-1] <= end:
                edges.append(min(max(int(edges[-1] * SPAN_GROWTH), edges[-1] + 1), end + 1))
        return cls(np.array(edges))

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    def by_lag(self, shares: np.ndarray) -> np.ndarray:
        """Each lag's share, from lag 1 to the last positive one."""
        return np.trim_zeros(np.repeat(shares / self.widths, self.widths), "b")


class CountProblem:
    """Matrices are indexed like `A`.

    Attributes:
        delays: The share at each lag, if the user gave them.
        reaches: The limits on the delays to try in turn, in steps.
        constant: The nodes whose count never changes, which get no edges.
        neighbours: The map, whose pairs share one weight.
        single: The pairs that may have a weight of their own.
        pool: Their weights at a pooled weight of 1, which would explain all of the row's events.
    """

    def __init__(self, seen: Observations, options: Options) -> None:
        self.observations, self.options, self.events = seen, options, seen.events
        self.nodes, size = seen.events.nodes, len(seen.events.nodes)
        longest = int(np.diff(self.events.origins[:, 0], append=len(seen)).max())
        self.delays = options.delays
        median = None if self.delays is None else 1 + int(self.delays.cumsum().searchsorted(0.5))
        if (least := options.lags or median or 1) >= longest:
            raise InputError(
                f"No trial is longer than lags = {least}, so there is nothing to fit. "
                "Is time the first axis, and the bin width small enough?"
            )
        if not len(replace(seen, events=replace(seen.events, counts=None)).cells()[0]):
            raise InputError("No event was recorded, so there is nothing to fit.")

        self.search = Search(self.events, 1, COUNTS)
        self.scale = find_time_scale(self.events, self.search)
        max_reach = max(min(len(seen) // MIN_REACHES_IN_LOG, longest // 2), 1)
        first = min(REACH_IN_SCALES * self.scale.steps, max_reach)
        self.reaches = [first << n for n in range(MAX_DOUBLINGS + 1) if first << n <= max_reach]
        if options.lags:
            self.reaches = [options.lags]
            self.scale = TimeScale(-(-options.lags // REACH_IN_SCALES), self.scale.directed)
        if median:
            self.reaches = [len(self.delays)]
            self.scale = TimeScale(-(-median // 2), self.scale.directed)
        ends = range(1, self.reaches[0] + 1) if median else self.reaches
        self.spans = Spans.up_to(*ends, placebo_end(self.reaches[-1]))
        self.log = EventLog(seen, self.scale.steps)

        rate, (starts, _, _, counts, _) = self.log.rate, self.log.by_node
        always = np.diff(starts) >= seen.watched_steps().clip(MIN_CONSTANT_STEPS)
        self.constant = np.array(
            [always[j] and not np.ptp(counts[starts[j] : starts[j + 1]]) for j in range(size)], bool
        )
        rate = rate * ~self.constant
        self.allowed = options.permitted(self.nodes, size) & np.outer(rate > 0, rate > 0)
        self.neighbours = options.neighbours_of(self.nodes) * self.allowed
        self.single = self.allowed & (self.neighbours == 0)
        pooled = self.single & (self.single.sum(1, keepdims=True) >= MIN_POOL_SIZE)
        self.pool = pooled * (rate / (pooled @ rate).clip(1e-100))[:, None]

    @cached_property
    def standard(self) -> tuple[np.ndarray, np.ndarray]:
        """Each covariate's mean and standard deviation, over evenly spaced steps."""
        steps = np.unique(np.linspace(0, len(self.log) - 1, 10_007).astype(int))
        values = self.observations.covariates.at(self.events, steps)
        return values.mean(0), np.where(values.std(0) > 1e-12, values.std(0), 1)


def placebo_end(reach: int) -> int:
    """The last placebo lag. They follow the real lags, and are as many but at least 3."""
    return max(2 * reach, reach + 3)
