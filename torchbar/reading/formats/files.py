"""Opens a file by what it holds. A format is one row of `FORMATS`."""

import glob
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from ...checks import InputError
from ..values import natural_key
from . import packed
from .file import File, parsing, pickle_error
from .hdf5 import read_hdf5
from .json_files import read_json
from .matlab import read_matlab
from .numpy_files import read_npy, read_npz
from .sheets import read_sheet
from .tables import Table, from_columns
from .text import read_text


class Format(NamedTuple):
    """`read` gives a `Table`, `Spikes`, an array, or mappings and lists of these."""

    read: Callable[[File], Any]
    start: bytes  # a pattern for the first bytes
    suffixes: tuple[str, ...] = ()


def _columnar(scan: Callable[..., pl.LazyFrame]) -> Callable[[File], Table]:
    return lambda file: from_columns(file.name, scan(file.path, glob=False), first_row=1)


def _foreign(kind: str, line: str) -> Callable[[File], None]:
    def refuse(file: File) -> None:
        raise InputError(
            f"{file} is {kind} file, which torchbar does not open. Make a frame of it with "
            f"{line.format(repr(file.name))}, and pass that to read_events or save it as CSV."
        )

    return refuse


def _refuse_pickle(file: File) -> None:
    raise pickle_error(file)


def _read_zip(file: File) -> Any:
    with zipfile.ZipFile(file.path) as archive:
        members = archive.namelist()
    if any(member.endswith("data.pkl") for member in members):
        raise pickle_error(file)
    if members and all(member.endswith(".npy") for member in members):
        return read_npz(file)
    if any(member.startswith("xl/") or member == "content.xml" for member in members):
        return read_sheet(file)
    member = packed.choose_member(file, members)
    content = open_file(packed.extract(file, member))
    return {member: content} if (file.request.key or "").startswith(member) else content


FORMATS = (
    Format(lambda file: open_file(packed.decompress(file)), b"|".join(packed.STREAMS)),
    Format(_refuse_pickle, rb"\x80[\x02-\x05]", (".pkl", ".pickle", ".joblib")),
    Format(_read_zip, rb"PK\x03\x04"),
    Format(_columnar(pl.scan_parquet), rb"PAR1"),
    Format(_columnar(pl.scan_ipc), rb"ARROW1"),
    Format(read_npy, rb"\x93NUMPY"),
    Format(read_hdf5, rb"(.{512})?\x89HDF\r\n"),
    Format(read_matlab, rb"MATLAB \d", (".mat",)),
    Format(read_sheet, rb"\xd0\xcf\x11\xe0"),
    Format(_foreign("a Stata", "pandas.read_stata({})"), rb"<stata_dta>|[n-s][\x01\x02]\x01\0"),
    Format(_foreign("an SPSS", "pandas.read_spss({})"), rb"\$FL[23]"),
    Format(_foreign("a SAS", "pandas.read_sas({})"), rb"\0{12}\xc2\xea\x81|HEADER RECORD\*{7}"),
    Format(_foreign("an RData", "pyreadr.read_r({}).popitem()[1]"), rb"RD[XAB][23]\n"),
    Format(_foreign("an RDS", "pyreadr.read_r({})[None]"), rb"X\n\0\0\0"),
    Format(_foreign("a version 1 Feather", "pandas.read_feather({})"), rb"FEA1"),
    Format(
        read_json, rb'(\xef\xbb\xbf)?\s*\[?\s*\{\s*"', (".json", ".jsonl", ".ndjson", ".geojson")
    ),
)


def open_file(file: File) -> Any:
    if file.path.is_dir():
        raise InputError(f"{file} is a folder. Give a file, or a glob such as '{file}/*.csv'.")
    with parsing(file):
        head = file.head()
        for read, start, suffixes in FORMATS:
            if re.match(start, head, re.DOTALL) or file.path.suffix.lower() in suffixes:
                return read(file)
        return read_text(file)


def expand(pattern: str) -> list[Path]:
    pattern = os.path.expanduser(pattern)
    found = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
    if not found:
        raise InputError(f"There is no file at {pattern}. Check path.")
    return [Path(name) for name in sorted(found, key=natural_key)]
