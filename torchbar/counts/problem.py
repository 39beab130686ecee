"""A fit of counts as it is posed: the record, its time scale, and which pairs may have a weight."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..background.search import Search
from ..checks import InputError
from ..data.windows import Observations
from ..families.counts import COUNTS
from ..options import Options
from .delays import Spans
from .event_log import Log
from .time_scale import TimeScale, find_time_scale

REACH = 4  # time scales: a fading kernel has under 1% left by then
DOUBLINGS = 3  # of the reach, for delays that have not faded by its end
LEAST_TURNS = 8  # reaches in the log
FEWEST_POOLED = 5  # nodes: among fewer, a pool cannot be told from single edges


class CountProblem:
    """Matrices are indexed like `A`.

    Attributes:
        reaches: The longest delays to try, in turn.
        neighbours: The map, whose pairs share one weight.
        single: The pairs that may have a weight of their own.
        pool: What a pooled weight of 1 gives each of those: all of its row's events, in all.
    """

    def __init__(self, seen: Observations, options: Options) -> None:
        self.observations, self.options, self.events = seen, options, seen.events
        self.nodes, size = seen.events.nodes, len(seen.events.nodes)
        longest = int(np.diff(self.events.origins[:, 0], append=len(seen)).max())
        if (options.lags or 1) >= longest:
            raise InputError(
                f"No trial is longer than lags = {options.lags or 1}, so there is nothing to fit. "
                "Is time the first axis, and the bin width small enough?"
            )
        if not len(replace(seen, events=replace(seen.events, counts=None)).cells()[0]):
            raise InputError("No event was recorded, so there is nothing to fit.")

        self.search = Search(self.events, 1, COUNTS)
        self.scale = find_time_scale(self.events, self.search)
        most = max(min(len(seen) // LEAST_TURNS, longest // 2), 1)
        first = min(REACH * self.scale.steps, most)
        self.reaches = [first << n for n in range(DOUBLINGS + 1) if first << n <= most]
        if options.lags:
            self.reaches = [options.lags]
            self.scale = TimeScale(-(-options.lags // REACH), self.scale.directed)
        self.spans = Spans.up_to(*self.reaches, placebo_end(self.reaches[-1]))
        self.log = Log(seen, self.scale.steps)

        rate = self.log.rate
        self.allowed = options.permitted(self.nodes, size) & np.outer(rate > 0, rate > 0)
        self.neighbours = options.neighbours_of(self.nodes) * self.allowed
        self.single = self.allowed & (self.neighbours == 0)
        pooled = self.single & (self.single.sum(1, keepdims=True) >= FEWEST_POOLED)
        self.pool = pooled * (rate / (pooled @ rate).clip(1e-100))[:, None]

    @cached_property
    def standard(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of each covariate, over some of the steps."""
        steps = np.unique(np.linspace(0, len(self.log) - 1, 10_007).astype(int))
        values = self.observations.covariates.at(self.events, steps)
        return values.mean(0), np.where(values.std(0) > 1e-12, values.std(0), 1)


def placebo_end(reach: int) -> int:
    """Placebo lags follow the real ones, and are as many."""
    return max(2 * reach, reach + 3)
