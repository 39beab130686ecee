"""A binned raster, stored as the list of its occupied cells."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .checks import InputError, check_choice, listing
from .support.arrivals import ROWS, Arrivals
from .support.clock import DAY, Clock
from .support.lazy import torch
from .support.storage import PathLike, load_archive, save_archive

CELLS_AT_ONCE = 2**20
FORMAT_VERSION = 3
MAX_COUNT = 10**15  # in a cell; a float holds whole numbers exactly up to there
FORMER_NAMES = {"_cells": "cells", "_trials": "origins", "_gaps": "gaps", "_clock": "clock"}


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """Which node had an event in which time bin. Made by `read_events`.

    Trials lie end to end, so steps run from 0 to `num_steps` across all of them.
    `events[start:stop]` is a block of time.

    Attributes:
        nodes: The node names.
        num_steps: The number of bins, T.
        summary: How the source was understood: rows read, rows dropped and why, events merged.
    """

    # The other fields are the storage that torchbar's modules share, and no part of its interface.
    cells: np.ndarray  # step * M + node, ascending
    num_steps: int
    nodes: list[str]
    # The first step and the first bin of each trial.
    origins: np.ndarray = field(default_factory=lambda: np.zeros((1, 2), np.int64))
    gaps: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), np.int64))  # node, from, to
    clock: Clock | None = None
    summary: dict[str, Any] = field(default_factory=dict)
    counts: np.ndarray | None = None  # the events in each of `cells`; None if unknown or all 1
    arrivals: Arrivals | None = None  # if the last steps are incomplete

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({FORMER_NAMES.get(name, name): value for name, value in state.items()})

    def __repr__(self) -> str:
        return (
            f"Events({self.num_steps:,} steps, {len(self.nodes):,} nodes, "
            f"{len(self.cells):,} occupied cells)"
        )

    def __len__(self) -> int:
        return self.num_steps

    @property
    def shape(self) -> tuple[int, int]:
        """`(T, M)`."""
        return self.num_steps, len(self.nodes)

    def __getitem__(self, steps: Any) -> "Events":
        if isinstance(steps, tuple) and steps[1:] == (...,):  # as scikit-learn asks
            steps = steps[0]
        listed = isinstance(steps, np.ndarray) and steps.dtype.kind in "iu" and steps.ndim == 1
        if listed and len(steps):
            blocks = np.split(steps, np.flatnonzero(np.diff(steps) != 1) + 1)
            return join_trials([self[block[0] : block[-1] + 1] for block in blocks])
        if not isinstance(steps, slice) or steps.step not in (None, 1):
            raise TypeError("Events are indexed by a block of time, such as events[:600].")
        start, stop, _ = steps.indices(self.num_steps)
        stop = max(start, stop)
        firsts = self.origins[:, 0]
        firsts = np.r_[start, firsts[(firsts > start) & (firsts < stop)]]
        gaps = self.gaps[(self.gaps[:, 1] < stop) & (self.gaps[:, 2] > start)]
        low, high = np.searchsorted(self.cells, np.array([start, stop]) * len(self.nodes))
        return replace(
            self,
            cells=np.asarray(self.cells[low:high]) - start * len(self.nodes),
            counts=None if self.counts is None else self.counts[low:high],
            num_steps=stop - start,
            origins=np.c_[firsts - start, bins_at(self, firsts)],
            gaps=np.c_[gaps[:, 0], gaps[:, 1:].clip(start, stop) - start],
        )

    def to_dense(
        self, dtype: "torch.dtype | None" = None, *, counts: bool = False
    ) -> "torch.Tensor":
        """The `(T, M)` raster of 0 and 1. Cells that were not watched are 0: see `watched`.

        Arguments:
            dtype: That of the result; float32 if not given.
            counts: Give the number of recorded events in each cell instead.
        """

        dense = torch.zeros(self.num_steps * len(self.nodes), dtype=dtype or torch.float32)
        known = self.counts if counts else None
        dense[torch.tensor(self.cells)] = 1 if known is None else torch.tensor(known).to(dense)
        return dense.view(self.num_steps, len(self.nodes))

    def watched(self) -> "torch.Tensor":
        """A `(T, M)` mask that is False where a node was not watched."""

        watched = np.ones((self.num_steps, len(self.nodes)), bool)
        for node, start, stop in self.gaps.tolist():
            watched[start:stop, node] = False
        return torch.from_numpy(watched)

    def trials(self) -> list["Events"]:
        """The separate stretches of time, which no transition crosses."""
        bounds = [*self.origins[:, 0].tolist(), self.num_steps]
        return [self[bounds[i] : bounds[i + 1]] for i in range(len(self.origins))]

    def times(self) -> np.ndarray:
        """When each bin starts: dates, numbers in the file's unit, or else step numbers."""
        return starts_at(self, np.arange(self.num_steps))

    def thin(
        self, p: Any, generator: "torch.Generator | int | None" = None, *, missing: str = "events"
    ) -> "Events":
        """Hide events on purpose.

        Arguments:
            p: The fraction to keep: a number, one a node, or a `(T, M)` or `(T, 1)` array.
            generator: The source of noise, or a seed.
            missing: `"events"` loses each event alone, `"cells"` a cell's events together.
        """

        from .process import thin
        from .support.noise import as_generator
        from .support.tensors import check_fraction

        check_choice(missing, "missing", ("events", "cells"))
        shape, generator = self.shape, as_generator(generator)
        by_step = torch.as_tensor(p) if getattr(p, "ndim", 0) == 2 else None
        if by_step is not None and by_step.shape not in (shape, (shape[0], 1)):
            raise InputError(f"p must have shape {shape} or ({shape[0]}, 1); got {tuple(p.shape)}.")
        fractions = (check_fraction(p, self.nodes) if by_step is None else by_step).expand(shape)
        kept, alone = counts_of(self).copy(), self.counts is not None and missing == "events"
        for start in range(0, len(kept), CELLS_AT_ONCE):
            part = slice(start, start + CELLS_AT_ONCE)
            owner = np.repeat(np.arange(len(kept[part])), kept[part] if alone else 1)
            chances = fractions[np.divmod(self.cells[part][owner], shape[1])]
            survives = thin(chances > 0, chances.where(chances != 0, 1), generator).numpy()
            survivors = np.bincount(owner[survives], minlength=len(kept[part]))
            kept[part] = survivors if alone else survivors * kept[part]
        cells = np.asarray(self.cells[kept > 0])
        return replace(self, cells=cells, counts=as_counts(kept[kept > 0]))


