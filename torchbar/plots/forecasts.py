"""Fan charts, and the scores of a backtest."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .style import LOWERS, NEUTRAL, RAISES, add_legend, as_text, blank_figure, shorten, time_ticks

COLOURS = RAISES, LOWERS, NEUTRAL, "#e08214", "#8073ac"
SCORES = {
    "log_score": "log score",
    "wis": "weighted interval score",
    "covered": "inside the 90% interval",
}


@dataclass(frozen=True)
class Fan:
    """`bands` has the lower 90% and 50% limits, the middle, and the upper limits."""

    title: str
    recorded: np.ndarray  # in the past steps; NaN where not watched
    implied: np.ndarray  # the true events that those stand for
    bands: np.ndarray  # (5, steps)


def plot_fans(fans: list[Fan], labels: list[str]) -> Figure:
    """`labels` are of the past steps and then of the future ones. The first fan is the largest."""
    rows = 1 + len(fans) // 2
    figure = blank_figure(9, 1.2 + 2.3 * rows)
    grid, steps = figure.add_gridspec(rows, 2), np.arange(len(labels))
    for index, fan in enumerate(fans):
        axes = figure.add_subplot(grid[(index + 1) // 2, (index + 1) % 2] if index else grid[0, :])
        past, later = steps[: len(fan.recorded)], steps[-fan.bands.shape[1] :]
        edges = np.r_[later, later[-1] + 1] - 0.5
        for low, alpha, name in ((0, 0.2, "90%"), (1, 0.35, "50%")):
            upper, lower = fan.bands[4 - low], fan.bands[low]
            band = axes.stairs(upper, edges, baseline=lower, fill=True, color=LOWERS, label=name)
            band.set_alpha(alpha)
        axes.stairs(fan.bands[2], edges, baseline=None, color=LOWERS)
        if not np.allclose(fan.recorded, fan.implied, equal_nan=True):
            axes.plot(past, fan.implied, color=NEUTRAL, lw=1, label="allowing for p")
        axes.plot(past, fan.recorded, ".-", color="black", lw=0.8, ms=3, label="recorded")
        axes.axvline(len(past) - 0.5, color=NEUTRAL, ls=":")
        time_ticks(axes, steps, labels, 3 if index else 5)
        axes.set(xlabel="", ylabel="events a step", xlim=(-0.5, len(steps) - 0.5), ylim=(0, None))
        axes.set_title(shorten(fan.title, 40), loc="left", size=11, **as_text([fan.title]))
        axes.spines[["top", "right"]].set_visible(False)
    add_legend(figure, 4, "outside upper right")
    return figure


def plot_backtest(summary: pl.DataFrame) -> Figure:
    """`summary` has a row for each model and horizon, with the means of `SCORES`."""
    figure = blank_figure(10, 3.8)
    for axes, (column, title) in zip(figure.subplots(1, 3), SCORES.items(), strict=True):
        models = summary.partition_by("model")
        for rank, (rows, colour) in enumerate(zip(models, COLOURS, strict=False)):
            style, name = "--o" if rank else "-o", rows["model"][0]
            axes.plot(rows["horizon"], rows[column], style, color=colour, ms=4, label=name)
        axes.set(xlabel="steps ahead", title=title + "\n(lower is better)" * (column != "covered"))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.spines[["top", "right"]].set_visible(False)
    axes.axhline(0.9, color="black", lw=0.8, ls=":")
    add_legend(figure, 5, "outside lower center")
    return figure
