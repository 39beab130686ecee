"""Cuts time into the cells of a background: trials, their halves, and so on down."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..events import Events, bins_at

TRIAL_RANK, ROOT_RANK = 64, 128  # above any rank within a trial, and above any across trials


def trial_starts(events: Events) -> np.ndarray:
    starts = np.unique(events.origins[:, 0])
    return starts[starts < len(events)]


def common_start(events: Events) -> int | None:
    """The first bin of trials that overlap on their clock, which is then the time in a trial."""
    firsts, bins = events.origins.T
    return (
        int(bins.min()) if np.ptp(bins) < np.median(np.diff(firsts, append=len(events))) else None
    )


def times_in_trial(events: Events, steps: np.ndarray, start: int | None) -> np.ndarray:
    """From a `common_start`, since a trial may be read from its first event; else from its own."""
    if start is not None:
        return bins_at(events, steps) - start
    firsts = events.origins[:, 0]
    return steps - firsts[np.searchsorted(firsts, steps, side="right") - 1]


def finest_width(lags: int) -> int:
    """What is faster than this cannot be told from influence."""
    return 1 << (2 * lags + 1).bit_length()


def cut_cells(
    events: Events, finest: int, most: int, widest: float = np.inf, fine: int = 0
) -> np.ndarray:
    """The first steps of at most about `most` cells. Quiet ones stay as wide as `widest`.

    They are narrower than `finest` only while there are fewer than `fine`.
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
        starts, stops = (
            np.r_[starts, found[-1]],
            np.r_[np.minimum(starts + width, stops), stops[halved]],
        )
    return np.sort(np.concatenate(found))


@dataclass(frozen=True)
class Cells:
    """Stretches of time that cross no trial's start, unless there are too many trials."""

    starts: np.ndarray
    trials: np.ndarray  # their first steps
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
        """How far into its trial each starts."""
        return self.starts - self.trials[self.trial]

    def ranks(self, shift: int) -> np.ndarray:
        """For each cell, the level at which it is joined to those before it: log2 of their width.

        That is the highest bit in which its position differs from the last one's, both shifted.
        """

        def highest_bit(positions: np.ndarray) -> np.ndarray:
            positions = positions + shift % (1 << int(positions.max()).bit_length())
            return np.frexp(positions[1:] ^ positions[:-1])[1] - 1

        inside, across = highest_bit(self.within), TRIAL_RANK + highest_bit(self.trial)
        return np.r_[ROOT_RANK, np.where(self.within[1:] > 0, inside, across)]
