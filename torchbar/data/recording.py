"""How likely an event was to be recorded, for each node and time, and what a record is worth."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from ..checks import InputError, check_choice, listing
from ..events import Events, bins_at, counts_of
from ..families.base import Family
from ..families.binary import BINARY
from ..support.tensors import check_fraction
from .rules import p_from_rules


@dataclass(frozen=True)
class Recording:
    """`p` in periods of time. Where it is 0 the node was not watched.

    Attributes:
        starts: The first step of each period, from 0. The last period never ends.
        p: With shape `(periods, M)`.
        missing: `"events"` if each event is lost alone, `"cells"` if a cell's go together.
    """

    starts: np.ndarray
    p: np.ndarray
    missing: str = "events"

    def __getitem__(self, steps: slice) -> "Recording":
        start = steps.start or 0
        stop = None if steps.stop is None else self.period_of(max(steps.stop - 1, start)) + 1
        periods = slice(self.period_of(start), stop)
        return replace(self, starts=(self.starts[periods] - start).clip(0), p=self.p[periods])

    def period_of(self, steps: Any) -> Any:
        return np.searchsorted(self.starts, steps, side="right") - 1

    def mean(self, num_steps: int) -> np.ndarray:
        """Each node's average over the steps at which it was watched."""
        if len(self.p) == 1:
            return np.where(self.p[0] > 0, self.p[0], 1)
        lengths = np.diff(self.starts.clip(max=num_steps), append=num_steps)
        watched = lengths @ (self.p > 0)
        return np.divide(lengths @ self.p, watched, out=np.ones(len(watched)), where=watched > 0)

    def scaled(self, factor: float) -> "Recording":
        return replace(self, p=(factor * self.p).clip(max=1))

    def values(
        self, events: Events, steps: np.ndarray, nodes: np.ndarray, family: Family
    ) -> np.ndarray:
        """For each recorded cell, the unbiased estimate of the true one."""
        if len(self.p) == 1 and events.counts is None and self.p.all():
            return (1 / self.p[0]).take(nodes)
        p = self.p[0].take(nodes) if len(self.p) == 1 else self.p[self.period_of(steps), nodes]
        values = np.divide(1, p, out=np.zeros(len(p)), where=p > 0)
        if events.counts is not None and self.missing == "events":
            several = np.flatnonzero((events.counts > 1) & (p > 0))
            values[several] = family.unbiased(events.counts[several], p[several])
        return values

    def gaps(self, num_steps: int) -> np.ndarray:
        """Rows of (node, start, stop)."""
        periods, nodes = np.nonzero(self.p == 0)
        bounds = np.r_[self.starts, num_steps].clip(max=num_steps)
        return np.c_[nodes, bounds[periods], bounds[periods + 1]]


def events_a_cell(events: Events, recording: Recording, family: Family = BINARY) -> np.ndarray:
    """For each node, the n for which a share `1 - (1 - p)^n` of its occupied cells is recorded."""
    size = len(events.nodes)
    if events.counts is None or recording.missing == "cells" or family.counted:
        return np.ones(size)
    steps, nodes = np.divmod(events.cells, size)
    merged, single = (
        np.bincount(nodes, recording.values(each, steps, nodes, BINARY), size)
        for each in (events, replace(events, counts=None))
    )
    recorded = np.bincount(nodes, minlength=size)
    with np.errstate(divide="ignore", invalid="ignore"):
        unseen = (1 - recorded / merged).clip(1 / (2 * recorded + 2))
        n = np.log(unseen) / np.log1p(-recorded / single)
        most = np.bincount(nodes, counts_of(events), size) / recorded * single / recorded
    return np.where(np.isfinite(n) & (merged > 0), n.clip(1, most), 1)


def as_recording(p: Any, events: Events, missing: str = "events") -> Recording:
    """From any form of `p` that `fit_network` takes. It falls where reports are still to come."""
    check_choice(missing, "missing", ("events", "cells"))
    if isinstance(p, Recording):
        return replace(p, missing=missing)
    return with_late_reports(as_given(p, events, missing), events)


