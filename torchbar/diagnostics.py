"""Checks of the record that both families make: gaps, silences and late reports."""

from collections.abc import Iterator

import numpy as np

from .checks import listing
from .data.lateness import doubts_about_the_end, doubts_about_weekends
from .data.windows import Observations
from .events import cell_chunks, labels_at

BLOCKS = 100  # of time, in which silences are looked for
SHORTEST_SILENCE = 5  # blocks
MISSING_EVENTS = 25  # expected in a silence: far more than bursts alone would take away


def doubts_about_record(seen: Observations, never: np.ndarray, apart: int = 0) -> Iterator[str]:
    """`apart` counts the pairs that were never watched together."""
    nodes = np.array(seen.events.nodes, object)
    if never.any():
        yield (
            f"No event was recorded for {listing(nodes[never])}. "
            "A node that never fires gets no edges."
        )
    if (away := 1 - seen.watched_steps() / len(seen)).any():
        often = np.argsort(-away, kind="stable")[: np.count_nonzero(away)]
        untested = f" {apart:,} edges are not tested: their ends were never watched together."
        yield (
            f"{away.mean():.1%} of cells were not watched; most often those of "
            f"{listing(nodes[often], 5)}. Meanwhile such a node is a hidden cause."
        ) + untested * bool(apart)
    yield from doubts_about_the_end(seen.events, seen.recording)
    yield from doubts_about_weekends(seen.events, seen.recording)
    if (steps := len(seen) - len(seen.events.origins)) < len(nodes):
        yield (
            f"There are more nodes ({len(nodes)}) than steps to learn from ({steps}). Is time the "
            "first axis, and the bin width small enough?"
        )


def doubts_about_silences(seen: Observations, outside: np.ndarray | float = 1.0) -> Iterator[str]:
    """Only the share of a node's events that comes from `outside` is sure to go on."""
    if silences := _silences(seen, outside):
        nodes = [seen.events.nodes[j] for j in silences]
        start, stop = labels_at(seen.events, np.array(next(iter(silences.values()))))
        yield (
            f"There are long silences for {listing(nodes)}, such as from about {start} to {stop}"
            f"{f' for {nodes[0]!r}' * (len(nodes) > 1)}. If nobody was watching then, say so with "
            "unwatched, or with NaN in a raster."
        )


def _silences(seen: Observations, outside: np.ndarray | float) -> dict[int, tuple[int, int]]:
    """For each node that has one, its longest watched stretch with far too few events: none."""
    events, size = seen.events, len(seen.events.nodes)
    width = -(-len(seen) // BLOCKS)
    edges = np.minimum(np.arange(BLOCKS + 1) * width, len(seen))
    counts: np.ndarray = np.zeros(BLOCKS * size)
    for cells in cell_chunks(events):
        steps = cells // size
        counts += np.bincount(cells - (steps - steps // width) * size, minlength=len(counts))
    counts, found = counts.reshape(BLOCKS, size), {}
    steady, empty = counts.sum(0) * outside, (counts == 0).sum(0)
    for node in np.flatnonzero((empty >= SHORTEST_SILENCE) & (steady > MISSING_EVENTS)).tolist():
        gaps = events.gaps[events.gaps[:, 0] == node, 1:].ravel()
        away = np.interp(
            edges,
            np.r_[0, gaps],
            np.r_[0, np.cumsum(np.diff(gaps, prepend=0) * (np.arange(len(gaps)) % 2))],
        )
        busy = np.r_[-1, np.flatnonzero(counts[:, node]), BLOCKS]
        watched = (edges - away)[busy[1:]] - (edges - away)[busy[:-1] + 1]
        longest, total = int(watched.argmax()), len(seen) - away[-1]
        # In bursty data the blocks are the units that count, and a few empty ones mean little.
        unlikely = watched[longest] * (len(busy) - 2) / max(total - watched[longest], 1)
        expected = steady[node] * watched[longest] / max(total - watched[longest], 1)
        if unlikely >= SHORTEST_SILENCE and expected > MISSING_EVENTS:
            found[node] = edges[busy[longest] + 1], edges[busy[longest + 1]] - 1
    return found
