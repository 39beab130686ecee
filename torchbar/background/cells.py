"""Cuts time dyadically into time cells: the intervals in which a background is constant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..events import Events, ages_at, bins_at

TRIAL_RANK, ROOT_RANK = 64, 128  # exceed any rank within a trial, and any across trials


def trial_starts(events: Events) -> np.ndarray:
    starts = np.unique(events.origins[:, 0])
    return starts[starts < len(events)]


def common_start(events: Events) -> int | None:
    """The earliest bin, if the trials overlap on their clock and so share a time axis."""
    firsts, bins = events.origins.T
    overlapping = np.ptp(bins) < np.median(np.diff(firsts, append=len(events)))
    return int(bins.min()) if overlapping else None


def times_in_trial(events: Events, steps: np.ndarray, start: int | None) -> np.ndarray:
    """Steps since the `common_start`, if any: a trial's own start may be just its first event."""
    return ages_at(events, steps) if start is None else bins_at(events, steps) - start


def finest_width(lags: int) -> int:
    """The shortest time scale of drift, in steps. Faster drift is confounded with the edges."""
    return 1 << (2 * lags + 1).bit_length()


def cut_cells(
    events: Events, finest: int, most: int, widest: float = np.inf, fine: int = 0
) -> np.ndarray:
    """The first steps of up to about `most` time cells, found by halving the trials repeatedly.

    Those with under two events stop at the width `widest`. Widths below `finest` are used only
    while that leaves at most `fine` time cells.
    """
    size, starts = len(events.nodes), trial_starts(events)
    if len(starts) > most:
        return starts[:: 1 << (len(starts) // most).bit_length()]
    found, stops = [starts], np.r_[starts[1:], len(events)]
    width = 1 << int((stops - starts).max() - 1).bit_length()
    while width > 1:
        optional, width = width <= widest, width // 2
        if optional:
            low, high = np.searchsorted(events.cells, [starts * size, stops * size])
            starts, stops = starts[high - low > 1], stops[high - low > 1]
        halved = starts + width < stops
        if optional and sum(map(len, found)) + halved.sum() > (most if width >= finest else fine):
            break
        found.append(starts[halved] + width)
        stops = np.r_[np.minimum(starts + width, stops), stops[halved]]
        starts = np.r_[starts, found[-1]]
    return np.sort(np.concatenate(found))


@dataclass(frozen=True)
class Cells:
    """Time cells. Each lies within one trial, unless there are more trials than time cells."""

    starts: np.ndarray
    trials: np.ndarray  # the first step of each trial
    length: int

    @classmethod
    def of(cls, events: Events, starts: np.ndarray) -> "Cells":
        return cls(starts, trial_starts(events), len(events))

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts, append=self.length)

    @cached_property
    def trial(self) -> np.ndarray:
        return np.searchsorted(self.trials, self.starts, side="right") - 1

    @cached_property
    def within(self) -> np.ndarray:
        """The steps from the start of its trial to the start of each time cell."""
        return self.starts - self.trials[self.trial]

    def ranks(self, shift: int) -> np.ndarray:
        """The level of the tree at which each time cell joins the block before it: log2 of a width.

        That is the highest bit in which its position and the previous one differ, after a `shift`.
        """

        def highest_bit(positions: np.ndarray) -> np.ndarray:
            positions = positions + shift % (1 << int(positions.max()).bit_length())
            return np.frexp(positions[1:] ^ positions[:-1])[1] - 1

        inside, across = highest_bit(self.within), TRIAL_RANK + highest_bit(self.trial)
        return np.r_[ROOT_RANK, np.where(self.within[1:] > 0, inside, across)]
