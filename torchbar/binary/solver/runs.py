"""The loops that lay events out over runs. They give the parts of sparse matrices."""

import numpy as np

from ...support.compiled import compiled


@compiled
def fill_spans(
    nodes: np.ndarray, opens: np.ndarray, runs: np.ndarray, spans: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each of a node's values fills the runs between two rows of `runs`, for each of its spans."""
    size = spans.shape[1]
    firsts = np.zeros(size + 2, np.uint32)
    places = np.empty(len(nodes), np.uint32)
    amounts = np.empty(len(nodes))
    for node in nodes:
        firsts[node + 2] += 1
    for node in range(size):
        firsts[node + 2] += firsts[node + 1]
    place = -1
    for i, node in enumerate(nodes):  # a counting sort
        place, at = place + opens[i], firsts[node + 1]
        places[at], amounts[at], firsts[node + 1] = place, values[i], at + 1
    ends = np.zeros(len(spans) * size + 1, np.int32)
    for column in range(len(spans) * size):
        near, far = spans[column // size, column % size]
        total, first, stop, node = 0, runs[near], runs[far], column % size
        for i in range(firsts[node], firsts[node + (near < far)]):
            total += stop[places[i]] - first[places[i]]
        ends[column + 1] = ends[column] + total
    filled, rows, at = np.empty(ends[-1]), np.empty(ends[-1], np.int32), np.uint32(0)
    for column in range(len(spans) * size):
        near, far = spans[column // size, column % size]
        first, stop, node = runs[near], runs[far], column % size
        for i in range(firsts[node], firsts[node + (near < far)]):
            run = first[places[i]]
            while run < stop[places[i]]:
                filled[at], rows[at] = amounts[i], run
                at, run = at + np.uint32(1), run + np.uint32(1)
    return filled, rows, ends


@compiled
def overlaps(bounds: np.ndarray, trials: np.ndarray, near: int, far: int) -> tuple:
    """The CSR parts of `Transitions.back`. `trials` has the first run of each trial."""
    count, low, high, trial = len(bounds) - 1, 0, 0, 0
    first, starts = np.empty(count, np.int32), np.zeros(count + 1, np.int32)
    for run in range(count):
        while trial < len(trials) and trials[trial] <= run:
            low, trial = max(low, trials[trial]), trial + 1
        while low < count and bounds[low + 1] <= bounds[run] - far + 1:
            low += 1
        while high < count and bounds[high] < bounds[run + 1] - near:
            high += 1
        first[run], starts[run + 1] = low, starts[run] + max(high - low, 0)
    shares, runs = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
    for run in range(count):
        start, stop = bounds[run], bounds[run + 1]
        for entry in range(starts[run], starts[run + 1]):
            earlier, pairs = first[run] + entry - starts[run], 0
            low, high = bounds[earlier], bounds[earlier + 1]
            for lag in range(max(near, start - high + 1), min(far, stop - low)):
                pairs += min(stop, high + lag) - max(start, low + lag)
            shares[entry], runs[entry] = pairs / (stop - start), earlier
    return shares, runs, starts


@compiled
def column_powers(
    runs: np.ndarray, starts: np.ndarray, values: np.ndarray, size: np.ndarray
) -> np.ndarray:
    sums = np.zeros((3, len(starts) - 1))
    for column in range(len(starts) - 1):
        count = total = squares = 0.0
        for entry in range(starts[column], starts[column + 1]):
            steps, value = size[runs[entry]], values[entry]
            count, total, squares = count + steps, total + steps * value, squares + steps * value**2
        sums[0, column], sums[1, column], sums[2, column] = count, total, squares
    return sums
