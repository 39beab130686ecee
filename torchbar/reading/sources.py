"""Works out the shape of a source, and hands it to the reader for that shape."""

import os
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl

from ..checks import InputError, listing
from ..events import Events
from .formats import kilosort
from .formats.file import POLARS_ERRORS, File, Lazy, damage_error
from .formats.files import expand, open_file
from .formats.json_files import from_records, holds_sequences
from .formats.nested import is_cells, pick, reach, vectors
from .formats.spikes import Spikes, as_spikes
from .formats.tables import Table, from_columns
from .layouts import arrays
from .layouts.across import read_across, refuse_dates_across
from .layouts.logs import read_log
from .layouts.units import read_units
from .layouts.wide import read_wide
from .request import Account, Request, as_list
from .values import Numbers, is_blank

Result = TypeVar("Result")


def read_source(source: Any, request: Request) -> Events:
    if source is None or (isinstance(source, list | tuple) and not source):
        raise InputError("path is empty. Give a file, or data in memory.")
    if spikes := as_spikes(source):
        return _dispatch([spikes], request, Account("the data"))
    if not all(isinstance(each, str | os.PathLike) for each in as_list(source)):
        several = isinstance(source, list | tuple) and len(getattr(source[0], "shape", ())) == 2
        several = several and (request.bin_width is None or source[0].shape[1] > 1)
        return _dispatch(list(source) if several else [source], request, Account("the data"))

    patterns = [os.fspath(pattern) for pattern in as_list(source)]
    paths = list(dict.fromkeys(path for pattern in patterns for path in expand(pattern)))
    sorter_files = kilosort.find_files(paths)
    if sorter_files and request.sampling_rate is None and request.time_unit is None:
        request = replace(request, sampling_rate=kilosort.sampling_rate_in(sorter_files[0].parent))

    def read(files: list[File]) -> Events:
        if sorter_files:  # the options describe the spikes, not the tables of labels
            contents = [kilosort.read_sorted([replace(f, request=Request()) for f in files])]
        else:
            contents = list(map(open_file, files))
        return _dispatch(contents, request, Account(", ".join(patterns)))

    return _with_files(sorter_files or paths, request, read)


def _with_files(paths: list[Path], request: Request, use: Callable[[list[File]], Result]) -> Result:
    """Try the fast way first. Text that polars rejects is then copied with more care."""
    with tempfile.TemporaryDirectory(prefix="torchbar-", ignore_cleanup_errors=True) as scratch:
        files = [File(path, str(path), request, Path(scratch)) for path in paths]
        try:
            try:
                return use(files)
            except POLARS_ERRORS:
                return use([replace(file, careful=True) for file in files])
        except POLARS_ERRORS as error:
            raise damage_error(listing(paths, 3), error) from None


def _dispatch(contents: list[Any], request: Request, account: Account) -> Events:
    source, variables = account.source, isinstance(contents[0], Lazy)
    if request.key is not None and not _has_split(contents[0], request.key):
        contents = [
            reach(c, request.key, source) if isinstance(c, Mapping | list) else c for c in contents
        ]
    if holds_sequences(contents[0]):
        return arrays.read_easytpp(contents, request, account)
    if len(contents) == 2 and all(_is_vector(content) for content in contents):
        contents = [{"times": contents[0], "ids": contents[1]}]
        request = replace(request, time="times", node="ids")

    layout = request.layout
    if layout is None and (request.node is not None or request.time is not None):
        layout = "wide" if request.node is None and not request.timing else "log"
    layout = layout or ("wide" if request.bin_width is None or request.cumulative else "times")
    if request.trials is not None and (layout != "log" or request.trial is None):
        raise InputError("trials adds empty trials to an event log, so set node and trial too.")
    if layout != "log" and (request.reported is not None or request.as_of is not None):
        raise InputError(
            "reported and as_of are for an event log, so set time and node. Or use end."
        )
    uncounted = layout == "times" or (layout == "log" and request.count is None)
    valued = (
        any(each is not None for each in request.meanings.values()) or "absent" in request.meanings
    )
    if uncounted and (request.cumulative or valued):
        raise InputError(
            f"{'marks' if request.marks else 'cumulative'} needs counts. Set count for a log, time "
            "for a wide table, or layout='dates_across'."
        )
    if variables and layout != "log":
        contents = [vectors(c, request, account) if isinstance(c, Mapping) else c for c in contents]
    contents = [pick(content, layout, request, source) for content in contents]

    if any(isinstance(content, Spikes) for content in contents):
        if len(contents) > 1:
            raise InputError(f"{source} is several recordings. Read each alone, as its own trial.")
        return read_units(contents[0], request, account)
    if layout == "times":
        series = [each for content in contents for each in _series(content, request, account)]
        return arrays.read_series(series, request, account)
    only_nodes = request.time is None and request.trial is None and request.where is None
    if layout == "wide" and only_nodes and all(map(_is_array, contents)):
        if any(is_cells(c) and isinstance(next(c.flat, 0), np.ndarray) for c in contents):
            raise InputError(f"{source} holds a cell array. For spike times, set bin_width.")
        rasters = [trial for c in contents for trial in (c if getattr(c, "ndim", 2) == 3 else [c])]
        return arrays.read_rasters(rasters, request, account)
    tables = [_as_table(content, source) for content in contents]
    refuse_dates_across(tables[0], request)
    readers = {"log": read_log, "wide": read_wide, "dates_across": read_across}
    return readers[layout](tables, request, account)


