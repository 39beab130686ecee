"""Works out the shape of a source, and hands it to the reader for that shape."""

import gzip
import os
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl

from ..checks import InputError, listing
from ..events import Events
from .formats import files
from .formats.sequences import holds_sequences
from .formats.tables import Table, from_columns
from .layouts import arrays
from .layouts.logs import read_log
from .layouts.wide import read_wide
from .request import Account, Request, as_list
from .values import Numbers, is_blank
from .words import normal

Result = TypeVar("Result")


def read_source(source: Any, request: Request) -> Events:
    if source is None or (isinstance(source, list | tuple) and not source):
        raise InputError("path is empty. Give a file, or data in memory.")
    if not all(isinstance(each, str | os.PathLike) for each in as_list(source)):
        several = isinstance(source, list | tuple) and len(getattr(source[0], "shape", ())) == 2
        several = several and (request.bin_width is None or source[0].shape[1] > 1)
        return _dispatch(list(source) if several else [source], request, Account("the data"))

    patterns = [os.fspath(pattern) for pattern in as_list(source)]
    paths = list(dict.fromkeys(path for pattern in patterns for path in files.expand(pattern)))
    if sorted_spikes := files.spike_sorter_files(paths):
        paths = sorted_spikes
        if request.sampling_rate is None and request.time_unit is None:
            request = replace(request, sampling_rate=files.sampling_rate_in(paths[0].parent))
    name = ", ".join(patterns)
    return _with_files(paths, request, lambda contents: _dispatch(contents, request, Account(name)))


def _with_files(paths: list[Path], request: Request, use: Callable[[list[Any]], Result]) -> Result:
    """Try the fast way first. Text that polars rejects is then copied with more care."""
    with tempfile.TemporaryDirectory(prefix="torchbar-") as scratch:
        try:
            try:
                return use([files.open_file(path, request, Path(scratch), False) for path in paths])
            except pl.exceptions.PolarsError:
                return use([files.open_file(path, request, Path(scratch), True) for path in paths])
        except (
            pl.exceptions.PolarsError,
            EOFError,
            zlib.error,
            gzip.BadGzipFile,
            zipfile.BadZipFile,
        ) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"{listing(paths, 3)} is damaged or cut short: {reason}") from None


def _dispatch(contents: list[Any], request: Request, account: Account) -> Events:
    if holds_sequences(contents[0]):
        return arrays.read_sequences(contents, request, account)
    if len(contents) == 2 and all(_is_vector(content) for content in contents):
        contents = [{"times": contents[0], "ids": contents[1]}]
        request = replace(request, time="times", node="ids")

    layout = request.layout
    if layout is None and (request.node is not None or request.time is not None):
        layout = "wide" if request.node is None else "log"
    layout = layout or ("wide" if request.bin_width is None else "times")
    if request.trials is not None and (layout != "log" or request.trial is None):
        raise InputError("trials adds empty trials to an event log, so set node and trial too.")
    contents = [_pick(content, layout, request, account.source) for content in contents]

    if layout == "times":
        series = [each for content in contents for each in _series(content, request, account)]
        return arrays.read_series(series, request, account)
    only_nodes = request.time is None and request.trial is None and request.where is None
    if layout == "wide" and only_nodes and all(map(_is_array, contents)):
        rasters = [trial for c in contents for trial in (c if getattr(c, "ndim", 2) == 3 else [c])]
        return arrays.read_rasters(rasters, request, account)
    tables = [_as_table(content, account.source) for content in contents]
    return (read_log if layout == "log" else read_wide)(tables, request, account)


def _is_vector(content: Any) -> bool:
    return (
        isinstance(content, np.ndarray)
        and content.shape[1:] in ((), (1,))
        and not content.dtype.names
    )


def _is_array(content: Any) -> bool:
    named = getattr(getattr(content, "dtype", None), "names", None)
    records = isinstance(content, list) and any(isinstance(row, Mapping) for row in content[:1])
    table = isinstance(content, Table | Mapping | pl.LazyFrame) or hasattr(content, "columns")
    return not (table or named or records)


def _pick(content: Any, layout: str, request: Request, source: str) -> Any:
    """From named arrays, those that the request is about."""
    if not isinstance(content, Mapping):
        return content
    if request.key is None and layout == "log":
        wanted = {normal(name) for name in request.named_columns}
        if unknown := wanted - {normal(str(name)) for name in content}:
            raise InputError(
                f"{source} has no {listing(sorted(unknown))}; it holds {listing(content)}."
            )
        return {
            name: content[name] for name in content if not wanted or normal(str(name)) in wanted
        }
    if request.key is None and all(_is_column(content[name]) for name in content):
        pair = {"ids", "clusters", "units", "spike_clusters"} & set(content)
        if layout == "times" and request.layout is None and pair:
            raise InputError(
                f"{source} holds {listing(content)}. Name two of them in time and node."
            )
        return content
    names = [name for name in content if request.key or not _is_column(content[name])]
    return content[arrays.choose_key(names, request, source)]


def _is_column(values: Any) -> bool:
    shape = getattr(values, "shape", ())
    nested = isinstance(values, list) and any(isinstance(each, list | dict) for each in values[:1])
    cells = getattr(values, "dtype", None) == np.dtype(object) and len(shape) == 2
    return sum(size > 1 for size in shape) <= 1 and not nested and not cells


def _as_table(content: Any, source: str) -> Table:
    if isinstance(content, Table):
        return content
    if isinstance(content, list) and content and isinstance(content[0], Mapping):
        names = dict.fromkeys(name for record in content for name in record)
        return from_columns(source, {name: [row.get(name) for row in content] for name in names})
    if isinstance(content, Mapping | pl.LazyFrame) or hasattr(content, "columns"):
        return from_columns(source, content)
    return arrays.columns_of(source, content)


def _series(content: Any, request: Request, account: Account) -> list[arrays.Series]:
    if isinstance(content, np.ndarray) and content.dtype == object:  # a MATLAB cell array
        content = list(content.flat)
    if isinstance(content, list | tuple):
        content = dict(enumerate(content))
    if isinstance(content, Mapping):
        return [arrays.Series(node, times) for node, times in content.items()]
    return arrays.series_of(_as_table(content, account.source), request, account)


def read_numbers(path: str) -> dict[str, np.ndarray]:
    """The columns of a table or an array as floats, such as covariates. Blanks become NaN."""
    request = Request(header=True)

    def convert(contents: list[Any]) -> dict[str, np.ndarray]:
        columns: dict[str, list[np.ndarray]] = {}
        for content in contents:
            table = _as_table(content.reshape(-1, 1) if _is_vector(content) else content, path)
            named = [j for j, name in enumerate(table.columns) if name.strip()]
            for batch in table.batches(named):
                for j in named:
                    known, numbers = ~is_blank(batch[j]), Numbers(None)
                    part = batch.keep(known)
                    numbers.add(
                        part[j].cast(pl.Int8) if part[j].dtype == pl.Boolean else part[j],
                        part.place,
                    )
                    ticks, tick = numbers.finish()
                    values = np.full(len(known), np.nan)
                    values[known] = ticks * float(tick)
                    columns.setdefault(table.columns[j], []).append(values)
        return {name: np.concatenate(parts) for name, parts in columns.items()}

    return _with_files(files.expand(path), request, convert)
