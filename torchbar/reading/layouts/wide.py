"""Wide tables: one row a time and one column a node, holding 0 and 1 or counts."""

from collections import Counter
from dataclasses import replace
from fractions import Fraction

import numpy as np
import polars as pl

from ...checks import InputError, listing
from ...clock import DAY
from ...events import Events, runs_of
from ..formats.tables import Batch, Table
from ..request import Account, Request
from ..times.column import Times
from ..times.grid import Grid, dates_from_digits, spells_dates
from ..values import as_label, is_blank, read_counts
from ..words import DATE, is_value, normal
from .binning import Timeline, assemble, check_nodes, lay_out
from .rows import Rows, warn_of_odd_names

ADVICE = (
    "For an event log, set time and node; for columns of event times, set bin_width; to leave a "
    "column out, list the others in nodes."
)
TIME_NAMES = ("time", "timestamp", "date", "datetime", "step", "bin", "frame", "index")
CALENDAR_DAYS = {"1mo": (28, 31), "1q": (89, 92), "1y": (365, 366)}


def read_wide(tables: list[Table], request: Request, account: Account) -> Events:
    if request.count is not None:
        raise InputError("count is a column of an event log, so node must be set too.")
    if request.time is None:
        request = replace(request, time=_unnamed_time(tables[0], request))
    rows, names = Rows(request, account), list[str]()
    entries, files, total = [], [], 0
    for number, table in enumerate(tables):
        columns = _node_columns(table, rows.own_columns(table), request, account)
        names = names or list(columns)
        if set(columns) != set(names):
            odd = listing(sorted(set(columns) ^ set(names)))
            raise InputError(f"{table.source} and {tables[0].source} differ in the columns {odd}.")
        for batch in rows.batches(table, columns.values()):
            counts = _counts(rows.add(batch)[0], [columns[name] for name in names])
            row, node = np.nonzero(counts)
            entries.append((row + total, node.astype(np.int32), counts[row, node]))
            files.append(np.full(len(counts), number, np.int32))
            total += len(counts)
    trial, _ = rows.finish()
    row, node, count = (np.concatenate(part) for part in zip(*entries, strict=True))
    warn_of_odd_names(tables, names, request, account)
    account.facts = {"layout": "wide", "time": request.time} | account.facts

    if request.time is None:
        # Empty rows above and below the table are margins, not steps.
        filled = np.flatnonzero(np.bincount(row[np.isnan(count)], minlength=total) < len(names))
        if not len(filled):
            raise InputError(f"{account.source} has no values.")
        body = slice(filled[0], filled[-1] + 1)
        kept = (row >= body.start) & (row < body.stop)
        row, node, count = row[kept] - body.start, node[kept], count[kept]
        trial = (np.concatenate(files) if trial is None else trial)[body]
        times = Times(_rank_within(trial), description="row numbers")
    else:
        times = rows.times.finish()
    timeline, rows_a_bin = _place_rows(times, trial, len(names), request, account)
    gaps = _short_bins(timeline, rows_a_bin, len(names))
    return assemble(timeline, timeline.steps[row], node, count, names, gaps)


def _unnamed_time(table: Table, request: Request) -> int | None:
    """A first column of dates, or an index that counts upwards, gives the times."""
    values, name = table.head(0), normal(table.columns[0])
    if not len(values) or any(
        table.find(c, "trial") == 0 for c in [request.trial] if c is not None
    ):
        return None
    if values.dtype.is_temporal() or (values.dtype == pl.String and DATE.search(values[0])):
        return 0
    numbers = values.cast(pl.String).cast(pl.Float64, strict=False)
    rising = not numbers.has_nulls() and bool((numbers.diff() > 0).all())
    if rising and (_is_unnamed(name) or (name in TIME_NAMES and len(values) > 2)):
        return 0
    if rising and len(values) > 20 and request.nodes is None:
        raise InputError(
            f"The first column of {table.source}, {table.columns[0]!r}, counts upwards. If it is "
            "the time, set time; if it is a node, list the nodes in nodes."
        )
    return None


def _is_unnamed(name: str) -> bool:
    return not name or name.startswith("unnamed: ")


def without_remarks(
    table: Table, named: list[tuple[str, int]], account: Account
) -> list[tuple[str, int]]:
    """Leave out the columns that hold only words, if others remain."""

    def wordy(values: pl.Series) -> bool:
        texts = values.filter(~is_blank(values) & (values.dtype == pl.String)).unique()
        return len(texts) > 0 and not any(is_value(text.strip()) for text in texts)

    remarks = [(name, j) for name, j in named if wordy(table.head(j))]
    if not 0 < len(remarks) < len(named):
        return named
    account.warn(
        f"Columns of text were left out: {listing(name for name, _ in remarks)}. If one names the "
        "node of each event, set node."
    )
    return [column for column in named if column not in remarks]


def _node_columns(
    table: Table, taken: list[int], request: Request, account: Account
) -> dict[str, int]:
    free = [(as_label(name), j) for j, name in enumerate(table.columns) if j not in taken]
    for name, j in free:
        if j and _is_unnamed(normal(name)) and any(map(as_label, table.head(j))):
            raise InputError(
                f"Column {j + 1} of {table.source} has values but no name. Give it one."
            )
    named = [(name, j) for name, j in free if not _is_unnamed(normal(name))]
    if request.nodes is not None:
        wanted = set(map(as_label, request.nodes))
        if unknown := wanted - {name for name, _ in named}:
            raise InputError(
                f"nodes: {table.source} has no {listing(sorted(unknown))}. Its columns are "
                f"{listing(table.columns, 60)}."
            )
        named = [(name, j) for name, j in named if name in wanted]
    else:
        named = without_remarks(table, named, account)
    if twice := [name for name, n in Counter(name for name, _ in named).items() if n > 1]:
        raise InputError(f"{table.source} has more than one column named {listing(twice)}.")
    if not named:
        raise InputError(f"{table.source} has no column left for nodes. {ADVICE}")
    check_nodes(min(len(named), request.top or len(named)), request, account)
    return dict(named)


