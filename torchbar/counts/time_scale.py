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

MIN_BINS = 64  # in the log, at the widest bin that is tried
OVERLAP_FACTOR = 5 / 3  # the variance of a sum of overlapping terms, over the sum of their squares
MIN_Z = 3.5  # for an asymmetry, or a rise of the variance, to count
MIN_RELATIVE_PEAK = 0.3  # the height that a slower peak needs, as a share of the highest
MIN_RISE = 0.05  # of the log Allan factor, from one octave to the next
MAX_VARIANCE_RATIO = 25  # to that of single steps; an own weight of 0.8 gives 1 / (1 - 0.8)²
DEFAULT_SCALES_IN_LOG = 512  # if no scale shows, it is the log's length over this,
MAX_DEFAULT_SCALE = 8  # but at most so many mean times between events
MAX_DENSE_CELLS = 2**23  # for the dense regression that removes cycles
DENSE_ABOVE = 0.1  # the share of occupied cells above which dense arrays are used


@dataclass(frozen=True)
class TimeScale:
    steps: int
    directed: bool  # whether pairs lead and follow; if not, influence is confounded with drift


def _octaves(events: Events, search: Search) -> Iterator[tuple[Any, Any]]:
    """For bins of 1, 2, 4, ... steps: the counts' square roots, and the series free of cycles."""
    (steps, nodes), size = np.divmod(events.cells, len(events.nodes)), len(events.nodes)
    counts = counts_of(events).astype(float)
    adjusted = _without_cycles(events, search) if len(events) * size <= MAX_DENSE_CELLS else None
    for octave in range(max((len(events) // MIN_BINS).bit_length(), 1)):
        bins, length = steps >> octave, (len(events) >> octave) + 1
        if adjusted is None:  # empty stretches shrink, so that the cost follows the events
            length = (bins := np.diff(bins, prepend=0).clip(max=3).cumsum())[-1] + 1
        roots = sparse.csr_array((counts, (bins, nodes)), (max(length, 4), size))[:-1].sqrt()
        if adjusted is not None:
            binned = np.resize(adjusted, (roots.shape[0], 1 << octave, size)).sum(1)
            yield roots.toarray(), binned
        else:
            yield (roots.toarray() if roots.nnz > DENSE_ABOVE * length * size else roots,) * 2


def _without_cycles(events: Events, search: Search) -> np.ndarray | None:
    """Residuals of log(1 + count) on cycles and responses to trials, whose phases mimic delays."""
    if not (search.grain or len(search.cycles)):
        return None
    series, steps = np.log1p(events.to_dense(counts=True).numpy()), np.arange(len(events))
    if search.grain:
        place = times_in_trial(events, steps, common_start(events))
        totals = np.array([np.bincount(place, node) for node in series.T])
        series = series - (totals / np.bincount(place).clip(1)).T[place]
    angles = np.outer(times_at(events, steps), search.cycles)
    waves = np.c_[np.ones(len(steps)), np.cos(angles), np.sin(angles)]
    return series - waves @ np.linalg.lstsq(waves, series)[0]


def find_time_scale(events: Events, search: Search) -> TimeScale:
    asymmetry, variances = [0.0], []
    for table, series in _octaves(events, search):
        asymmetry.append(_irreversibility(series[1:] - series[:-1]))
        variances.append(_allan_factor(table**2))
    if any(asymmetry):
        return TimeScale(1 << _slowest_peak(np.r_[asymmetry, 0]), True)

    # Self-excitation raises the Allan factor fastest at its own time scale, and little beyond.
    rises = np.diff(np.log(variances))
    noise = MIN_Z * (2 * (2 << np.arange(len(rises))) / len(events) / len(events.nodes)) ** 0.5
    peaks = np.flatnonzero((rises > np.maximum(noise, MIN_RISE))[:-1] & (np.diff(rises) < 0))
    if len(peaks) and variances[peaks[0] + 2] < MAX_VARIANCE_RATIO * variances[0]:
        return TimeScale(1 << int(peaks[0]), False)
    # Brief influence would have shown by now, so a long record gets a longer scale.
    mean_gap = len(events) / counts_of(events).sum()
    longest = MAX_DEFAULT_SCALE * max(mean_gap, 1)
    steps = np.clip(len(events) / DEFAULT_SCALES_IN_LOG, mean_gap, longest)
    return TimeScale(1 << int(steps / 2).bit_length(), False)


def _slowest_peak(padded: np.ndarray) -> int:
    """Delays may have a fast and a slow mode. A later peak one octave wide is a lone burst."""
    before, asymmetry, after = padded[:-2], padded[1:-1], padded[2:]
    peaks = np.flatnonzero((asymmetry >= before) & (asymmetry > after))
    broad = [each for each in peaks if each == peaks[0] or before[each] + after[each] > 0]
    min_height = MIN_RELATIVE_PEAK * asymmetry[broad].max()
    return int(max(each for each in broad if asymmetry[each] >= min_height))


def _irreversibility(changes: Any) -> float:
    """The sum of the pairs' squared imaginary coherencies, or 0 if it is not significant."""
    later, earlier = changes[1:], changes[:-1]
    both = later * earlier
    area, squares, crossed = (
        each.toarray() if sparse.issparse(each) else each
        for each in (later.T @ earlier, (later**2).T @ earlier**2, both.T @ both)
    )
    noise = OVERLAP_FACTOR * (squares + squares.T - 2 * crossed).clip(1e-9)
    z_square, pairs = (area - area.T) ** 2 / noise, np.count_nonzero(noise > 1e-8) / 2
    # Under the null, a pair's excess of z² over 4 has about mean 0.08 and variance 0.29.
    excess = (z_square - 4).clip(0)
    if excess.sum() / 2 < 0.08 * pairs + MIN_Z * (0.29 * pairs) ** 0.5 + 4:
        return 0.0
    power = (changes**2).sum(0).clip(1e-9)
    return float((excess * noise / np.outer(power, power)).sum())


def _allan_factor(table: Any) -> float:
    """The variance of successive differences over a Poisson's, as a geometric mean over nodes."""
    squares, totals = ((table[1:] - table[:-1]) ** 2).sum(0), table.sum(0)
    return float(np.exp(np.log((squares + 2) / (2 * totals + 2)).mean()))
