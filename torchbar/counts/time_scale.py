"""Finds the time scale of a network, before any edge is fitted.

Shared input looks the same when time runs backwards, and influence does not. So the scale is the
width of bin at which pairs of nodes lead and follow each other most: the imaginary part of their
coherency (Nolte et al. 2004), an octave at a time. Thinning only adds noise to it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..background.cells import common_start, times_in_trial
from ..background.cycles import times_at
from ..background.search import Search
from ..events import Events, counts_of

FEWEST_BINS = 64
OVERLAP = 5 / 3  # the variance of a sum of overlapping terms, over that of their squares
SURE = 3.5  # standard errors
LESSER_PEAK = 0.3  # of the highest, for a slower one to count
SLIGHT = 0.05  # a rise of the variance from one octave to the next, as a share
NEAR_CRITICAL = 25  # the variance over that of single steps: a weight of 0.8 gives as much
SCALES_IN_A_RECORD, FURTHER = 512, 8
MOST_DENSE = 2**23
DENSE_ABOVE = 0.1  # of the cells


@dataclass(frozen=True)
class TimeScale:
    """`directed` if pairs showed it. Otherwise influence cannot be told from drift."""

    steps: int
    directed: bool


def _octaves(events: Events, search: Search) -> Iterator[tuple[Any, Any]]:
    """For bins of 1, 2, 4, ... steps: the roots of their counts, and those less what repeats."""
    (steps, nodes), size = np.divmod(events.cells, len(events.nodes)), len(events.nodes)
    counts = counts_of(events).astype(float)
    repeats = _what_repeats(events, search) if len(events) * size <= MOST_DENSE else None
    for octave in range(max((len(events) // FEWEST_BINS).bit_length(), 1)):
        bins, length = steps >> octave, (len(events) >> octave) + 1
        if repeats is None:  # empty stretches shrink, so that the cost follows the events
            length = (bins := np.diff(bins, prepend=0).clip(max=3).cumsum())[-1] + 1
        roots = sparse.csr_array((counts, (bins, nodes)), (max(length, 4), size))[:-1].sqrt()
        if repeats is not None:
            roots = roots.toarray()
            yield roots, roots * 0 + _binned(repeats, 1 << octave, len(roots))
        else:
            yield (roots.toarray() if roots.nnz > DENSE_ABOVE * length * size else roots,) * 2


def _binned(values: np.ndarray, width: int, length: int) -> np.ndarray:
    return np.resize(values, (length, width, values.shape[1])).sum(1)


def _what_repeats(events: Events, search: Search) -> np.ndarray | None:
    """Cycles and responses reach nodes in turn too, so they are taken out by least squares."""
    if not (search.grain or len(search.cycles)):
        return None
    left, steps = np.log1p(events.to_dense(counts=True).numpy()), np.arange(len(events))
    if search.grain:
        place = times_in_trial(events, steps, common_start(events))
        means = np.array([np.bincount(place, node) for node in left.T]) / np.bincount(place).clip(1)
        left = left - means.T[place]
    angles = np.outer(times_at(events, steps), search.cycles)
    waves = np.c_[np.ones(len(steps)), np.cos(angles), np.sin(angles)]
    return left - waves @ np.linalg.lstsq(waves, left)[0]


def find_time_scale(events: Events, search: Search) -> TimeScale:
    leads, variances = [0.0], []
    for table, left in _octaves(events, search):
        leads.append(_irreversibility(left[1:] - left[:-1]))
        variances.append(_allan_factor(table**2))
    if any(leads):
        return TimeScale(1 << _slowest_peak(np.r_[leads, 0]), True)

    # A node's effect on itself raises its variance most at its own scale, and then no more.
    rises = np.diff(np.log(variances))
    noise = SURE * (2 * (2 << np.arange(len(rises))) / len(events) / len(events.nodes)) ** 0.5
    peaks = np.flatnonzero((rises > np.maximum(noise, SLIGHT))[:-1] & (np.diff(rises) < 0))
    if len(peaks) and variances[peaks[0] + 2] < NEAR_CRITICAL * variances[0]:
        return TimeScale(1 << int(peaks[0]), False)
    # Brief influence would have shown by now, so a long record looks further back.
    apart = len(events) / counts_of(events).sum()
    steps = np.clip(len(events) / SCALES_IN_A_RECORD, apart, FURTHER * max(apart, 1))
    return TimeScale(1 << int(steps / 2).bit_length(), False)


def _slowest_peak(padded: np.ndarray) -> int:
    """Delays may have a fast part and a slow one. But a peak of one octave is from a lone burst."""
    before, leads, after = padded[:-2], padded[1:-1], padded[2:]
    peaks = np.flatnonzero((leads >= before) & (leads > after))
    broad = [each for each in peaks if each == peaks[0] or before[each] + after[each] > 0]
    return int(max(each for each in broad if leads[each] >= LESSER_PEAK * leads[broad].max()))


def _irreversibility(changes: Any) -> float:
    """The sum of the pairs' squared imaginary coherencies, if it is more than noise."""
    later, earlier = changes[1:], changes[:-1]
    both = later * earlier
    area, squares, crossed = (
        each.toarray() if sparse.issparse(each) else each
        for each in (later.T @ earlier, (later**2).T @ earlier**2, both.T @ both)
    )
    noise = OVERLAP * (squares + squares.T - 2 * crossed).clip(1e-9)
    z_square, pairs = (area - area.T) ** 2 / noise, np.count_nonzero(noise > 1e-8) / 2
    # Under a weight on the larger ones, a chi-square's excess has these moments.
    excess = (z_square - 4).clip(0)
    if excess.sum() / 2 < 0.08 * pairs + SURE * (0.29 * pairs) ** 0.5 + 4:
        return 0.0
    power = (changes**2).sum(0).clip(1e-9)
    return float((excess * noise / np.outer(power, power)).sum())


def _allan_factor(table: Any) -> float:
    """The variance of the changes from bin to bin, over a Poisson's: the nodes' geometric mean."""
    squares, totals = ((table[1:] - table[:-1]) ** 2).sum(0), table.sum(0)
    return float(np.exp(np.log((squares + 2) / (2 * totals + 2)).mean()))
