"""Looks for a response that is locked to the start of each trial."""

import numpy as np

from ..events import Events, cell_chunks
from .cells import Cells, trial_starts
from .scales import Contrasts
from .tree import Forest

FEWEST_TRIALS = 8  # the mean over n trials takes up an n-th of every edge
MOST_PLACES = 2**12  # in a trial, to bound memory


def find_response(events: Events, most_cells: int) -> int:
    """The steps in the cells that it calls for, if so many cells can follow it; else 0.

    Bursts show in the sum over trials too. Their share is that in odd trials less even ones.
    """
    trials, size = trial_starts(events), len(events.nodes)
    lengths = np.diff(trials, append=len(events))
    trials, lengths = trials[lengths > 1], lengths[lengths > 1]
    if len(trials) < FEWEST_TRIALS:
        return 0
    grain = 1 << int(max(len(events) / most_cells, lengths.max() / MOST_PLACES)).bit_length()
    places = Cells(np.arange(0, lengths.max(), grain), np.zeros(1, np.int64), int(lengths.max()))
    counts = np.zeros((2, size, len(places.starts)))
    for cells in cell_chunks(events):
        steps, nodes = np.divmod(cells, size)
        trial = np.searchsorted(trials, steps, side="right") - 1
        within = steps - trials[trial]
        inside = (trial >= 0) & (within < lengths[trial])
        np.add.at(counts, (trial[inside] % 2, nodes[inside], within[inside] // grain), 1)

    halves = []
    for parity, seen in enumerate(counts):
        # The steps that these trials have up to each place.
        ends = np.sort(lengths[parity::2])
        shorter = np.searchsorted(ends, bounds := np.r_[places.starts, places.length])
        steps = np.diff(np.r_[0, ends.cumsum()][shorter] + (len(ends) - shorter) * bounds)
        tally = np.stack(np.broadcast_arrays(steps, seen, steps, seen, seen), axis=-1)
        halves.append(Forest(places, 1).levels(tally))
    for odd, even in zip(*halves, strict=True):
        information = odd.information + even.information
        excess = (((odd.scores - even.scores) ** 2).sum(0) / information.sum(0).clip(1e-9)).clip(1)
        scores = odd.scores + even.scores
        if Contrasts(scores / excess, information / excess).stand_out():
            # A response shows at scales above its own, so its cells are a quarter as wide.
            return max(grain, 1 << max(int(odd.width).bit_length() - 3, 0))
    return 0
