"""Checks of the record that both families make: gaps, silences and late reports."""

from collections.abc import Iterator, Sequence

import numpy as np

from .checks import listing
from .data.lateness import doubts_about_batches, doubts_about_the_end
from .data.windows import Observations
from .events import Events, ages_at, cell_chunks, counts_of, labels_at, trial_ends_at

SEE_PAIR = (
    "Look at any pair with `torchbar inspect --run FOLDER --pair SOURCE TARGET`, or plot_pair: "
    "trust a rise after lag 0, but not one that covers both sides of it."
)
BLOCKS = 100  # equal parts of the log, in which events are counted to find silences
MIN_EMPTY_BLOCKS = 5  # for a silence: in bursty data a few empty blocks are no evidence
MIN_EXPECTED_EVENTS = 25  # in a silence: far more than overdispersion alone would explain


def doubts_about_record(seen: Observations, never: np.ndarray, apart: int = 0) -> Iterator[str]:
    """`never` marks the nodes with no events, and `apart` counts pairs never watched together."""
    nodes = np.array(seen.events.nodes, object)
    if never.any():
        yield (
            f"No event was recorded for {listing(nodes[never])}. "
            "A node with no events gets no edges. Check its data, or omit it with exclude."
        )
    if (unwatched := 1 - seen.watched_steps() / len(seen)).any():
        often = np.argsort(-unwatched, kind="stable")[: np.count_nonzero(unwatched)]
        untested = f" {apart:,} edges are not tested: their nodes were never watched together."
        yield (
            f"{unwatched.mean():.1%} of cells were not watched; most often those of "
            f"{listing(nodes[often], 5)}. While unwatched, a node can confound the others' edges. "
            "If those cells held no events, say so with marks."
        ) + untested * bool(apart)
    yield from doubts_about_the_end(seen.events, seen.recording)
    yield from doubts_about_batches(seen.events, seen.recording)
    if (steps := len(seen) - len(seen.events.origins)) < len(nodes):
        yield (
            f"There are more nodes ({len(nodes)}) than steps to fit ({steps}). Is time the "
            "first axis, and the bin width small enough?"
        )


def doubts_about_silences(seen: Observations, outside: np.ndarray | float = 1.0) -> Iterator[str]:
    """Only each node's exogenous share, `outside`, is expected: the rest stops with its parents."""
    if silences := _silences(seen, outside):
        nodes = [seen.events.nodes[j] for j in silences]
        start, stop = labels_at(seen.events, np.array(next(iter(silences.values()))))
        yield (
            f"There are long silences for {listing(nodes)}, such as from about {start} to {stop}"
            f"{f' for {nodes[0]!r}' * (len(nodes) > 1)}. If nothing was being recorded then, "
            "declare it with the unwatched option, or with NaN in a raster."
        )


def _silences(seen: Observations, outside: np.ndarray | float) -> dict[int, tuple[int, int]]:
    """By node, the first and last step of its longest run of empty blocks, if that is unlikely."""
    events, size = seen.events, len(seen.events.nodes)
    width = -(-len(seen) // BLOCKS)
    edges = np.minimum(np.arange(BLOCKS + 1) * width, len(seen))
    counts: np.ndarray = np.zeros(BLOCKS * size)
    for cells in cell_chunks(events):
        steps = cells // size
        counts += np.bincount(cells - (steps - steps // width) * size, minlength=len(counts))
    counts, found = counts.reshape(BLOCKS, size), {}
    exogenous, empty = counts.sum(0) * outside, (counts == 0).sum(0)
    candidates = (empty >= MIN_EMPTY_BLOCKS) & (exogenous > MIN_EXPECTED_EVENTS)
    for node in np.flatnonzero(candidates).tolist():
        gaps = events.gaps[events.gaps[:, 0] == node, 1:].ravel()
        lost = np.cumsum(np.diff(gaps, prepend=0) * (np.arange(len(gaps)) % 2))
        watched = edges - np.interp(edges, np.r_[0, gaps], np.r_[0, lost])  # steps up to each edge
        busy = np.r_[-1, np.flatnonzero(counts[:, node]), BLOCKS]
        lengths = watched[busy[1:]] - watched[busy[:-1] + 1]
        longest, elsewhere = int(lengths.argmax()), max(watched[-1] - lengths.max(), 1)
        # The non-empty blocks and the events to expect in the silence, at the rates elsewhere.
        expected_blocks = lengths[longest] * (len(busy) - 2) / elsewhere
        expected_events = exogenous[node] * lengths[longest] / elsewhere
        if expected_blocks >= MIN_EMPTY_BLOCKS and expected_events > MIN_EXPECTED_EVENTS:
            found[node] = edges[busy[longest] + 1], edges[busy[longest + 1]] - 1
    return found


def about_copies(nodes: Sequence[str], pairs: np.ndarray, left_out: bool = False) -> Iterator[str]:
    """If they were `left_out`, the first of each pair is the copy."""
    if len(pairs):
        effect = (
            "That would mask their edges and create false ones, so "
            f"{listing(nodes[j] for j in pairs[:, 0])} got none: the original's edges stand for "
            "both."
            if left_out
            else "Their edges may go to either, or be split between them."
        )
        names = list_pairs([f"{nodes[j]!r} and {nodes[m]!r}" for j, m in pairs])
        yield (
            f"Some nodes are copies of each other, or nearly: {names}. {effect} Drop one of each "
            "with the exclude option."
        )


def coincidences(events: Events, source: int, target: int, edges: np.ndarray) -> np.ndarray:
    """Pairs of records within a trial, for each span of lags, and those of independent nodes."""
    (steps, nodes), counts = np.divmod(events.cells, len(events.nodes)), counts_of(events) * 1.0
    (before, weights), after = (each[nodes == source] for each in (steps, counts)), nodes == target
    trial = before - ages_at(events, before), trial_ends_at(events, before)
    later, totals, up_to = steps[after], np.r_[0, counts[after].cumsum()], []
    for ends in ((before + lag).clip(*trial) for lag in edges):
        by_chance = weights @ ends * totals[-1] / len(events)
        up_to.append([weights @ totals[later.searchsorted(ends)], by_chance])
    found = np.diff(up_to, axis=0).T
    if source == target:  # an event does not coincide with itself
        found[0, edges.searchsorted(0, "right") - 1] -= weights.sum()
    return found


def list_pairs(pairs: list[str], most: int = 4) -> str:
    """Of a long list, the first stand as examples."""
    return f"{len(pairs):,} pairs, such as " * (len(pairs) > most) + "; ".join(pairs[:most])
