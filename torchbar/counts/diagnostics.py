"""Warnings about tables that the model of counts does not describe."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..checks import listing
from ..diagnostics import about_copies, list_pairs
from ..events import labels_at
from .problem import CountProblem

STRAY_RATIO, USUAL_QUANTILE, FEW = 20, 0.98, 5  # a stray count, over a few more than that quantile
MAX_DISPERSION, MAX_VARIANCE_RATIO = 2.0, 10.0  # beyond both, estimates are far from normal


def doubts_about_counts(
    problem: CountProblem, dispersion: np.ndarray, copies: np.ndarray
) -> Iterator[str]:
    nodes, log = np.array(problem.nodes, object), problem.log
    if problem.constant.any():
        yield (
            f"The count of {listing(nodes[problem.constant])} is the same at every step, as a "
            "population or a code would be. It got no edges, and is left out of the shares. Drop "
            "it with the exclude option."
        )
    yield from about_copies(problem.nodes, np.argwhere(copies))
    strays, (starts, steps, _, counts, _) = [], log.by_node
    for j in np.flatnonzero(np.diff(starts) > FEW):
        own = counts[starts[j] : starts[j + 1]]
        if own.max() > STRAY_RATIO * (np.quantile(own, USUAL_QUANTILE, method="lower") + FEW):
            (time,) = labels_at(problem.events, steps[starts[j] + own.argmax(), None])
            strays.append(f"{own.max():,.0f} for {nodes[j]!r} at {time}")
    if strays:
        yield (
            f"Some counts are far above all the others of their node: {'; '.join(strays[:4])}. "
            "They distort its baseline and forecasts. If one is a slip or a code, declare it with "
            "marks, as in {99999: null}, or with NaN in a raster."
        )
    erratic = (dispersion > MAX_DISPERSION) & (dispersion * log.rate > MAX_VARIANCE_RATIO)
    if erratic.mean() > 0.5:
        yield (
            f"The counts are erratic, with a median dispersion of {np.median(dispersion):.3g}: a "
            "few cells hold most events. Edges are then easily missed, and their intervals can "
            "be far too low. Use a larger bin_width, or the binary family."
        )


def doubts_about_delays(nodes: Sequence[str], lags: np.ndarray) -> Iterator[str]:
    """`lags` is 0 for the pairs that follow the shared delays."""
    if pairs := [
        f"{nodes[j]!r} -> {nodes[m]!r} at lag {lags[m, j]:,}" for m, j in np.argwhere(lags)
    ]:
        first = lags[lags > 0][0]
        yield (
            f"Some pairs depend on each other at a delay of their own: {list_pairs(pairs)}. All "
            "weights rest on one shape of delays, so theirs are too small, or missing. To measure "
            f"the first, fit again with delays={{mean: {first}, sd: {first / 4 + 1:.0f}}}."
        )