def _counts(batch: Batch, positions: list[int]) -> np.ndarray:
    """All columns at once. Only those with something unusual get a closer look."""
    frame = batch.frame.select(map(str, positions))
    plain = np.array([t.is_numeric() or t in (pl.String, pl.Boolean) for t in frame.dtypes])
    counts = np.full(frame.shape, np.nan)
    if plain.any():
        counts[:, plain] = frame[:, plain.tolist()].cast(pl.Float64, strict=False).to_numpy()
    usual = ((counts >= 0) & (counts == counts.round()) & np.isfinite(counts)).all(0)
    for j in np.flatnonzero(~usual).tolist():
        counts[:, j] = read_counts(batch[positions[j]], batch.place, ADVICE)
    return counts


def _rank_within(trial: np.ndarray) -> np.ndarray:
    order, sizes = np.argsort(trial, kind="stable"), np.bincount(trial)
    ranks = np.empty(len(trial), np.int64)
    ranks[order] = np.arange(len(trial)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return ranks


def _place_rows(
    times: Times, trial: np.ndarray | None, num_nodes: int, request: Request, account: Account
) -> tuple[Timeline, int]:
    """The timeline, and how many rows a bin should have."""
    if spells_dates(times, (8, 14)) and times.unit is None:
        times = dates_from_digits(times, account.source)
    order = np.lexsort((times.ticks,) if trial is None else (times.ticks, trial))
    jumps = np.diff(times.ticks[order])
    jumps = jumps if trial is None else jumps[np.diff(trial[order]) == 0]
    repeats, jumps = (jumps == 0).sum(), jumps[jumps > 0]
    # The usual step is the shortest that is not a stray.
    shortest = np.quantile(jumps, 0.1, method="lower") if len(jumps) else 1 / times.tick
    near = jumps[(jumps >= shortest) & (jumps < 1.5 * shortest)]
    spacing = int(np.quantile(near, 0.5, method="lower") if len(near) else shortest)
    strays = (abs(jumps / spacing - np.maximum(np.rint(jumps / spacing), 1)) > 0.25).sum()
    uneven = repeats + strays > max(len(order) / 10, 1)
    if uneven and (request.bin_width is None or request.layout is None):
        raise InputError(
            f"The times in {account.source} repeat or are unevenly spaced, so it is no table with "
            "one row a step. For an event log, set node; for several series, set trial or where; "
            "otherwise set bin_width and layout='wide'."
        )
    if repeats:
        account.warn(f"{repeats:,} row(s) repeat an earlier time, and were merged with it.")

    width = request.bin_width if request.bin_width is not None else _as_width(spacing, times)
    monthly = times.dated and spacing >= 28 * DAY
    jittered = np.count_nonzero(jumps % spacing) > len(jumps) / 20
    if request.bin_width is None and jittered and not monthly:
        times = replace(times, ticks=_without_jitter(times.ticks, spacing))
    grid = Grid(times, width, request, account)

    ticks_a_bin = grid.clock.width * (28 * DAY if grid.clock.monthly else 1) / grid.tick
    stretch = max(int(np.ptp(grid.ticks)), 1) / max(int(np.ptp(times.ticks)), 1)  # Unix or Excel
    rows_a_bin = float(ticks_a_bin) / (spacing * stretch)
    if rows_a_bin < 0.75 and len(jumps) and not uneven:
        raise InputError(
            f"bin_width={width} is finer than the rows of {account.source}, which are "
            f"{_as_width(spacing, times)} apart. Leave bin_width out, or widen it."
        )
    return lay_out(grid, trial, num_nodes), 1 if uneven else max(int(rows_a_bin + 0.01), 1)


def _without_jitter(ticks: np.ndarray, spacing: int) -> np.ndarray:
    """Times rounded for printing, as at 30 frames a second, would skip bins and share others."""
    distinct, inverse = np.unique(ticks, return_inverse=True)
    steps = np.r_[0, np.rint(np.diff(distinct) / spacing).astype(np.int64).cumsum()]
    return distinct[0] + steps[inverse] * spacing


def _as_width(spacing: int, times: Times) -> str:
    if not times.dated:
        return f"{float(spacing * times.tick):.15g}"
    for width, (least, most) in CALENDAR_DAYS.items():
        if least <= spacing / DAY <= most and (np.diff(np.unique(times.ticks)) % spacing).any():
            return width
    units = {"d": DAY, "h": DAY // 24, "min": 60 * 10**6, "s": 10**6, "us": 1}
    return next(f"{Fraction(spacing, size)}{u}" for u, size in units.items() if spacing % size == 0)


def _short_bins(timeline: Timeline, rows_a_bin: int, num_nodes: int) -> np.ndarray:
    """Bins that miss rows, as gaps of every node."""
    found = np.bincount(timeline.steps[timeline.steps >= 0], minlength=timeline.num_steps)
    usual = np.quantile(found[found > 0], 0.5, method="higher")  # five a week, for working days
    runs = runs_of(np.flatnonzero(found < min(rows_a_bin, usual)), 1)
    return np.c_[np.repeat(np.arange(num_nodes), len(runs)), np.tile(runs[:, 1:], (num_nodes, 1))]
