"""Predicted chances against what happened."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .style import LOWERS, NEUTRAL, new_figure


def in_groups(chances: Any, outcomes: Any, groups: int = 12, counted: bool = False) -> np.ndarray:
    """Each group's mean chance, its frequency of events, and the 95% margin of that."""
    chances, outcomes = (np.asarray(each, float).ravel() for each in (chances, outcomes))
    # Groups expect equally many events, so that rare ones do not all fall in the last.
    rising = np.sort(chances)
    expected = rising.cumsum()
    cuts = rising[np.searchsorted(expected, expected[-1] * np.arange(1, groups) / groups)]
    group = np.searchsorted(cuts, chances)
    sizes, *sums = (np.bincount(group, values) for values in (None, chances, outcomes))
    predicted, seen = (each[sizes > 0] / sizes[sizes > 0] for each in sums)
    variance = predicted if counted else predicted * (1 - predicted)
    return np.array([predicted, seen, 1.96 * np.sqrt(variance / sizes[sizes > 0])])


def plot_calibration(chances: Any, outcomes: Any, groups: int = 12) -> Figure:
    """How often events happened, against the chances given to them, with 95% error bars."""
    return plot_groups(*in_groups(chances, outcomes, groups))


def plot_groups(
    predicted: np.ndarray, seen: np.ndarray, margin: np.ndarray, counted: bool = False
) -> Figure:
    figure, axes = new_figure(4.8, 4.4)
    axes.axline((0, 0), slope=1, color=NEUTRAL, lw=0.8)
    axes.errorbar(predicted, seen, margin, fmt="o", color=LOWERS, markersize=4, elinewidth=1)
    limits = 0, 1.08 * max(predicted.max(), (seen + margin).max())
    axes.set(xlabel="predicted chance", ylabel="observed frequency", xlim=limits, ylim=limits)
    if counted:
        axes.set(xlabel="expected count", ylabel="mean observed count")
    return figure
