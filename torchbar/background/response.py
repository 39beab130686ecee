"""Tests for a response that is time-locked to the start of each trial."""

import numpy as np

from ..events import Events, counted_chunks
from .cells import Cells, common_start, times_in_trial, trial_starts
from .scales import Contrasts
from .tree import Forest

FEWEST_TRIALS = 8  # a mean over n trials absorbs 1/n of the effect of every edge
MAX_BINS = 2**12  # of the time within a trial, to bound memory


def find_response(events: Events, most_cells: int) -> int:
    """The bin width that the response needs, in steps; 0 if `most_cells` time cells show none.

    Bursts overdisperse the sum over trials. The difference of odd and even trials measures that.
    """
    trials, size, start = trial_starts(events), len(events.nodes), common_start(events)
    firsts, lengths = times_in_trial(events, trials, start), np.diff(trials, append=len(events))
    if np.count_nonzero(lengths > 1) < FEWEST_TRIALS:
        return 0
    longest = int((firsts + lengths).max())
    grain = 1 << int(max(len(events) / most_cells, longest / MAX_BINS)).bit_length()
    bins = trial_bins(grain, -(-longest // grain))
    counts = np.zeros((2, size, len(bins.starts)))
    for cells, sizes in counted_chunks(events):
        steps, nodes = np.divmod(cells, size)
        trial = np.searchsorted(trials, steps, side="right") - 1
        index = times_in_trial(events, steps, start) // grain
        np.add.at(counts, (trial % 2, nodes, index), 1 if sizes is None else sizes)

    halves = []
    for parity, seen in enumerate(counts):
        starts, stops = firsts[parity::2], (firsts + lengths)[parity::2]
        exposure = _steps_since(starts, bins) - _steps_since(stops, bins)
        tally = np.stack(np.broadcast_arrays(exposure, seen, exposure, seen, seen), -1)
        halves.append(Forest(bins, 1).levels(tally))
    for odd, even in zip(*halves, strict=True):
        information = odd.information + even.information
        squares = ((odd.scores - even.scores) ** 2).sum(0)
        dispersion = (squares / information.sum(0).clip(1e-9)).clip(1)
        scores = odd.scores + even.scores
        if Contrasts(scores / dispersion, information / dispersion).significant():
            # A response is detected at scales above its own, so use bins a quarter as wide.
            return max(grain, 1 << max(int(odd.width).bit_length() - 3, 0))
    return 0


def trial_bins(grain: int, count: int) -> Cells:
    """Bins of the time since the start of a trial, each `grain` steps wide."""
    return Cells(np.arange(count) * grain, np.zeros(1, np.int64), count * grain)


def _steps_since(times: np.ndarray, bins: Cells) -> np.ndarray:
    """For each bin, its number of steps at or after a time, summed over the `times`."""
    (index, into), count = np.divmod(times, bins.lengths[0]), len(bins.starts) + 1
    whole = np.bincount(index, minlength=count).cumsum() * bins.lengths[0]
    return (whole - np.bincount(index, into, count))[:-1]
