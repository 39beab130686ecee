"""Plots of a fit. Each function returns a matplotlib figure and leaves pyplot alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .network import Network

__all__ = ["plot_calibration", "plot_graph", "plot_heat_map", "plot_intervals", "plot_sweep"]

MOST_LABELS = 40
RAISES, LOWERS, NEUTRAL = "#b2182b", "#2166ac", "#777777"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name like $5 stays as it is


def _figure(width: float, height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _short(name: str, most: int = 22) -> str:
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def _name_ticks(axis: Axis, nodes: Sequence[str], **style: Any) -> None:
    shown = range(0, len(nodes), -(-len(nodes) // MOST_LABELS))
    size = 10 if len(shown) <= 20 else 7
    axis.set_ticks(shown, [_short(nodes[j]) for j in shown], fontsize=size, **PLAIN, **style)


def _strongest_lag(network: Network) -> np.ndarray:
    by_lag = network.A.numpy().reshape(len(network.nodes), network.lags, -1)
    return np.take_along_axis(by_lag, abs(by_lag).argmax(1, keepdims=True), axis=1)[:, 0]


def plot_heat_map(network: Network) -> Figure:
    """`A` with targets down and sources across. With several lags, each pair's strongest."""
    weights, nodes = _strongest_lag(network), network.nodes
    figure, axes = _figure(7, 6)
    limit = abs(weights).max() or 1
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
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
    upright = len(nodes) > 20 or max(map(len, nodes)) > 3
    _name_ticks(axes.xaxis, nodes, rotation=90 * upright)
    _name_ticks(axes.yaxis, nodes)
    axes.spines[:].set_visible(True)
    axes.set(xlabel="source", ylabel="target")
    label = "weight (log odds)" if network.lags == 1 else "weight at the strongest lag (log odds)"
    figure.colorbar(image, ax=axes, shrink=0.7, label=label)
    return figure


def _edge_name(edge: dict[str, Any], with_lag: bool) -> str:
    lag = f" (lag {edge['lag']})" if with_lag else ""
    return f"{_short(edge['source'], 16)} → {_short(edge['target'], 16)}{lag}"


def _nothing(axes: Axes, text: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, text, ha="center", color=NEUTRAL, transform=axes.transAxes)


def plot_graph(network: Network, fdr: float = 0.1, most: int = 25) -> Figure:
    """The `most` strongest edges as arrows from source to target, dashed unless they pass `fdr`."""
    every = network.edges().unique(["source", "target"], keep="first", maintain_order=True)
    edges, nodes = every.head(most), network.nodes
    if len(nodes) > 30:
        linked = {*edges["source"], *edges["target"]}
        nodes = [node for node in nodes if node in linked]
    figure, axes = _figure(7, 7)
    if not nodes:
        _nothing(axes, "No edges")
        return figure

    # Neighbours in the graph become neighbours on the ring.
    ends = [[nodes.index(node) for node in edges[side]] for side in ("source", "target")]
    links = coo_array((np.ones(len(edges)), np.array(ends, int)), shape=(len(nodes),) * 2).tocsr()
    ring = [nodes[j] for j in reverse_cuthill_mckee(links)] if len(nodes) > 12 else nodes
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(ring)) / len(ring)
    places = dict(zip(ring, np.c_[np.cos(angles), np.sin(angles)], strict=True))
    for node, (x, y) in places.items():
        axes.plot(x, y, "o", color="#333333", markersize=7)
        turn = np.degrees(np.arctan2(y, x)) + 180 * (x < 0) if len(ring) > 12 else 0
        side = (
            "center"
            if not turn and abs(x) < 0.3 and len(ring) <= 12
            else "right"
            if x < 0
            else "left"
        )
        style: dict[str, Any] = {
            "ha": side,
            "va": "center",
            "rotation": turn,
            "rotation_mode": "anchor",
        } | PLAIN
        axes.text(1.09 * x, 1.09 * y, _short(node, 16), size=10 if len(ring) <= 30 else 8, **style)

    largest = max(map(abs, edges["weight"]), default=1)
    for edge in edges.reverse().iter_rows(named=True):
        start, end, sure = places[edge["source"]], places[edge["target"]], edge["q_value"] <= fdr
        line: dict[str, Any] = {
            "color": RAISES if edge["weight"] > 0 else LOWERS,
            "ls": "-" if sure else "--",
        }
        line |= {"lw": 0.5 + 2 * abs(edge["weight"]) / largest, "alpha": 0.9 if sure else 0.45}
        if edge["source"] == edge["target"]:
            axes.add_patch(Circle(0.92 * start, 0.08, fill=False, **line))
        else:
            inward = np.sign(start[0] * end[1] - start[1] * end[0]) or 1
            bend = -inward * (0.1 + 0.9 * np.exp(-3 * np.linalg.norm(end - start))) + 0.06
            shape: dict[str, Any] = {
                "connectionstyle": f"arc3,rad={bend}",
                "shrinkA": 5,
                "shrinkB": 5,
            }
            axes.add_patch(
                FancyArrowPatch(start, end, arrowstyle="-|>", mutation_scale=14, **shape, **line)
            )

    key = {"raises": (RAISES, "-"), "lowers": (LOWERS, "-"), "may be noise": (NEUTRAL, "--")}
    handles = [Line2D([], [], color=colour, ls=dash) for colour, dash in key.values()]
    figure.legend(handles, key, loc="outside lower center", ncols=3, frameon=False)
    if len(edges) < len(every):
        axes.set_title(f"The {len(edges)} strongest of {len(every):,} linked pairs", size=10)
    axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect="equal")
    axes.set_axis_off()
    return figure