def late_shares(events: Events) -> np.ndarray:
    """`(steps, M)`: the share of the reports that is in, from the first incomplete step on."""
    if (arrivals := events.arrivals) is None:
        return np.ones((0, len(events.nodes)))
    start, its_bin = events.origins[-1].tolist()
    first = start + max(arrivals.stop - arrivals.reach - its_bin, 0)
    shares = arrivals.shares_at(bins_at(events, np.arange(first, len(events))), events.nodes)
    return shares[np.maximum.accumulate((shares < 1).any(1))]


def with_late_reports(recording: Recording, events: Events) -> Recording:
    if len(events.origins) > 1 or not len(shares := late_shares(events)):
        return recording
    late = np.arange(len(events) - len(shares), len(events))
    changes = late[np.diff(shares, axis=0, prepend=1).any(1)]
    starts = np.union1d(recording.starts, [*changes, len(events)])
    factors = np.r_[shares, shares[:1] ** 0][(starts - late[0]).clip(-1, len(late))]
    return Recording(starts, recording.p[recording.period_of(starts)] * factors, recording.missing)


def as_given(p: Any, events: Events, missing: str = "events") -> Recording:
    if isinstance(p, str | os.PathLike):
        p = _from_file(os.fspath(p), events.nodes)
    elif isinstance(p, Sequence) and len(p) and isinstance(p[0], Mapping):
        p = p_from_rules(p, events)
    if not varies(p):
        by_node = check_fraction(p, events.nodes).numpy()
        return Recording(np.zeros(1, np.int64), by_node[None], missing)

    if isinstance(p, Sequence):  # rows, or one array a trial
        p = np.concatenate([np.atleast_2d(np.asarray(each)) for each in p])
    table = np.asarray(p.detach().cpu() if isinstance(p, Tensor) else p, float)
    table = table.reshape(-1, table.shape[-1])
    if len(table) not in (1, len(events)) or table.shape[1] not in (1, len(events.nodes)):
        raise InputError(
            f"p has shape {table.shape}, but the data has {len(events):,} steps and "
            f"{len(events.nodes)} nodes. Give one row a step, and one column or one a node."
        )
    if (wrong := ~((table >= 0) & (table <= 1))).any():
        step, node = np.argwhere(wrong)[0]
        raise InputError(
            f"p must lie between 0 (not watched) and 1, but is {table[step, node]:g} at step "
            f"{step} for node {events.nodes[node]!r}."
        )
    starts = np.flatnonzero(np.r_[True, (table[1:] != table[:-1]).any(1)])
    by_period = np.broadcast_to(table[starts], (len(starts), len(events.nodes)))
    return Recording(starts, by_period, missing)


def varies(p: Any) -> bool:
    """Whether `p` is in one of the forms that change over time."""
    if isinstance(p, Recording | str | os.PathLike):
        return True
    if isinstance(p, Sequence):
        return bool(len(p)) and (isinstance(p[0], Mapping) or np.ndim(p[0]) > 0)
    return getattr(p, "ndim", 0) > 1


def _from_file(path: str, nodes: list[str]) -> np.ndarray:
    from ..reading.sources import read_numbers

    if not os.path.exists(os.path.expanduser(path)):
        raise InputError(
            f"p (model.p in a config) must be a number such as 0.8, or a file of them; "
            f"got {path!r}."
        )
    columns = read_numbers(path)
    if set(nodes) <= set(columns):
        return np.column_stack([columns[node] for node in nodes])
    if len(columns) > 1 and list(columns) != [str(j) for j in range(len(nodes))]:
        raise InputError(
            f"p: {path} has the columns {listing(columns)}. Give one column for all nodes, or "
            f"one for each of {listing(nodes)}."
        )
    return np.column_stack(list(columns.values()))
