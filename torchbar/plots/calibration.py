"""Predicted chances against what happened."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .style import (
    LOWERS,
    NEUTRAL,
    new_figure,
)


def plot_calibration(chances: Any, outcomes: Any, groups: int = 12) -> Figure:
    """How often events happened, against the chances given to them, with 95% error bars."""
    chances, outcomes = (np.asarray(each, float).ravel() for each in (chances, outcomes))
    # Groups expect equally many events, so that rare ones do not all fall in the last.
    order = chances.argsort(kind="stable")
    expected = chances[order].cumsum()
    cuts = chances[order][np.searchsorted(expected, expected[-1] * np.arange(1, groups) / groups)]
    _, group, sizes = np.unique(
        np.searchsorted(cuts, chances), return_inverse=True, return_counts=True
    )
    predicted, seen = (np.bincount(group, values) / sizes for values in (chances, outcomes))

    figure, axes = new_figure(4.8, 4.4)
    margin = 1.96 * np.sqrt(predicted * (1 - predicted) / sizes)
    axes.axline((0, 0), slope=1, color=NEUTRAL, lw=0.8)
    axes.errorbar(predicted, seen, margin, fmt="o", color=LOWERS, markersize=4, elinewidth=1)
    limits = 0, 1.08 * max(predicted.max(), (seen + margin).max())
    axes.set(xlabel="predicted chance", ylabel="observed frequency", xlim=limits, ylim=limits)
    return figure
