"""The loops that lay events out over runs. They give the parts of sparse matrices."""

import numpy as np

from ..support.compiled import compiled


@compiled
def fill_spans(
    nodes: np.ndarray, opens: np.ndarray, runs: np.ndarray, spans: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = spans.shape[1]
    ends = np.zeros(len(spans) * size + 2, np.uint32)
    for block, own in enumerate(spans):
        lengths, place = ends[block * size + 2 :], np.uint64(0) - np.uint64(1)
        for i, node in enumerate(nodes):
            place += np.uint64(opens[i])
            lengths[node] += runs[own[node, 1], place] - runs[own[node, 0], place]
    for column in range(1, len(ends)):
        ends[column] += ends[column - 1]
    filled, rows = np.empty(ends[-1]), np.empty(ends[-1], np.int32)
    for block, own in enumerate(spans):
        free, place = ends[block * size + 1 :], np.uint64(0) - np.uint64(1)
        for i, node in enumerate(nodes):
            place += np.uint64(opens[i])
            at, run, stop = free[node], runs[own[node, 0], place], runs[own[node, 1], place]
            while run < stop:
                filled[at], rows[at] = values[i], run
                at, run = at + np.uint32(1), run + np.uint32(1)
            free[node] = at
    return filled, rows, ends[:-1].view(np.int32)


@compiled
def overlaps(bounds: np.ndarray, trials: np.ndarray, near: int, far: int) -> tuple:
    """`trials` has the first run of each."""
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