def plot_intervals(network: Network, most: int = 25) -> Figure:
    """The strongest edges, with their 95% intervals."""
    edges = network.edges().head(most)
    figure, axes = _figure(7, 1.2 + 0.24 * len(edges))
    if edges.is_empty():
        _nothing(axes, "No edges")
        return figure
    rows, colours = np.arange(len(edges)), [RAISES if w > 0 else LOWERS for w in edges["weight"]]
    axes.hlines(rows, edges["low"], edges["high"], colors=colours, alpha=0.6)
    axes.scatter(edges["weight"], rows, c=colours, s=18)
    axes.axvline(0, color=NEUTRAL, lw=0.8)
    names = [_edge_name(edge, network.lags > 1) for edge in edges.iter_rows(named=True)]
    axes.set_yticks(rows, names, fontsize=9, **PLAIN)
    axes.set(xlabel="weight (log odds)", ylim=(len(edges) - 0.5, -0.5))
    return figure


def plot_sweep(sweep: pl.DataFrame, most: int = 10) -> Figure:
    """From `sweep_p`: weights against the assumed p. Hollow points are not reported there."""
    figure, axes = _figure(7, 3.8)
    if sweep.is_empty():
        _nothing(axes, "No edge is reported at any of these values of p")
        return figure
    lagged, lines, names = bool((sweep["lag"] > 1).any()), [], []
    for rows in sweep.partition_by("source", "target", "lag")[:most]:
        (line,) = axes.plot(rows["p"], rows["weight"], "-" if rows["holds"][0] else "--")
        fill = [line.get_color() if reported else "white" for reported in rows["reported"]]
        axes.scatter(rows["p"], rows["weight"], c=fill, edgecolors=line.get_color(), s=22, zorder=3)
        lines.append(line)
        names.append(f" {_edge_name(rows.row(0, named=True), lagged)}")  # a leading _ would hide it
    for text in figure.legend(
        lines, names, loc="outside right upper", frameon=False, fontsize=9
    ).get_texts():
        text.update(PLAIN)
    axes.axhline(0, color=NEUTRAL, lw=0.8)
    axes.set(xlabel="assumed fraction recorded, p", ylabel="weight (log odds)")
    return figure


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

    figure, axes = _figure(4.8, 4.4)
    margin = 1.96 * np.sqrt(predicted * (1 - predicted) / sizes)
    axes.axline((0, 0), slope=1, color=NEUTRAL, lw=0.8)
    axes.errorbar(predicted, seen, margin, fmt="o", color=LOWERS, markersize=4, elinewidth=1)
    limits = 0, 1.08 * max(predicted.max(), (seen + margin).max())
    axes.set(xlabel="predicted chance", ylabel="observed frequency", xlim=limits, ylim=limits)
    return figure
