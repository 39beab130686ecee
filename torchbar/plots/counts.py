"""Pictures of a network of counts: its delays, and where its events come from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from ..checks import InputError, listing
from ..networks.counts import OVERALL, CountNetwork
from ..networks.sources import SOURCES
from . import style
from .style import NEUTRAL, RAISES

COLOURS = dict(zip(SOURCES, ("#2166ac", "#e08214", "#8073ac", "#c8c8c8"), strict=True))
LINEAR_UP_TO = 30  # lags


@dataclass(frozen=True)
class CountCourse:
    """Recorded events a step, over blocks of time.

    Attributes:
        edges: The first step of each block, and then the last's end.
        labels: The times of those steps.
        recorded: `(blocks, M)`.
        fitted: `(sources, blocks, M)`: what the model expects, given the steps before.
    """

    edges: np.ndarray
    labels: list[str]
    recorded: np.ndarray
    fitted: np.ndarray


def plot_sources(course: CountCourse, nodes: list[str], most: int = 4) -> Figure:
    """All nodes together, and then the busiest."""
    busiest = np.argsort(-course.recorded.sum(0), kind="stable")[: most * (len(nodes) > 1)]
    panels = [("All nodes", np.arange(len(nodes))), *((nodes[j], np.r_[j]) for j in busiest)]
    figure = style.blank_figure(9.5, 1.6 + 1.4 * len(panels))
    heights = [1.8, *[1] * len(busiest)]
    every = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    middles = (course.edges[1:] + course.edges[:-1]) / 2
    shown = [k for k in reversed(range(len(SOURCES))) if course.fitted[k].any()]
    names = [SOURCES[k] for k in shown]
    for axes, (title, chosen) in zip(every, panels, strict=True):
        parts = course.fitted[shown][..., chosen].sum(2)
        recorded = course.recorded[:, chosen].sum(1)
        axes.stackplot(middles, parts, labels=names, colors=[COLOURS[n] for n in names], lw=0)
        axes.plot(middles, recorded, "k.", markersize=2.5, label="recorded")
        axes.set_title(style.shorten(title, 60), size=10, loc="left", **style.as_text([title]))
        axes.spines[["top", "right"]].set_visible(False)
    style.time_ticks(every[-1], course.edges, course.labels)
    figure.supylabel("recorded events a step", size=10)
    style.add_legend(figure, 5)
    return figure


def plot_reproduction(network: CountNetwork, nodes: Sequence[str] = ()) -> Figure:
    """The reproduction number over time, with its 95% band: of all nodes, and then of these."""
    table, names = network.reproduction_over_time(), [OVERALL, *nodes]
    if unknown := [name for name in nodes if name not in network.nodes]:
        raise InputError(f"The network has no node {listing(unknown)}.")
    figure = style.blank_figure(9.5, 1.8 + 1.3 * len(names))
    heights = [2, *[1] * len(nodes)]
    every = figure.subplots(len(names), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, name in zip(every, names, strict=True):
        estimate, low, high = table.filter(node=name)["estimate", "low", "high"].to_numpy().T
        steps = np.arange(len(estimate))
        axes.plot(steps, estimate, color=RAISES, lw=1.2)
        axes.fill_between(steps, low, high, color=RAISES, alpha=0.2, lw=0)
        axes.axhline(1, color=NEUTRAL, lw=0.8, ls=":")
        axes.set_ylim(0, max(1.2, 1.1 * estimate.max(), 1.1 * np.quantile(high, 0.9)))
        title = "All nodes" if name == OVERALL else style.shorten(name, 60)
        axes.set_title(title, size=10, loc="left", **style.as_text([name]))
        axes.spines[["top", "right"]].set_visible(False)
    assert network.timeline is not None
    style.time_ticks(every[-1], steps, style.axis_labels(network.timeline.span, steps))
    figure.supylabel("reproduction number", size=10)
    return figure


def plot_shares(network: CountNetwork, most: int = 60) -> Figure:
    """Each node's events by source, below those of all nodes."""
    table = network.shares()
    sources = table["source"].unique(maintain_order=True).to_list()
    shares = table["share"].to_numpy().reshape(-1, len(sources))
    if network.timeline and network.timeline.span.nodes == network.nodes:
        silent = (network.nu * len(network.timeline.span) < 1) & ~network.A.any(1)
        shares = shares * np.r_[~silent.numpy(), True][:, None]  # no events, so none to share out
    rows = [-1, *range(min(len(shares) - 1, most))]
    names = [table["node"][row * len(sources)] for row in rows]
    figure, axes = style.new_figure(7, 1.3 + 0.2 * len(rows))
    places, ends = np.r_[-0.5, 1 : len(rows)], shares[rows].cumsum(1)
    for source, share, end in zip(sources, shares[rows].T, ends.T, strict=True):
        axes.barh(places, share, left=end - share, color=COLOURS[source], label=source)
    axes.set_yticks(places, [*map(style.shorten, names)], fontsize=9, **style.as_text(names))
    if len(rows) < len(shares):
        axes.set_title(f"The first {most} of {len(shares) - 1} nodes", size=9)
    axes.xaxis.set_major_formatter("{x:.0%}")
    axes.set(xlabel="share of the true events", xlim=(0, 1), ylim=(len(rows) - 0.3, -1.2))
    style.add_legend(figure, 4)
    return figure


def plot_delays(network: CountNetwork) -> Figure:
    """How much of an event's effect has come by each lag."""
    figure, axes = style.new_figure(5.5, 3)
    if not network.A.any():
        style.say_nothing_to_draw(axes, "No edges, and so no delays")
        return figure
    lags, passed = np.arange(1, network.lags + 1), network.delays.numpy().cumsum()
    if network.lags > LINEAR_UP_TO:
        axes.plot(lags, passed, color=RAISES)
        axes.set_xscale("log")
    else:
        axes.bar(lags, network.delays.numpy(), color=COLOURS["outside"], label="at this delay")
        axes.plot(lags, passed, "o-", color=RAISES, markersize=4, label="by this delay")
        axes.set_xticks(lags[:: -(-len(lags) // 12)])
        style.add_legend(figure, 2)
    axes.axhline(0.5, color=NEUTRAL, lw=0.8, ls=":")
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.set(xlabel="steps after an event", ylabel="share of its effect", ylim=(0, 1.04))
    return figure
