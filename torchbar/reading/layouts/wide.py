"""Wide tables: one row a time and one column a node, holding 0 and 1 or counts."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl

from ...checks import InputError, listing
from ...events import Events
from ..counts import Counts, is_marked
from ..formats.tables import Table
from ..request import Account, Request
from ..times.periods import is_key
from ..times.times import Times
from ..values import as_label, is_blank
from ..words import DATE, is_value, normal
from .binning import check_nodes
from .rows import Rows, warn_of_odd_names
from .steps import Entries, bin_entries

ADVICE = (
    "For an event log, set time and node; for columns of event times, set bin_width; to leave a "
    "column out, list the others in nodes."
)
TIME_NAMES = ("time", "timestamp", "date", "datetime", "step", "bin", "frame", "index")
CALENDAR = (
    r"(?:iso|mmwr|epi)?[ _.]?(year|yr|quarter|month|week|wk|day|hour|year[ _]?(?:week|month))"
)
CALENDAR_SETS = ("year month day hour", "year month day", "year week", "year month", "year quarter")


def read_wide(tables: list[Table], request: Request, account: Account) -> Events:
    if request.count is not None:
        raise InputError("count is a column of an event log, so node must be set too.")
    if request.time is None:
        request = replace(request, time=_unnamed_time(tables[0], request))
    rows, names = Rows(request, account, wide=True), list[str]()
    reader = Counts(request, account, ADVICE)
    entries, files, total = [], [], 0
    for number, table in enumerate(tables):
        columns = _node_columns(table, rows.own_columns(table), request, account)
        names = names or list(columns)
        if set(columns) != set(names):
            odd = listing(sorted(set(columns) ^ set(names)))
            raise InputError(f"{table.source} and {tables[0].source} differ in the columns {odd}.")
        for batch in rows.batches(table, columns.values()):
            batch = rows.add(batch)[0]
            frame = batch.frame.select(str(columns[name]) for name in names)
            counts = reader.read_all(frame, names, batch.place)
            entries.append(Entries.of(counts, request, total))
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
        margins = (total - body.stop + body.start) * len(names)
        account.blanks -= margins
        account.counts_read -= margins
        kept = (row >= body.start) & (row < body.stop)
        row, node, count = row[kept] - body.start, node[kept], count[kept]
        trial = (np.concatenate(files) if trial is None else trial)[body]
        times = Times(_rank_within(trial), description="row numbers")
    else:
        times = rows.times.finish()
    return bin_entries(times, trial, Entries(row, node, count), names, request, account)


def _calendar_columns(table: Table) -> dict[str, int]:
    """Columns such as `year` and `week`, by what they count. One of 0 and 1 alone is a node."""
    found: dict[str, int] = {}
    for j, name in enumerate(table.columns):
        if part := re.fullmatch(CALENDAR, normal(name)):
            values = table.head(j).cast(pl.String).cast(pl.Float64, strict=False)
            if not values.is_in([0.0, 1.0]).fill_null(False).all() or (found and values.min() == 1):
                found[{"yr": "year", "wk": "week"}.get(part[1], part[1])] = j
    return found


def _unnamed_time(table: Table, request: Request) -> int | list[int] | None:
    """A first column of dates, a year and its parts, or an index that counts upwards."""
    nodes = [as_label(node) for node in request.nodes or ()]
    calendar = {k: j for k, j in _calendar_columns(table).items() if table.columns[j] not in nodes}
    first = _first_column_as_time(table, request, calendar)
    if first is not None and not (_is_unnamed(normal(table.columns[0])) and "year" in calendar):
        return first
    for parts in CALENDAR_SETS:
        if set(parts.split()) <= set(calendar):
            return [calendar[part] for part in parts.split()]
    for j in calendar.values() if len(calendar) == 1 else ():
        if table.head(j).cast(pl.String).cast(pl.Float64, strict=False).diff().gt(0).all():
            return j
    return first


def _first_column_as_time(table: Table, request: Request, calendar: dict[str, int]) -> int | None:
    values, name = table.head(0), normal(table.columns[0])
    if not len(values) or (request.trial is not None and table.find(request.trial, "trial") == 0):
        return None
    if _holds_dates(values[:1]):
        return 0
    numbers = values.cast(pl.String).cast(pl.Float64, strict=False)
    rising = not numbers.has_nulls() and bool((numbers.diff() > 0).all())
    if rising and (_is_unnamed(name) or (name in TIME_NAMES and len(values) > 2)):
        return 0
    if rising and len(values) > 20 and request.nodes is None and 0 not in calendar.values():
        raise InputError(
            f"The first column of {table.source}, {table.columns[0]!r}, counts upwards. If it is "
            "the time, set time; if it is a node, list every node in the nodes option."
        )
    return None


def _holds_dates(values: pl.Series) -> bool:
    if values.dtype != pl.String or not len(values):
        return values.dtype.is_temporal()
    count = r"\d{1,3}(\.\d{3})+"
    return all((DATE.search(v) or is_key(v)) and not re.fullmatch(count, v) for v in values[:3])


def _is_unnamed(name: str) -> bool:
    return not name or name.startswith("unnamed: ")


def without_remarks(
    table: Table, named: list[tuple[str, int]], request: Request, account: Account
) -> list[tuple[str, int]]:
    """Leave out the columns that hold only words, if others remain."""

    def wordy(values: pl.Series) -> bool:
        texts = values.filter(~is_blank(values) & (values.dtype == pl.String)).unique()
        counted = any(is_value(text.strip()) for text in texts)
        return len(texts) > 0 and not counted and not is_marked(texts, request).all()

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
        dates = {j for _, j in named if request.time is not None and _holds_dates(table.head(j))}
        calendar = set(_calendar_columns(table).values())
        # Beside a time that was named, a second column of dates, such as a week's end, is no loss.
        doubtful = calendar if isinstance(request.time, str) else calendar | dates
        if parts := [name for name, j in named if j in doubtful]:
            account.warn(
                f"{listing(parts)} hold dates or parts of one, and were left out. If they give "
                "the time, set time; if they are nodes, list every node in the nodes option."
            )
        named = [(name, j) for name, j in named if j not in calendar | dates]
        named = without_remarks(table, named, request, account)
    if twice := [name for name, n in Counter(name for name, _ in named).items() if n > 1]:
        raise InputError(f"{table.source} has more than one column named {listing(twice)}.")
    if not named:
        raise InputError(f"{table.source} has no column left for nodes. {ADVICE}")
    check_nodes(min(len(named), request.top or len(named)), request, account)
    return dict(named)


def _rank_within(trial: np.ndarray) -> np.ndarray:
    order, sizes = np.argsort(trial, kind="stable"), np.bincount(trial)
    ranks = np.empty(len(trial), np.int64)
    ranks[order] = np.arange(len(trial)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return ranks
