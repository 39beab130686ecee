"""Shapes that are no table: rasters, one series of times a node, and EasyTPP's sequences."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...checks import InputError, listing
from ...events import Events, from_raster, join_trials
from ..counts import running_totals
from ..formats.json_files import TPP_NODE, TPP_TIME, holds_sequences
from ..formats.nested import is_cells, leaves, no_nodes
from ..formats.tables import SAMPLE_ROWS, Table, as_series, from_columns
from ..request import Account, Request
from ..times.widths import as_number
from ..trials import padded_trials
from ..values import as_label, is_blank
from .binning import check_nodes, finish
from .logs import MOST_LABELS, read_log
from .rows import warn_of_odd_names
from .wide import read_wide, without_remarks

FAR_FROM_0 = 100  # the time before the sequences' first events, over the time that they span
NO_CHANNEL = (
    r"(?i)\s*((sweep|trial|epoch|interval|rec(ording)?|session|allfile|t)[ _.]?(start|stop|end)s?"
    r"|allfile|start_?stop|fs|sampl(e|ing)_?rate)\s*"
)


def read_rasters(rasters: Sequence[Any], request: Request, account: Account) -> Events:
    """`(T, M)` arrays of counts, each a trial."""
    for shape in (raster.shape for raster in rasters if hasattr(raster, "shape")):
        if len(shape) == 2 and shape[0] > request.max_steps:
            raise InputError(
                f"{account.source} has {shape[0]:,} steps. Raise max_steps={request.max_steps:,}."
            )
        if len(shape) == 2 and shape[1] > MOST_LABELS:
            check_nodes(shape[1], request, account)
    timing = request.bin_width, request.start, request.end, request.unwatched
    timed = any(option is not None for option in timing)
    if timed or request.cumulative or request.corrections or request.marks:
        tables = [columns_of(account.source, raster) for raster in rasters]
        events = read_wide(tables, replace(request, marks={"": None, **request.meanings}), account)
        account.warn(*padded_trials(events))  # the summary shares this list
        return events
    parts = [from_raster(raster, counts=True, name=account.source) for raster in rasters]
    events = join_trials(parts)
    wanted = request.top or len(request.nodes or events.nodes)
    check_nodes(min(len(events.nodes), wanted), request, account)
    account.facts |= {"layout": "raster"}
    account.rows_read = events.num_steps
    account.warn(*padded_trials(events), *running_totals(events))
    return finish(events, request, account)


def columns_of(source: str, array: Any) -> Table:
    array = array.toarray() if hasattr(array, "toarray") else np.asarray(array)
    if array.dtype.names:
        return from_columns(source, {name: array[name] for name in array.dtype.names})
    if array.ndim != 2:
        raise InputError(f"{source} has shape {array.shape}, but a table has two dimensions.")
    return from_columns(source, dict(enumerate(array.T)))


class Series(NamedTuple):
    """The event times of one node."""

    node: Any
    times: Any
    first_row: int = 0


def series_of(table: Table, request: Request, account: Account) -> list[Series]:
    """The named columns of a table. An unnamed one is an index."""
    named = [(name, j) for j, name in enumerate(table.columns) if name.strip()]
    named = without_remarks(table, named, request, account)
    warn_of_odd_names([table], [name for name, _ in named], request, account)
    if request.layout is None and table.first_row == 1:  # it has no header
        _refuse_a_node_a_line(table, [j for _, j in named])
    batches = (batch for batch in table.batches(j for _, j in named) if len(batch.rows))
    series = [Series(name, batch[j], batch.rows[0]) for batch in batches for name, j in named]
    account.facts |= table.facts
    return series


def _refuse_a_node_a_line(table: Table, columns: list[int]) -> None:
    head = table.frame.head(SAMPLE_ROWS).select(pl.col(str(j)) for j in columns[:SAMPLE_ROWS])
    times = head.cast(pl.String).cast(pl.Float64, strict=False).collect().to_numpy()
    across, down = (np.diff(times, axis=axis) for axis in (1, 0))
    rising = (across > 0).sum() > 3 and not (across < 0).any()
    if rising and ((down < 0).any() or len(times) < len(columns)):
        raise InputError(
            f"The times in {table.source} rise along each line, as if a line were a node. Write "
            "one column a node, or pass the lines as a list of arrays. If the columns are the "
            "nodes, set layout to 'times'."
        )


def read_series(series: Sequence[Series], request: Request, account: Account) -> Events:
    bounds = {each.node: None for each in series if re.fullmatch(NO_CHANNEL, str(each.node))}
    bounds = {name: None for name in bounds if name not in list(request.nodes or ())}
    if 0 < len(bounds) < len({each.node for each in series}):
        series = [each for each in series if each.node not in bounds]
        if request.nodes is None:
            account.warn(no_nodes(bounds))
    if request.nodes is None and request.top is None:
        # One time each is what a single node's times look like, written along a line.
        single = all(getattr(each.times, "shape", ()) == (1,) for each in series)
        nodes = len({each.node for each in series})
        check_nodes(nodes, request, account, nodes if single else None)
    tables = []
    for node, values, first_row in series:
        inner = next(leaves(values), None) if is_cells(values) else values
        if isinstance(inner, Mapping):
            raise InputError(
                f"Each item of {account.source} holds {listing(inner)}. For records of events, "
                "set time and node; otherwise name the field of times in key, as 'variable.field'."
            )
        if is_cells(values) and any(np.size(cell) > 1 for cell in leaves(values)):
            raise InputError(
                f"{account.source} holds cells within cells. Choose one with key, as 'variable.0'."
            )
        name, times = as_label(node), as_series(values)
        filled = np.flatnonzero(~is_blank(times))
        if not len(filled):
            continue
        times = times[: filled[-1] + 1]  # the rest only pads a short column
        if request.layout is None and len(times) > max(2 * times.n_unique(), 4):
            raise InputError(
                f"Column {name!r} of {account.source} repeats itself like counts, not times. For "
                "counts leave bin_width out or set time; for an event log set time and node; for "
                "event times set layout to 'times'."
            )
        log = pl.DataFrame({"time": times}).with_columns(node=pl.lit(name))
        tables.append(from_columns(f"{account.source}, column {name!r}", log, first_row))
    if not tables:
        raise InputError(f"{account.source} holds no event.")
    names = list(dict.fromkeys(as_label(each.node) for each in series))
    request = replace(request, time="time", node="node", layout="times")
    return _relabel(read_log(tables, request, account, names), "times")


def read_easytpp(contents: list[Any], request: Request, account: Account) -> Events:
    """Each sequence is a trial that starts at time 0, unless the times lie far from it."""
    sequences, size = list[Any](), 0
    for content in contents:
        if isinstance(content, Mapping) and TPP_TIME not in content:
            size = max(size, _num_types(content))
            splits = [name for name, part in content.items() if holds_sequences(part)]
            splits = [request.key] if request.key in splits else splits
            if len(splits) != 1:
                raise InputError(f"{account.source} holds {listing(splits)}. Choose one with key.")
            content = content[splits[0]]
        sequences += [content] if isinstance(content, Mapping) else content

    columns: dict[str, list[Any]] = {TPP_TIME: [], TPP_NODE: [], "sequence": []}
    for number, sequence in enumerate(sequences):
        if isinstance(sequence, list):
            sequence = {key: [event.get(key) for event in sequence] for key in (TPP_TIME, TPP_NODE)}
        times, nodes = sequence.get(TPP_TIME), sequence.get(TPP_NODE)
        if not (isinstance(times, list) and isinstance(nodes, list) and len(times) == len(nodes)):
            raise InputError(
                f"Sequence {number} of {account.source} needs the lists {TPP_TIME} and "
                f"{TPP_NODE}, of one length."
            )
        size = max(size, _num_types(sequence))
        if request.timing:
            _check_sequence(times, nodes, size, f"Sequence {number} of {account.source}")
        for name, values in zip(columns, (times, nodes, [number] * len(times)), strict=True):
            columns[name] += values

    if request.timing and not size:
        size = max(map(int, set(columns[TPP_NODE])), default=-1) + 1
    start = (
        0
        if request.start is None and not (request.timing or _start_late(columns))
        else request.start
    )
    request = replace(request, time=TPP_TIME, node=TPP_NODE, trial="sequence", start=start)
    tables = [from_columns(account.source, columns)]
    events = read_log(tables, request, account, [str(j) for j in range(size)], len(sequences))
    return _relabel(events, "sequences")


def _start_late(columns: dict[str, list[Any]]) -> bool:
    times = pl.col(TPP_TIME).cast(pl.Float64, strict=False)
    ends = (
        pl.DataFrame(columns, strict=False).group_by("sequence").agg(a=times.min(), b=times.max())
    )
    return bool(ends["a"].sum() > FAR_FROM_0 * (ends["b"] - ends["a"]).sum() > 0)


def _check_sequence(times: list[Any], nodes: list[Any], size: int, name: str) -> None:
    """In event time nothing is dropped or added: a model's nodes are these very numbers."""
    if not times:
        raise InputError(f"{name} has no event. Each needs a first one, so leave it out.")
    if (blank := is_blank(as_series(times))).any():
        raise InputError(f"{name} has no time at event {blank.argmax()}.")
    if unknown := [
        node for node in dict.fromkeys(map(as_label, nodes)) if not _is_type(node, size)
    ]:
        known = f"0 to {size - 1}, as dim_process is {size}" if size else "whole numbers from 0"
        raise InputError(f"{name} has the node {unknown[0]}. They must be {known}.")


def _is_type(label: str, size: int) -> bool:
    return label.isdecimal() and int(label) < (size or MOST_LABELS)


def _num_types(record: Mapping[str, Any]) -> int:
    return int(as_number(record.get("dim_process")) or 0)


def _relabel(events: Events, layout: str) -> Events:
    summary = {k: v for k, v in events.summary.items() if k not in ("time", "node", "columns")}
    return replace(events, summary=summary | {"layout": layout})