def cell_chunks(events: Events) -> Iterator[np.ndarray]:
    for start in range(0, len(events.cells), CELLS_AT_ONCE):
        yield np.asarray(events.cells[start : start + CELLS_AT_ONCE])


def counted_chunks(events: Events) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    for n, cells in enumerate(cell_chunks(events)):
        chunk = slice(n * CELLS_AT_ONCE, (n + 1) * CELLS_AT_ONCE)
        yield cells, None if events.counts is None else events.counts[chunk]


def counts_of(events: Events) -> np.ndarray:
    return np.ones(len(events.cells), np.int32) if events.counts is None else events.counts


def cells_by_node(events: Events) -> np.ndarray:
    """How many occupied cells each node has."""
    size = len(events.nodes)
    counts = (np.bincount(cells % size, minlength=size) for cells in cell_chunks(events))
    return sum(counts, np.zeros(size, np.int64))


def trials_at(events: Events, steps: np.ndarray) -> np.ndarray:
    """The trial of each step, counted from 0."""
    return events.origins[:, 0].searchsorted(steps, "right") - 1


def trial_column(events: Events, steps: np.ndarray) -> dict[str, Any]:
    """For a table, which numbers the trials from 1 if there are several."""
    return {"trial": trials_at(events, steps) + 1} if len(events.origins) > 1 else {}


def ages_at(events: Events, steps: np.ndarray) -> np.ndarray:
    """The steps since the start of the trial."""
    return steps - events.origins[trials_at(events, steps), 0]


def trial_ends_at(events: Events, steps: np.ndarray) -> np.ndarray:
    return np.r_[events.origins[1:, 0], len(events)][trials_at(events, steps)]


