"""What the report shows of a fit's checks: the background, coincidences, and the profile of p."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..selection.profile import DROP, PEstimate
from . import style
from .style import LOWERS, NEUTRAL, RAISES
from .weights import name_ticks


@dataclass(frozen=True)
class Course:
    """Averages over blocks of time.

    Attributes:
        edges: The first step of each block, and then the last's end.
        labels: The times of those steps.
        events: Estimated true events a step, over all nodes.
        baseline: What the baselines alone make of that.
        offsets: `(blocks, M)`: the background.
    """

    edges: np.ndarray
    labels: list[str]
    events: np.ndarray
    baseline: np.ndarray
    offsets: np.ndarray


@dataclass(frozen=True)
class Coincidences:
    """Recorded ones for one edge, a lag, over spans of lags that end at `edges`."""

    name: str
    edges: np.ndarray
    seen: np.ndarray
    expected: np.ndarray
    window: tuple[int, int] | None = None  # the first and last lag, if the pair has its own


def plot_course(course: Course, nodes: list[str]) -> Figure:
    moves = bool(course.offsets.any())
    figure = style.blank_figure(9.5, 5.5 if moves else 2.8)
    axes = figure.subplots(1 + moves, sharex=True, squeeze=False)[:, 0]
    axes[0].stairs(course.events, course.edges, fill=True, color="#c8c8c8", label="events")
    label = "fitted background" if moves else "constant baseline"
    axes[0].stairs(course.baseline, course.edges, baseline=None, color=RAISES, lw=1.2, label=label)
    axes[0].set(ylabel="events a step, all nodes", xlim=course.edges[[0, -1]])
    axes[0].spines[["top", "right"]].set_visible(False)
    style.add_legend(figure, 2)
    if moves:
        limit = np.quantile(abs(course.offsets), 0.99)
        rows = np.arange(len(nodes) + 1) - 0.5
        image = axes[1].pcolormesh(
            course.edges, rows, course.offsets.T, cmap="RdBu_r", vmin=-limit, vmax=limit
        )
        name_ticks(axes[1].yaxis, nodes, most=14)
        axes[1].invert_yaxis()
        figure.colorbar(image, ax=axes[1], label="background (log odds)", pad=0.01)
    style.time_ticks(axes[-1], course.edges, course.labels)
    return figure


def plot_coincidences(edges: Sequence[Coincidences], lags: int) -> Figure:
    rows = -(-len(edges) // 3)
    figure = style.blank_figure(9.5, 0.7 + 2.1 * rows)
    for number, edge in enumerate(edges, start=1):
        axes = figure.add_subplot(rows, 3, number)
        first, last = edge.window or (1, lags)
        shade = axes.axvspan(first - 0.5, last + 0.5, label="fitted lags")
        shade.set(color="#ffb300", alpha=0.25, lw=0, zorder=3)
        if edge.window:  # a few lags would be lost among the far ones
            axes.set_xlim(-lags - 0.5, 1.5 * lags + 0.5)
        axes.stairs(edge.seen, edge.edges, fill=True, color="#b4b4b4", label="seen")
        line: dict[str, Any] = {"baseline": None, "color": LOWERS, "lw": 1.4}
        axes.stairs(edge.expected, edge.edges, label="expected without the edge", **line)
        axes.set_title(edge.name, size=10, **style.as_text([edge.name]))
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_xlabel("steps from source to target", size=9)
    figure.supylabel("coincidences", size=10)
    style.add_legend(figure, 3)
    return figure


def plot_profile(estimate: PEstimate, given: float) -> Figure:
    figure, axes = style.new_figure(5.5, 3.2)
    axes.axvspan(estimate.low, estimate.high, color="#e3edf7", label="95% interval")
    axes.plot(*estimate.profile.T, "o-", color=LOWERS, markersize=4)
    axes.axhline(-DROP, color=NEUTRAL, lw=0.8, ls=":")
    axes.axvline(given, color=RAISES, label="p of this fit")
    axes.set(xlabel="fraction recorded, p", ylabel="log-likelihood, less its peak", xlim=(0, 1.02))
    axes.legend(frameon=False)
    return figure
