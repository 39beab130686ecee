"""Shapes that are no table: rasters, one series of times a node, and EasyTPP's sequences."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ..checks import InputError, listing
from ..events import Events, from_raster, join_trials
from .binning import check_nodes, finish
from .logs import read_log
from .request import Account, Request
from .rows import warn_of_odd_names
from .tables import Table, as_series, from_columns
from .values import as_label, is_blank
from .wide import read_wide

TPP_TIME, TPP_NODE = "time_since_start", "type_event"


def read_rasters(rasters: Sequence[Any], request: Request, account: Account) -> Events:
    """`(T, M)` arrays of counts, each a trial."""
    if any(
        option is not None
        for option in (request.bin_width, request.start, request.end, request.unwatched)
    ):
        tables = [columns_of(account.source, raster) for raster in rasters]
        return read_wide(tables, request, account)
    parts = [from_raster(raster, counts=True, name=account.source) for raster in rasters]
    events = join_trials(parts)
    check_nodes(
        min(len(events.nodes), request.top or len(request.nodes or events.nodes)), request, account
    )
    account.facts |= {"layout": "raster"}
    account.rows_read = events.num_steps
    return finish(
        events, np.sum([part.summary["counts"] for part in parts], axis=0), request, account
    )


def columns_of(source: str, array: Any) -> Table:
    array = array.toarray() if hasattr(array, "toarray") else np.asarray(array)
    if array.dtype.names:
        return from_columns(source, {name: array[name] for name in array.dtype.names})
    if array.ndim != 2:
        raise InputError(f"{source} has shape {array.shape}, but a table has two dimensions.")
    return from_columns(source, dict(enumerate(array.T)))


def series_of(tables: list[Table]) -> list[tuple[str, pl.Series]]:
    """The named columns of some tables. An unnamed one is an index."""
    found = []
    for table in tables:
        named = [j for j, name in enumerate(table.columns) if name.strip()]
        for batch in table.batches(named):
            found += [(table.columns[j], batch[j]) for j in named]
    return found


def read_series(
    series: Sequence[tuple[Any, Any]],
    request: Request,
    account: Account,
    origin: Sequence[Table] = (),
) -> Events:
    """Pairs of a node and its event times."""
    names = list(dict.fromkeys(as_label(name) for name, _ in series))
    warn_of_odd_names(list(origin), names, account)
    tables = []
    for name, values in series:
        times = as_series(values)
        times = times.filter(~is_blank(times)) if times.dtype != pl.Null else times.clear()
        if request.layout is None and times.n_unique() < len(times) / 2 and len(times) > 4:
            raise InputError(
                f"Column {as_label(name)!r} of {account.source} repeats itself like counts, not "
                "times. For counts leave bin_width out or set time; for an event log set time "
                "and node; for event times set layout to 'times'."
            )
        if len(times):
            log = pl.DataFrame({"time": times}).with_columns(node=pl.lit(as_label(name)))
            tables.append(from_columns(f"{account.source}, column {as_label(name)!r}", log))
    if not tables:
        raise InputError(f"{account.source} holds no event.")
    events = read_log(tables, replace(request, time="time", node="node"), account, names)
    return _relabel(events, "times")


def holds_sequences(content: Any) -> bool:
    """Whether JSON content is in one of EasyTPP's forms."""
    if isinstance(content, list):
        first = next((item for item in content if isinstance(item, list | dict) and item), None)
        if isinstance(first, list):
            return isinstance(first[0], Mapping) and TPP_TIME in first[0]
        return isinstance(first, dict) and isinstance(first.get(TPP_TIME), list)
    return isinstance(content, dict) and any(map(holds_sequences, [[content], *content.values()]))


def read_sequences(contents: list[Any], request: Request, account: Account) -> Events:
    """Each sequence is a trial that starts at time 0."""
    sequences, size = list[Any](), 0
    for content in contents:
        if isinstance(content, Mapping) and TPP_TIME not in content:
            size = content.get("dim_process", size)
            splits = [name for name, part in content.items() if holds_sequences(part)]
            content = content[choose_key(splits, request, account.source)]
        sequences += [content] if isinstance(content, Mapping) else content

    columns: dict[str, list[Any]] = {TPP_TIME: [], TPP_NODE: [], "sequence": []}
    for number, sequence in enumerate(sequences):
        if isinstance(sequence, list):
            sequence = {
                name: [event.get(name) for event in sequence] for name in (TPP_TIME, TPP_NODE)
            }
        times, nodes = sequence.get(TPP_TIME), sequence.get(TPP_NODE)
        if not (isinstance(times, list) and isinstance(nodes, list) and len(times) == len(nodes)):
            raise InputError(
                f"Sequence {number} of {account.source} needs the lists {TPP_TIME} and "
                f"{TPP_NODE}, of one length."
            )
        size = max(size, sequence.get("dim_process", 0))
        for name, values in zip(columns, (times, nodes, [number] * len(times)), strict=True):
            columns[name] += values

    start = 0 if request.start is None else request.start
    request = replace(request, time=TPP_TIME, node=TPP_NODE, trial="sequence", start=start)
    tables = [from_columns(account.source, columns)]
    return _relabel(read_log(tables, request, account, [str(j) for j in range(size)]), "sequences")


def choose_key(names: list[str], request: Request, source: str) -> str:
    if request.key in names or (request.key is None and len(names) == 1):
        return request.key or names[0]
    raise InputError(
        f"{source} holds {listing(names) or 'nothing usable'}. Choose one with key or, for arrays "
        "of times and ids, name them in time and node."
    )


def _relabel(events: Events, layout: str) -> Events:
    summary = {k: v for k, v in events.summary.items() if k not in ("time", "node", "columns")}
    return replace(events, summary=summary | {"layout": layout})