def is_watched(events: Events, steps: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """For events whose gaps are sorted and do not overlap."""
    bounds = (events.gaps[:, :1] * (len(events) + 1) + events.gaps[:, 1:]).ravel()
    return bounds.searchsorted(nodes * (len(events) + 1) + steps, "right") % 2 == 0


def bins_at(events: Events, steps: np.ndarray) -> np.ndarray:
    """Where steps lie on the clock, which each trial may enter at a bin of its own."""
    return steps + np.diff(events.origins)[trials_at(events, steps), 0]


def starts_at(events: Events, steps: np.ndarray) -> np.ndarray:
    bins = bins_at(events, steps)
    return bins if events.clock is None else events.clock.starts(bins)


def labels_at(events: Events, steps: np.ndarray) -> list[str]:
    bins = bins_at(events, steps)
    return [str(b) for b in bins] if events.clock is None else events.clock.labels(bins)


def without_transitions(events: Events, blocks: Any) -> Events:
    """Make each step of some `(start, stop)` blocks a trial of its own, so that none is fitted."""
    hidden = [np.arange(start, min(stop + 1, len(events))) for start, stop in blocks]
    starts = np.unique(np.concatenate([events.origins[:, 0], *hidden]))
    return replace(events, origins=np.c_[starts, bins_at(events, starts)])


def check_events(events: Events, name: str) -> Events:
    """Compiled loops index by these numbers, and `replace` or a file may have set them."""
    (steps, size), firsts, (node, start, stop) = events.shape, events.origins[:, 0], events.gaps.T
    last, sound = -1, events.counts is None or len(events.counts) == len(events.cells)
    for cells in cell_chunks(events):
        sound, last = sound and cells[0] > last and bool((cells[1:] > cells[:-1]).all()), cells[-1]
    trials = firsts[0] == 0 and (np.diff(firsts, append=steps) >= 0).all()
    gaps = ((node >= 0) & (node < size) & (start >= 0) & (stop <= steps)).all()
    if not (sound and last < steps * size and trials and gaps):
        raise InputError(
            f"{name} does not fit its own {steps:,} steps and {size:,} nodes. To keep some nodes, "
            "use read_events with nodes; to keep some steps, slice it."
        )
    return events


def check_same_width(fitted: Events, other: Events, name: str) -> None:
    """Weights and baselines hold for one width of bin. Numbers and dates cannot be compared."""
    ours, theirs = fitted.clock, other.clock
    if ours and theirs and ours.dated == theirs.dated:
        ratio = theirs.width / ours.width * (30.4 * DAY) ** (theirs.monthly - ours.monthly)
        if abs(ratio - 1) > 1e-6:
            raise InputError(
                f"{name} has bins {float(ratio):.3g} times as wide as those that the network was "
                "fitted on. Use the same bin_width, in the same unit of time."
            )


def save_events(events: Events, path: PathLike) -> None:
    clock = events.clock and events.clock.to_json()
    facts = {"num_steps": events.num_steps, "nodes": events.nodes, "summary": events.summary}
    arrays = {"cells": events.cells, "trials": events.origins, "gaps": events.gaps}
    arrays |= {} if events.counts is None else {"counts": events.counts}
    if events.arrivals:
        fields = "stop", "now", "cut", "names"
        facts["arrivals"] = {name: getattr(events.arrivals, name) for name in fields}
        arrays |= {f"arrivals_{name}": getattr(events.arrivals, name) for name in ROWS}
    save_archive(path, "events", FORMAT_VERSION, facts | {"clock": clock}, arrays)


def load_events(path: PathLike) -> Events:
    facts, arrays = load_archive(path, "events", FORMAT_VERSION)
    clock = facts.pop("clock")
    arrays["origins"] = arrays.pop("trials")
    if "arrivals" in facts:
        rows: Any = {name: arrays.pop(f"arrivals_{name}") for name in ROWS}
        facts["arrivals"] = Arrivals(**facts["arrivals"], **rows)
    facts |= arrays
    return check_events(Events(**facts, clock=clock and Clock.from_json(clock)), str(path))


def runs_of(cells: np.ndarray, num_nodes: int) -> np.ndarray:
    """Flat cell numbers as rows of (node, start, stop)."""
    steps, nodes = np.divmod(cells, num_nodes)
    stride = steps.max(initial=0) + 2
    keys = np.unique(nodes * stride + steps)
    firsts, lasts = keys[np.diff(keys, prepend=-2) != 1], keys[np.diff(keys, append=-2) != 1]
    return np.c_[firsts // stride, firsts % stride, lasts % stride + 1].astype(np.int64)


def from_raster(raster: Any, *, counts: bool = False, name: str = "data") -> Events:
    """Events from a dense or sparse `(T, M)` array, in which NaN means "not watched".

    With `counts`, values may exceed 1.
    """
    if "torch" in sys.modules and isinstance(raster, torch.Tensor):
        raster = raster.detach().cpu().to_dense()
        raster = raster.float() if raster.dtype == torch.bfloat16 else raster
    if isinstance(raster, np.ma.MaskedArray):
        raster = np.ma.filled(raster.astype(float), np.nan)
    sparse = hasattr(raster, "tocsr")
    try:
        raster = raster if sparse else np.asarray(raster)
    except ValueError:
        raise InputError(
            f"The rows of {name} differ in length. For event times, use read_events with bin_width."
        ) from None
    if raster.ndim != 2 or not raster.shape[1] or raster.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be a numeric (T, M) raster, with time before nodes; got shape "
            f"{raster.shape} of {raster.dtype}. For an event log, use read_events with time and "
            "node."
        )
    steps, size = raster.shape
    if sparse:
        entries = raster.tocsr(copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        entries = entries.tocoo()
        cells, values = entries.row.astype(np.int64) * size + entries.col, entries.data
    else:
        cells, values = _nonzero_cells(raster)

    nodes = [str(node) for node in range(size)]
    if values.dtype == bool or (values == 1).all():
        return Events(cells, steps, nodes)
    missing = np.isnan(values)
    valid = missing | (np.isfinite(values) & (values > 0) & (values == values.round()))
    if not counts:
        valid &= ~(values > 1)
    if not valid.all():
        (step, node), value = divmod(int(cells[~valid][0]), size), values[~valid][0]
        advice = "whole counts" if counts else "only 0 and 1 (for counts, use read_events(counts))"
        raise InputError(f"{name} must hold {advice}, but step {step} of node {node} is {value:g}.")
    gaps, cells = runs_of(cells[missing], size), cells[~missing]
    return Events(cells, steps, nodes, gaps=gaps, counts=as_counts(values[~missing]))


def as_counts(values: np.ndarray) -> np.ndarray | None:
    """Whole numbers in the form that `Events` keeps them."""
    if (largest := values.max(initial=0)) > MAX_COUNT:
        raise InputError(
            f"A cell holds {largest:.3g} events, above the limit of {MAX_COUNT:.0e}. If that is a "
            "code, declare it with marks, or with NaN in a raster."
        )
    return values.astype(np.int32 if largest < 2**31 else np.int64) if largest > 1 else None


def _nonzero_cells(raster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their flat positions and values, found in blocks so that the raster is never copied whole."""
    length, parts = max(CELLS_AT_ONCE // raster.shape[1], 1), []
    for start in range(0, len(raster) + 1, length):
        block = raster[start : start + length]
        cells = np.flatnonzero(block != 0)
        parts.append((cells, block.take(cells)))
        cells += start * raster.shape[1]
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def select_nodes(events: Events, names: list[str]) -> Events:
    """These nodes, in this order. One that `events` lacks has no event."""
    if names == events.nodes:
        return events
    position = {name: index for index, name in enumerate(names)}
    lookup = np.array([position.get(name, -1) for name in events.nodes])
    steps, nodes = np.divmod(np.asarray(events.cells), len(lookup))
    cells, kept = steps * len(names) + lookup[nodes], np.flatnonzero(lookup[nodes] >= 0)
    kept = kept[cells[kept].argsort(kind="stable")]
    counts = None if events.counts is None else events.counts[kept]
    gaps = np.c_[lookup[events.gaps[:, 0]], events.gaps[:, 1:]]
    gaps = gaps[gaps[:, 0] >= 0]
    return replace(events, cells=cells[kept], counts=counts, nodes=names, gaps=gaps)


def join_trials(parts: Sequence[Events]) -> Events:
    nodes = parts[0].nodes
    for index, part in enumerate(parts):
        if part.nodes != nodes:
            raise InputError(
                f"Trial {index} has the nodes {listing(part.nodes)}, but trial 0 has "
                f"{listing(nodes)}. Every trial needs the same nodes in the same order."
            )
    firsts = np.cumsum([0, *(part.num_steps for part in parts)])
    placed = list(zip(parts, firsts.tolist(), strict=False))
    clocks, counted = {part.clock for part in parts}, any(p.counts is not None for p in parts)
    return Events(
        np.concatenate([part.cells + first * len(nodes) for part, first in placed]),
        int(firsts[-1]),
        nodes,
        np.concatenate([np.add(part.origins, [first, 0]) for part, first in placed]),
        np.concatenate([np.add(part.gaps, [0, first, first]) for part, first in placed]),
        clocks.pop() if len(clocks) == 1 else None,
        counts=np.concatenate([*map(counts_of, parts)]) if counted else None,
    )
