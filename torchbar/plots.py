"""Plots of a fit. Each function returns a matplotlib figure and leaves pyplot alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from .network import Network

__all__ = ["plot_heat_map"]

MOST_LABELS = 40
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name like $5 stays as it is


def _figure(width: float, height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    return figure, figure.subplots()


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
    axes.set(xlabel="source", ylabel="target")
    label = "weight (log odds)" if network.lags == 1 else "weight at the strongest lag (log odds)"
    figure.colorbar(image, ax=axes, shrink=0.7, label=label)
    return figure
