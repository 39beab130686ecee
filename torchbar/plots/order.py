"""The order in which edges are shown, and the lags that are shown as one."""

from typing import Any

Edge = dict[str, Any]


def as_shown(edges: list[Edge], fdr: float | None = None) -> list[Edge]:
    """Findings come first, and then links between nodes: a node's effect on itself is seldom news.

    Neighbouring lags that share a weight become one edge, whose `lags` is such as "1-3".
    """
    weights, shown = {(e["source"], e["target"], e["lag"]): e["weight"] for e in edges}, []
    for edge in edges:
        pair, first, last = (edge["source"], edge["target"]), edge["lag"], edge["lag"]
        last += edge.get("width", 1) - 1
        if weights.get((*pair, first - 1)) == edge["weight"]:
            continue
        while weights.get((*pair, last + 1)) == edge["weight"]:
            last += 1
        shown.append(edge | {"lags": f"{first}-{last}" if last > first else f"{first}"})
    return sorted(
        shown, key=lambda e: (fdr is not None and e["q_value"] > fdr, e["source"] == e["target"])
    )
