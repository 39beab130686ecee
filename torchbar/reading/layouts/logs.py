"""Event logs: one row an event."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import polars as pl

from ...checks import InputError, listing
from ...clock import Clock
from ...events import Events
from ..formats.tables import Table
from ..request import Account, Request, as_list
from ..times.grid import Grid
from ..times.widths import as_number
from ..trials import absent_trials, clipped_trials
from ..values import Labels, Numbers, in_natural_order, is_blank, read_counts
from .binning import Timeline, assemble, check_nodes, choose_nodes, lay_out
from .rows import Rows, warn_of_odd_names

MOST_LABELS = 1_000_000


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
            raise InputError(
                f"An event log needs time, node and bin_width, and {option} is not set. "
                f"The columns of {tables[0].source} are {listing(tables[0].columns, 60)}."
            )
    if request.cell_size is not None and len(as_list(request.node)) != 2:
        raise InputError("With cell_size, node must be the two columns of coordinates.")

    rows, labels = Rows(request, account), Labels()
    coordinates = Numbers(request.decimal), Numbers(request.decimal)
    for name in known:
        labels.number(name)
    for number in range(known_trials):
        rows.roster.names.number(number)
    choosing = request.top is not None or request.nodes is not None
    node_parts, count_parts = [], []
    for table in tables:
        node_columns = [table.find(column, "node") for column in as_list(request.node)]
        count_columns = [table.find(column, "count") for column in as_list(request.count)]
        for batch in rows.batches(table, node_columns + count_columns):
            if request.cell_size is None:
                nodes = labels.encode(_joined([batch[j] for j in node_columns]))
                batch, timed = rows.add(rows.keep(batch, nodes >= 0, "no node"))
                node_parts.append(nodes[nodes >= 0][timed])
                if not choosing or len(labels.numbers) > MOST_LABELS:
                    check_nodes(len(labels.numbers), request, account)
            else:
                blank = is_blank(batch[node_columns[0]]) | is_blank(batch[node_columns[1]])
                batch, _ = rows.add(rows.keep(batch, ~blank, "no node"))
                for numbers, j in zip(coordinates, node_columns, strict=True):
                    numbers.add(batch[j], batch.place)
            count_parts += [read_counts(batch[j], batch.place) for j in count_columns]
    trial, num_trials = rows.finish()
    times = rows.times.finish()

    if request.cell_size is None:
        names, nodes = list(labels.numbers), np.concatenate(node_parts)
        present = np.bincount(nodes, minlength=len(names)) > 0
        order = [j for j in in_natural_order(names) if present[j] and j >= len(known)]
        order = [*range(len(known)), *order]
        names, nodes = [names[j] for j in order], _renumber(nodes, order, len(names))
        if not choosing and not known:
            check_nodes(len(names), request, account, len(nodes))
    else:
        names, nodes = _grid_cells(coordinates, as_number(request.cell_size) or Fraction(1))
    warn_of_odd_names(tables, names, request, account)
    account.facts = {"layout": "log", "time": request.time, "node": request.node} | account.facts

    grid = Grid(times, request.bin_width, request, account)
    timeline = lay_out(grid, trial, len(names), num_trials)
    counts, inside = np.concatenate(count_parts) if count_parts else None, timeline.steps >= 0
    if counts is not None:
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
    return assemble(timeline, timeline.steps, nodes, counts, names)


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


def _joined(columns: list[pl.Series]) -> pl.Series:
    if len(columns) == 1:
        return columns[0]
    parts = pl.DataFrame([c.cast(pl.String).str.strip_chars().replace("", None) for c in columns])
    return parts.select(pl.concat_str(pl.all(), separator=" / ")).to_series()


def _renumber(numbers: np.ndarray, order: list[int], size: int) -> np.ndarray:
    lookup = np.zeros(size, np.int32)
    lookup[order] = np.arange(len(order))
    return lookup[numbers]


def _grid_cells(
    coordinates: tuple[Numbers, Numbers], size: Fraction
) -> tuple[list[str], np.ndarray]:
    """Square cells, named by their lower corners."""
    ruler = Clock(Fraction(0), size)
    (xs, x), (ys, y) = (
        np.unique(ruler.bins_of(*axis.finish()), return_inverse=True) for axis in coordinates
    )
    cells, nodes = np.unique(x * len(ys) + y, return_inverse=True)
    corners = zip(
        ruler.labels(xs[cells // len(ys)]), ruler.labels(ys[cells % len(ys)]), strict=True
    )
    return [f"({left}, {bottom})" for left, bottom in corners], nodes
