"""Works out what kind of thing a source is, and hands it to the reader for its shape."""

import glob
import os
import tempfile
from pathlib import Path
from typing import Any

import polars as pl

from ..checks import InputError
from ..events import Events
from .logs import read_log
from .request import Account, Request, as_list
from .tables import from_columns, read_text
from .values import natural_key


def read_source(source: Any, request: Request) -> Events:
    if not all(isinstance(each, str | os.PathLike) for each in as_list(source)):
        return read_log([from_columns("the data", source)], request, Account("the data"))
    paths = [path for pattern in as_list(source) for path in _expand(os.fspath(pattern))]
    name = ", ".join(os.fspath(pattern) for pattern in as_list(source))
    with tempfile.TemporaryDirectory(prefix="torchbar-") as scratch:
        try:
            tables = [read_text(path, request, Path(scratch), False) for path in paths]
            return read_log(tables, request, Account(name))
        except pl.exceptions.PolarsError:
            tables = [read_text(path, request, Path(scratch), True) for path in paths]
            return read_log(tables, request, Account(name))


def _expand(pattern: str) -> list[Path]:
    pattern = os.path.expanduser(pattern)
    found = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
    if not found:
        raise InputError(f"There is no file at {pattern}. Check path.")
    return [Path(name) for name in sorted(found, key=natural_key)]
