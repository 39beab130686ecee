"""Cuts events into windows, such that each transition counts in exactly one of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..events import Events, cells_between
from .covariates import Covariates

WINDOW_ENTRIES = 2**22
STREAMING_ENTRIES = 2**20
DENSE_ABOVE = 0.1  # the share of cells beyond which a window is stored densely


class Window(NamedTuple):
    """A run of steps. The first L are only history: they count in the window before."""

    cells: np.ndarray  # step * M + node, from the window's start
    counted: np.ndarray  # (steps,), False where a step is no target
    covariates: np.ndarray  # (steps, c)


def cut_window(events: Events, covariates: Covariates, lags: int, start: int, stop: int) -> Window:
    """The window whose targets are the steps from `start` up to `stop`."""
    first = max(start - lags, 0)
    counted = counted_steps(events, lags, first, stop)
    counted[: start - first] = False
    return Window(
        cells_between(events, first, stop), counted, covariates.between(events, first, stop)
    )


def counted_steps(events: Events, lags: int, start: int, stop: int) -> np.ndarray:
    """Steps that, with their L inputs, lie in one trial and saw every node watched."""
    trial_starts = events.origins[:, 0]
    opens = np.r_[trial_starts, events.gaps[:, 1]].clip(start, stop) - start
    closes = (np.r_[trial_starts, events.gaps[:, 2]] + lags).clip(start, stop) - start
    counted, real = np.ones(stop - start, bool), opens < closes
    for first, last in zip(opens[real].tolist(), closes[real].tolist(), strict=True):
        counted[first:last] = False
    return counted


def join_windows(windows: Sequence[Window], num_nodes: int) -> Window:
    firsts = np.cumsum([0, *(len(window.counted) for window in windows[:-1])])
    cells = [
        window.cells + first * num_nodes for window, first in zip(windows, firsts, strict=True)
    ]
    return Window(
        np.concatenate(cells),
        np.concatenate([window.counted for window in windows]),
        np.concatenate([window.covariates for window in windows]),
    )


def entries_a_step(events: Events, lags: int, num_covariates: int) -> float:
    """About how many numbers the solver stores for each step."""
    rate = len(events.cells) / max(events.num_steps, 1)
    if rate > DENSE_ABOVE * len(events.nodes):
        rate = max(rate, len(events.nodes) / 2)
    if num_covariates:  # no two steps are alike then, so every node tabulates every step
        return lags * rate + 4 + num_covariates + len(events.nodes)
    return lags * rate + 4 * min((lags + 1) * rate, 1)


def window_length(events: Events, lags: int, num_covariates: int, streaming: bool) -> int:
    """The steps in a window of bounded size. Even a quiet step takes a few bytes to cut."""
    entries = STREAMING_ENTRIES if streaming else WINDOW_ENTRIES
    return max(int(entries / (entries_a_step(events, lags, num_covariates) + 0.25)), 256)
