"""The weights of a network: as a heat map, with intervals, and against p."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from ..networks.network import Network
from .matrix import by_lag, strongest_lag
from .order import as_shown
from .style import (
    LOWERS,
    NEUTRAL,
    RAISES,
    as_text,
    edge_name,
    new_figure,
    say_nothing_to_draw,
    shorten,
)

MOST_LABELS = 40


def name_ticks(axis: Axis, nodes: Sequence[str], most: int = MOST_LABELS, **style: Any) -> None:
    shown = range(0, len(nodes), -(-len(nodes) // most))
    size = 10 if len(shown) <= most / 2 else 7
    labels = [shorten(nodes[j]) for j in shown]
    axis.set_ticks(shown, labels, fontsize=size, **as_text(nodes), **style)


def plot_heat_map(network: Any, *, nodes: Sequence[Any] | None = None) -> Figure:
    """`A` with targets down and sources across. With several lags, each pair's strongest.

    `network` may be a plain matrix `A[target, source]`, whose `nodes` can be named.
    """
    fitted = isinstance(network, Network)
    A, nodes = by_lag(network.A, network.nodes) if fitted else by_lag(network, nodes)
    weights, counted = strongest_lag(A), fitted and network.family.counted
    figure, axes = new_figure(7, 6)
    # A node's effect on itself can be so strong that the links would vanish beside it.
    limit = abs(weights - np.diag(weights.diagonal())).max() or abs(weights).max() or 1
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if counted:  # whose pooled weights are too slight to set the scale
        limit = max(limit, weights.max() / 2)
        colours = {"cmap": "Reds", "vmin": 0, "vmax": limit}
    image = axes.imshow(weights, interpolation="nearest", **colours)
    targets, sources = np.nonzero(weights)
    if len(nodes) > 100:  # a cell would be smaller than a dot
        axes.scatter(
            sources, targets, c=weights[targets, sources], s=9, marker="s", lw=0, **colours
        )
    elif len(nodes) <= 12:
        for target, source in zip(targets.tolist(), sources.tolist(), strict=True):
            weight = weights[target, source]
            colour = "white" if abs(weight) > 0.6 * limit else "black"
            axes.text(source, target, f"{weight:.2f}", ha="center", va="center", size=9, c=colour)
    upright = len(nodes) > 20 or max(map(len, nodes)) > min(3, 45 / len(nodes))
    name_ticks(axes.xaxis, nodes, rotation=90 * upright)
    name_ticks(axes.yaxis, nodes)
    axes.spines[:].set_visible(True)
    axes.set(xlabel="source", ylabel="target")
    unit = f" ({network.family.unit})" if fitted else ""
    label = f"weight{' at the strongest lag' * (A.shape[1] > 1)}{unit}"
    inside, beyond = abs(weights).max() <= limit, "max" if counted else "both"
    figure.colorbar(image, ax=axes, shrink=0.7, label=label, extend="neither" if inside else beyond)
    return figure


def plot_intervals(network: Network, most: int = 25) -> Figure:
    """The strongest edges with their 95% intervals, links between different nodes first.

    An arrow marks an end with no bound.
    """
    edges = pl.DataFrame(as_shown(network.edges().to_dicts())[:most])
    figure, axes = new_figure(7, 1.2 + 0.24 * len(edges))
    if edges.is_empty():
        say_nothing_to_draw(axes, "No edges")
        return figure
    rows, colours = np.arange(len(edges)), [RAISES if w > 0 else LOWERS for w in edges["weight"]]
    limits = edges.select("low", "high", "weight").to_numpy()
    finite = np.r_[0, limits[np.isfinite(limits)]]
    low, high = limits[:, :2].clip(finite.min() - 1, finite.max() + 1).T
    axes.hlines(rows, low, high, colors=colours, alpha=0.6)
    for ends, unbounded, marker in zip((low, high), np.isinf(limits[:, :2].T), "<>", strict=True):
        if unbounded.any():
            axes.scatter(ends[unbounded], rows[unbounded], marker=marker, color=NEUTRAL, s=18)
    axes.scatter(edges["weight"], rows, c=colours, s=18)
    axes.axvline(0, color=NEUTRAL, lw=0.8)
    names = [edge_name(edge, network.A.shape[1] > len(network.A)) for edge in edges.to_dicts()]
    axes.set_yticks(rows, names, fontsize=9, **as_text(names))
    axes.set(xlabel=f"weight ({network.family.unit})", ylim=(len(edges) - 0.5, -0.5))
    return figure


def plot_sweep(sweep: pl.DataFrame, most: int = 10) -> Figure:
    """From `sweep_p`: weights against the assumed p. Hollow points are not reported there."""
    figure, axes = new_figure(7, 3.8)
    if sweep.is_empty():
        say_nothing_to_draw(axes, "No edge is reported at any of these values of p")
        return figure
    lagged, lines, names = bool((sweep["lag"] > 1).any()), [], []
    keys = [name for name in ("source", "target", "lag", "width") if name in sweep.columns]
    curves = sweep.group_by(keys, maintain_order=True).all().to_dicts()
    for edge in as_shown(curves)[:most]:
        (line,) = axes.plot(edge["p"], edge["weight"], "-" if edge["holds"][0] else "--")
        fill = [line.get_color() if reported else "white" for reported in edge["reported"]]
        axes.scatter(edge["p"], edge["weight"], c=fill, edgecolors=line.get_color(), s=22, zorder=3)
        lines.append(line)
        names.append(f" {edge_name(edge, lagged)}")  # a leading _ would hide it
    legend = figure.legend(lines, names, loc="outside right upper", frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.update(as_text(names))
    axes.axhline(0, color=NEUTRAL, lw=0.8)
    axes.set(xlabel="assumed fraction recorded, p", ylabel="weight")
    return figure
