"""Cuts time into the cells of a background: trials, their halves, and so on down."""

import numpy as np

from ..events import Events

MOST_CELLS = 2**21  # times the nodes
TRIAL_RANK = 64


def trial_starts(events: Events) -> np.ndarray:
    starts = np.unique(events.origins[:, 0])
    return starts[starts < len(events)]


def finest_width(lags: int) -> int:
    """What is faster than this cannot be told from influence."""
    return 1 << (2 * lags + 1).bit_length()


def cut_cells(events: Events, finest: int, most: int, widest: float = np.inf) -> np.ndarray:
    """The first steps of at most about `most` cells. Quiet ones stay as wide as `widest`."""
    size, starts = len(events.nodes), trial_starts(events)
    if len(starts) > most:
        return starts[:: 1 << (len(starts) // most).bit_length()]
    found, stops = [starts], np.r_[starts[1:], len(events)]
    width = 1 << int((stops - starts).max() - 1).bit_length()
    while width > max(min(finest, widest), 1):
        optional, width = width <= widest, width // 2
        if optional:
            low, high = np.searchsorted(events.cells, [starts * size, stops * size])
            starts, stops = starts[high - low > 1], stops[high - low > 1]
        halved = starts + width < stops
        if optional and sum(map(len, found)) + halved.sum() > most:
            break
        found.append(starts[halved] + width)
        starts, stops = (
            np.r_[starts, found[-1]],
            np.r_[np.minimum(starts + width, stops), stops[halved]],
        )
    return np.sort(np.concatenate(found))


def ranks_of(events: Events, starts: np.ndarray) -> np.ndarray:
    """For each cell, the level at which it is joined to those before it: log2 of their width."""
    trials = trial_starts(events)
    trial = np.searchsorted(trials, starts, side="right") - 1
    within = starts - trials[trial]
    position = np.where(within > 0, within, trial)
    ranks = np.bitwise_count((position & -position) - 1) + TRIAL_RANK * (within == 0)
    ranks[0] = 2 * TRIAL_RANK
    return ranks
