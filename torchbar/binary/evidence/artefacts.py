"""Pairs with a trough that is centred on lag 0, which no inhibition could cause.

Inhibition acts on later steps only. Such a trough comes from one neuron that was split in two,
whose halves share a refractory period, or from a spike sorter that misses overlapping spikes.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ...diagnostics import list_pairs
from ..solver.solution import Solution
from .dependence import Dependence

FLANKS = 3, 16  # the lags beside a trough; an edge may raise one side, so the lower median counts
MIN_Z_ALONE, MIN_Z_OF_FINDING = 5.0, 3.0  # of a trough; the latter if it passed for an edge
MAX_RATIO = 0.7  # of the coincidences in a trough to those beside it
MIN_EVENNESS = 0.4  # the depth at each of the lags -1, 0 and 1, over their mean depth


def in_curves(curves: np.ndarray, noise: np.ndarray, inhibits: np.ndarray) -> np.ndarray:
    """From a scan's curves. `inhibits` marks the pairs with a negative finding at a short lag."""
    centre = curves.shape[2] // 2
    level = np.median(curves[..., centre + FLANKS[0] : centre + FLANKS[1]], 2)
    level = np.minimum(level, level.T)
    depths = level[..., None] - curves[..., centre - 1 : centre + 2]
    depth = depths.mean(2)
    significant = depth / np.sqrt(noise / 3) > np.where(inhibits, MIN_Z_OF_FINDING, MIN_Z_ALONE)
    deep = inhibits | (2 + level - depth < MAX_RATIO**0.5 * (2 + level))
    found = significant & deep & (depths.min(2) > MIN_EVENNESS * depth)
    return (found | found.T) & ~np.eye(len(found), dtype=bool)


def in_weights(fitted: Solution, checks: Dependence) -> np.ndarray:
    """Pairs with a negative weight both ways at lag 1, and as large a deficit in the same step."""
    first = fitted.A[:, : len(fitted.A)]
    depth = -np.expm1(np.maximum(first, first.T))
    found = (depth > 0) & (1 - checks.ratios[:, 0] > np.maximum(depth / 2, 1 - MAX_RATIO))
    found &= checks.z[:, 0] < -MIN_Z_OF_FINDING
    return (found | found.T) & ~np.eye(len(found), dtype=bool)


def artefact_warnings(artefacts: np.ndarray, nodes: Sequence[str]) -> Iterator[str]:
    if pairs := [f"{nodes[m]!r} and {nodes[j]!r}" for m, j in np.argwhere(np.triu(artefacts))]:
        yield (
            "Some pairs avoid each other in a trough that is centred on lag 0: "
            f"{list_pairs(pairs, 20)}. In spikes that is a sorting artefact: one neuron split in "
            "two, or overlapping spikes that the sorter missed. They got no links between them. "
            "Compare their waveforms, and merge any that are one neuron."
        )
