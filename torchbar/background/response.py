"""Looks for a response that is locked to the start of each trial."""

import numpy as np

from ..events import Events, counted_chunks
from .cells import Cells, common_start, times_in_trial, trial_starts
from .scales import Contrasts
from .tree import Forest

FEWEST_TRIALS = 8  # the mean over n trials takes up an n-th of every edge
MOST_PLACES = 2**12  # in a trial, to bound memory


def find_response(events: Events, most_cells: int) -> int:
    """The steps in the cells that it calls for, if so many cells can follow it; else 0.

    Bursts show in the sum over trials too. Their share is that in odd trials less even ones.
    """
    trials, size, start = trial_starts(events), len(events.nodes), common_start(events)
    firsts, lengths = times_in_trial(events, trials, start), np.diff(trials, append=len(events))
    if np.count_nonzero(lengths > 1) < FEWEST_TRIALS:
        return 0
    longest = int((firsts + lengths).max())
    grain = 1 << int(max(len(events) / most_cells, longest / MOST_PLACES)).bit_length()
    places = places_of(grain, -(-longest // grain))
    counts = np.zeros((2, size, len(places.starts)))
    for cells, sizes in counted_chunks(events):
        steps, nodes = np.divmod(cells, size)
        trial = np.searchsorted(trials, steps, side="right") - 1
        place = times_in_trial(events, steps, start) // grain
        np.add.at(counts, (trial % 2, nodes, place), 1 if sizes is None else sizes)

    halves = []
    for parity, seen in enumerate(counts):
        begun, ended = (
            _steps_since(each[parity::2], places) for each in (firsts, firsts + lengths)
        )
        tally = np.stack(np.broadcast_arrays(begun - ended, seen, begun - ended, seen, seen), -1)
        halves.append(Forest(places, 1).levels(tally))
    for odd, even in zip(*halves, strict=True):
        information = odd.information + even.information
        excess = (((odd.scores - even.scores) ** 2).sum(0) / information.sum(0).clip(1e-9)).clip(1)
        scores = odd.scores + even.scores
        if Contrasts(scores / excess, information / excess).stand_out():
            # A response shows at scales above its own, so its cells are a quarter as wide.
            return max(grain, 1 << max(int(odd.width).bit_length() - 3, 0))
    return 0


def places_of(grain: int, count: int) -> Cells:
    """Stretches of the time in a trial."""
    return Cells(np.arange(count) * grain, np.zeros(1, np.int64), count * grain)


def _steps_since(times: np.ndarray, places: Cells) -> np.ndarray:
    """For each place, how many of its steps are at or after each of the `times`, in all."""
    (place, into), count = np.divmod(times, places.lengths[0]), len(places.starts) + 1
    whole = np.bincount(place, minlength=count).cumsum() * places.lengths[0]
    return (whole - np.bincount(place, into, count))[:-1]
