"""Event logs: one row an event."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from ...checks import InputError, listing
from ...events import Events, counts_of
from ..counts import Counts, increments
from ..formats.tables import Table
from ..request import Account, Request, as_list
from ..times.grid import Grid
from ..trials import absent_trials, clipped_trials
from ..values import Labels, Numbers, in_natural_order, is_blank, joined
from ..words import normal
from .binning import Timeline, assemble, check_nodes, choose_nodes, lay_out
from .places import grid_cells
from .reports import Reports
from .rows import Rows, warn_of_odd_names
from .sums import doubt_strata
from .unbinned import unbinned

MOST_LABELS = 1_000_000
COUNT_NAMES = (
    r"^(n|(new|n|num|number of)?[ _]?(cases?|events)|(\w+[ _])?counts?|(obs_)?value|freq(uency)?"
    r"|total)$"
)
RELEASE_NAMES = r"^(as[ _]?of|version|vintage|issue|release|snapshot)([ _]?date)?$"


def read_log(
    tables: list[Table],
    request: Request,
    account: Account,
    known: Sequence[str] = (),
    known_trials: int = 0,
) -> Events:
    """`known` names nodes that come first, in that order, even if they have no row.

    `known_trials` does the same for the trials numbered from 0.
    """
    for option in ("time", "node", "bin_width"):
        if getattr(request, option) is None:
            needs = "time and node" if request.timing else "time, node and bin_width"
            raise InputError(
                f"An event log needs {needs}, and {option} is not set. "
                f"The columns of {tables[0].source} are {listing(tables[0].columns, 60)}."
            )
    if request.cell_size is not None and len(as_list(request.node)) != 2:
        raise InputError("With cell_size, node must be the two columns of coordinates.")

    rows, labels, reports = Rows(request, account), Labels(), Reports(request, account)
    placed: np.ndarray | slice = slice(None)
    coordinates = Numbers(request.decimal), Numbers(request.decimal)
    for name in known:
        labels.number(name)
    for number in range(known_trials):
        rows.roster.names.number(number)
    choosing = any(each is not None for each in (request.top, request.nodes, request.exclude))
    node_parts, count_parts, reader = [], [], Counts(request, account)
    for table in tables:
        node_columns = [table.find(column, "node") for column in as_list(request.node)]
        count_columns = [table.find(column, "count") for column in as_list(request.count)]
        for batch in rows.batches(table, node_columns + count_columns):
            if request.cell_size is None:
                nodes = labels.encode(joined([batch[j] for j in node_columns]))
                batch, timed = rows.add(named := rows.keep(batch, nodes >= 0, "no node"))
                node_parts.append(nodes[nodes >= 0][timed])
                if not choosing or len(labels.numbers) > MOST_LABELS:
                    check_nodes(len(labels.numbers), request, account)
            else:
                blank = is_blank(batch[node_columns[0]]) | is_blank(batch[node_columns[1]])
                batch, timed = rows.add(named := rows.keep(batch, ~blank, "no node"))
                for numbers, j in zip(coordinates, node_columns, strict=True):
                    numbers.add(batch[j], batch.place)
            reports.add(named, timed)
            if count_columns:
                count_parts.append([reader.read(batch[j], batch.place) for j in count_columns])
    trial, num_trials = rows.finish()
    times = rows.times.finish()
    counts, delays = np.concatenate(count_parts, 1).T if count_parts else None, None

    if request.cell_size is None:
        names, nodes = list(labels.numbers), np.concatenate(node_parts)
        present = np.bincount(nodes, minlength=len(names)) > 0
        order = [j for j in in_natural_order(names) if present[j] and j >= len(known)]
        order = [*range(len(known)), *order]
        lookup = np.zeros(len(names), np.int32)
        lookup[order] = np.arange(len(order))
        names, nodes = [names[j] for j in order], lookup[nodes]
        if not choosing and not known:
            check_nodes(len(names), request, account, len(nodes))
    else:
        names, nodes = grid_cells(coordinates, request, account)
        if lost := (nodes < 0).sum():
            account.drop("at (0, 0)", lost)
            placed = np.flatnonzero(nodes >= 0)
            times, nodes = times.subset(placed), nodes[placed]
            trial, counts = (None if each is None else each[placed] for each in (trial, counts))
    if counts is not None and len(count_columns) > 1:  # each entry of a triangle becomes a row
        due = np.maximum.accumulate(~np.isnan(counts[:, ::-1]), 1)[:, ::-1]
        due[:, 0], account.blanks = True, account.blanks - int((~due[:, 1:]).sum())
        entries, delays = due.nonzero()
        times, nodes, counts = times.subset(entries), nodes[entries], counts[due]
    counts = None if counts is None else counts.ravel()
    if request.cumulative and counts is not None:
        series = nodes if trial is None else trial * len(names) + nodes
        counts = increments(series, times.ticks, counts, account)
    warn_of_odd_names(tables, names, request, account)
    account.facts = {"layout": "log", "time": request.time, "node": request.node} | account.facts
    if request.timing:
        return unbinned(times, trial, nodes, counts, names, request, account)

    grid = Grid(times, request.bin_width, request, account)
    reports.close(grid, placed, delays)
    counts = None if counts is None else reports.changes(nodes, counts)
    reports.without_thin_start(None if counts is None else np.nan_to_num(counts) + 1e-9)
    timeline = lay_out(grid, trial, len(names), num_trials)
    reports.hide_later(timeline)
    account.warn(*grid.doubts())
    inside, gaps = timeline.steps >= 0, None
    if counts is not None:
        cells = np.sort(timeline.steps[inside] * len(names) + nodes[inside])
        cells = cells[np.diff(cells, prepend=-1) > 0]
        gaps = _absent_cells(cells, timeline, len(names), (counts == 0).any())
        added_up = len(cells) <= 0.75 * inside.sum()
        del cells
        account.drop("count of 0", (inside & (counts == 0)).sum())
        account.drop("no count, so not watched", (inside & np.isnan(counts)).sum())
        inside &= counts > 0
    if trial is not None and (counts is None or counts.all()):  # rows of 0 spell silence out
        _doubt_trials(timeline, inside, num_trials, complete=bool(known_trials))
    if choosing:
        sizes = np.bincount(nodes[inside], minlength=len(names))
        totals = sizes if counts is None else np.bincount(nodes[inside], counts[inside], len(names))
        chosen = choose_nodes(names, totals, request, account)
        account.drop("node not chosen", sizes.sum() - sizes[chosen].sum())
    arrivals = reports.arrivals(timeline, inside, nodes, counts, names)
    events = assemble(timeline, timeline.steps, nodes, counts, names, gaps, arrivals)
    if counts is None:
        _doubt_panel(events, table, [*rows.own_columns(table), *node_columns], account)
    elif added_up and delays is None:
        _doubt_releases(table, request, account)
        doubt_strata(events, tables, count_columns, request, account)
    return events


def _absent_cells(
    cells: np.ndarray, timeline: Timeline, size: int, has_zeros: bool
) -> np.ndarray | None:
    """Cells without a row as gaps, if `marks` says so. Else notes those that may be gaps."""
    meanings = timeline.grid.request.meanings
    if meanings.get("absent", 0) is None:
        steps, nodes = np.divmod(cells, size)
        # Each node's steps, between a bound before the first and one after the last.
        stride, every = timeline.num_steps + 2, np.arange(size)
        keys = np.r_[nodes * stride + steps + 1, every * stride, (every + 1) * stride - 1]
        keys.sort()
        before, after = (part[np.diff(keys) > 1] for part in (keys[:-1], keys[1:]))
        return np.c_[before // stride, before % stride, after % stride - 1]
    if has_zeros and "absent" not in meanings:
        steps, nodes = np.divmod(cells, size)
        ranks, (first, last) = (np.diff(steps, prepend=-1) > 0).cumsum(), np.zeros((2, size), int)
        first[nodes[::-1]], last[nodes] = ranks[::-1], ranks + 1
        # If each node has nearly every step while it is listed, its zeros would be listed too.
        if len(cells) >= 0.75 * (last - first).sum():
            listed = np.bincount(nodes, minlength=size)
            timeline.grid.account.absent = steps[-1] - steps[0] + 1 - listed
    return None


def _doubt_trials(timeline: Timeline, inside: np.ndarray, num_trials: int, complete: bool) -> None:
    request, account = timeline.grid.request, timeline.grid.account
    trial = np.searchsorted(timeline.trials[:, 0], timeline.steps[inside], side="right") - 1
    sizes = np.bincount(trial, minlength=len(timeline.trials))
    if lost := num_trials - len(sizes):
        account.warn(
            f"{lost:,} trial(s) have no event, and so no length, and were left out. That makes "
            "false inhibitory edges. Set start and end to keep them."
        )
    if not request.has_span:
        account.warn(*clipped_trials(sizes, (request.start is None) + (request.end is None)))
    elif request.trials is None and not complete:
        account.warn(*absent_trials(sizes))


def _doubt_releases(table: Table, request: Request, account: Account) -> None:
    named = [name for name in table.columns if re.search(RELEASE_NAMES, normal(name))]
    if named and request.reported is None and not set(named) & set(request.named_columns):
        account.warn(
            f"Rows of the same node and time were added up. If {named[0]!r} dates the releases of "
            f"a table, that counts events several times: set reported={named[0]!r}."
        )


def _doubt_panel(events: Events, table: Table, used: list[int], account: Account) -> None:
    """A table of counts read without `count` has an event wherever it has a row."""
    steps = 1 + np.count_nonzero(np.diff(events.cells[:200_000] // len(events.nodes)))
    sizes = counts_of(events)[:200_000]
    even = (sizes == sizes[len(sizes) // 2]).mean() > 0.8 if len(sizes) else False
    full = len(events.nodes) > 1 and even and len(sizes) >= 0.9 * steps * len(events.nodes)
    candidates = []
    for j, name in enumerate(table.columns[:100]):
        named = re.search(COUNT_NAMES, normal(name))
        if j in used or not (full or named) or table.head(j).dtype.is_nested():
            continue
        values = table.head(j).cast(pl.String).cast(pl.Float64, strict=False)
        whole = (values % 1 == 0).sum() > len(values) / 2
        ids = len(values) > 10 and values.n_unique() == len(values) and not full
        if whole and not ids and (values != 1).any() and (named or steps > 2):
            candidates.append((not named, name))
    if candidates:
        account.warn(
            f"Each row was read as one event, but {account.source} looks like a table of counts. "
            f"If one of {listing((name for _, name in sorted(candidates)), 5)} has the number of "
            "events, set count."
        )
