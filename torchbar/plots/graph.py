"""A network as arrows between nodes on a ring."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..networks.network import Network
from .matrix import by_lag, edge_table
from .order import as_shown
from .style import LOWERS, NEUTRAL, RAISES, as_text, new_figure, say_nothing_to_draw, shorten

FAINT = 0.1  # of the strongest weight


def plot_graph(
    network: Any, fdr: float = 0.1, most: int = 25, *, nodes: Sequence[Any] | None = None
) -> Figure:
    """Edges as arrows from source to target, dashed unless they pass `fdr`.

    Of more than `most`, it takes the findings first, then links between nodes, then the strongest.
    `network` may be a plain matrix `A[target, source]`, whose `nodes` can be named. That has no
    tests, so its faint weights are left out and the rest are solid.
    """
    key = {"raises": (RAISES, "-"), "lowers": (LOWERS, "-")}
    if not isinstance(network, Network):
        size, edges = pl.col("weight").abs(), edge_table(network, nodes)
        edges = edges.unique(["source", "target"], keep="first", maintain_order=True)
        edges = edges.filter(size >= FAINT * size.max()).with_columns(solid=True)
        return _ring(edges, by_lag(network, nodes)[1], most, key)
    table = network.edges()
    every = pl.DataFrame(as_shown(table.to_dicts(), fdr), table.schema)
    every = every.unique(["source", "target"], keep="first", maintain_order=True)
    key["may be noise"] = NEUTRAL, "--"
    if network.family.counted:
        del key["lowers"]
    return _ring(every.with_columns(solid=pl.col("q_value") <= fdr), network.nodes, most, key)


def _ring(every: pl.DataFrame, nodes: list[str], most: int, key: dict[str, Any]) -> Figure:
    edges = every.head(most)
    if len(nodes) > 30:
        linked = {*edges["source"], *edges["target"]}
        nodes = [node for node in nodes if node in linked]
    figure, axes = new_figure(7, 7)
    if not nodes:
        say_nothing_to_draw(axes, "No edges")
        return figure

    # Neighbours in the graph become neighbours on the ring.
    ends = [[nodes.index(node) for node in edges[side]] for side in ("source", "target")]
    links = coo_array((np.ones(len(edges)), np.array(ends, int)), shape=(len(nodes),) * 2).tocsr()
    crowded = len(nodes) > 12
    ring = [nodes[j] for j in reverse_cuthill_mckee(links)] if crowded else nodes
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(ring)) / len(ring)
    places = dict(zip(ring, np.c_[np.cos(angles), np.sin(angles)], strict=True))
    for node, (x, y) in places.items():
        axes.plot(x, y, "o", color="#333333", markersize=7)
        turn = np.degrees(np.arctan2(y, x)) + 180 * (x < 0) if crowded else 0
        side = "center" if abs(x) < 0.3 and not crowded else "right" if x < 0 else "left"
        style: dict[str, Any] = as_text(ring) | {"ha": side, "va": "center"}
        style |= {"rotation": turn, "rotation_mode": "anchor"}
        axes.text(1.09 * x, 1.09 * y, shorten(node, 16), size=10 if len(ring) <= 30 else 8, **style)

    largest = max(map(abs, edges["weight"]), default=1)
    for edge in edges.reverse().iter_rows(named=True):
        start, end = places[edge["source"]], places[edge["target"]]
        line: dict[str, Any] = {"color": RAISES if edge["weight"] > 0 else LOWERS}
        line |= {"ls": "-", "alpha": 0.9} if edge["solid"] else {"ls": "--", "alpha": 0.45}
        line["lw"] = 0.5 + 2 * abs(edge["weight"]) / largest
        if edge["source"] == edge["target"]:
            axes.add_patch(Circle(0.92 * start, 0.08, fill=False, **line))
        else:
            inward = np.sign(start[0] * end[1] - start[1] * end[0]) or 1
            bend = -inward * (0.1 + 0.9 * np.exp(-3 * np.linalg.norm(end - start))) + 0.06
            line |= {"connectionstyle": f"arc3,rad={bend}", "shrinkA": 5, "shrinkB": 5}
            axes.add_patch(FancyArrowPatch(start, end, arrowstyle="-|>", mutation_scale=14, **line))

    handles = [Line2D([], [], color=colour, ls=dash) for colour, dash in key.values()]
    figure.legend(handles, key, loc="outside lower center", ncols=3, frameon=False)
    if len(edges) < len(every):
        figure.suptitle(f"The first {len(edges)} of {len(every):,} linked pairs", size=10)
    axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect="equal")
    axes.set_axis_off()
    return figure