def _has_split(content: Any, key: str) -> bool:
    """EasyTPP keeps the number of nodes beside the splits, so their reader needs the whole."""
    return holds_sequences(content.get(key) if isinstance(content, dict) else content)


def _is_vector(content: Any) -> bool:
    plain = isinstance(content, np.ndarray) and not content.dtype.names
    return plain and content.ndim > 0 and content.shape[1:] in ((), (1,))


def _is_array(content: Any) -> bool:
    named = getattr(getattr(content, "dtype", None), "names", None)
    records = isinstance(content, list) and any(isinstance(row, Mapping) for row in content[:1])
    table = isinstance(content, Table | Mapping | pl.LazyFrame) or hasattr(content, "columns")
    return not (table or named or records)


def _as_table(content: Any, source: str) -> Table:
    if isinstance(content, Table):
        return content
    if isinstance(content, list) and content and isinstance(content[0], Mapping):
        return from_records(source, content)
    if isinstance(content, Mapping | pl.LazyFrame) or hasattr(content, "columns"):
        return from_columns(source, content)
    return arrays.columns_of(source, content)


def _series(content: Any, request: Request, account: Account) -> list[arrays.Series]:
    if is_cells(content):
        if sum(size > 1 for size in content.shape) > 1 and request.layout is None:
            raise InputError(
                f"{account.source} holds cells of shape {content.shape}, as of trials by nodes. "
                "Save one row of cells, or a log with a trial column. If each cell is a node, "
                "set layout to 'times'."
            )
        content = list(content.flat)
    if isinstance(content, list | tuple):
        content = dict(enumerate(content))
    if isinstance(content, Mapping):
        return [arrays.Series(node, times) for node, times in content.items()]
    table = _as_table(content, account.source)
    refuse_dates_across(table, request)
    return arrays.series_of(table, request, account)


def read_text_columns(path: str) -> list[tuple[str, list]]:
    """Each column of a small table, with its name."""

    def convert(files: list[File]) -> list[tuple[str, list]]:
        table = _as_table(open_file(files[0]), path)
        batches = list(table.batches(list(range(len(table.columns)))))
        return [
            (name, [cell for batch in batches for cell in batch[j]])
            for j, name in enumerate(table.columns)
        ]

    return _with_files(expand(path), Request(header=True), convert)


def read_numbers(path: str) -> dict[str, np.ndarray]:
    """The columns of a table or an array as floats, such as covariates. Blanks become NaN."""

    def convert(files: list[File]) -> dict[str, np.ndarray]:
        columns: dict[str, list[np.ndarray]] = {}
        for content in map(open_file, files):
            table = _as_table(content.reshape(-1, 1) if _is_vector(content) else content, path)
            named = [j for j, name in enumerate(table.columns) if name.strip()]
            for batch in table.batches(named):
                for j in named:
                    known, numbers = ~is_blank(batch[j]), Numbers(None)
                    part = batch.keep(known)
                    column = part[j].cast(pl.Int8) if part[j].dtype == pl.Boolean else part[j]
                    numbers.add(column, part.place)
                    ticks, tick = numbers.finish()
                    values = np.full(len(known), np.nan)
                    values[known] = ticks * float(tick)
                    columns.setdefault(table.columns[j], []).append(values)
        return {name: np.concatenate(parts) for name, parts in columns.items()}

    return _with_files(expand(path), Request(header=True), convert)
