"""Opens a file by what it holds, as a `Table`, an array, or named arrays. Pickles stay shut."""

import glob
import json
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import InputError
from ..request import Request
from ..values import natural_key
from .sequences import holds_sequences
from .tables import read_json_lines, read_parquet, read_sheet, read_text
from .text import find_encoding, open_bytes, open_text

SPIKE_TIMES, SPIKE_IDS = "spike_times.npy", ("spike_clusters.npy", "spike_templates.npy")


def expand(pattern: str) -> list[Path]:
    pattern = os.path.expanduser(pattern)
    found = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
    if not found:
        raise InputError(f"There is no file at {pattern}. Check path.")
    return [Path(name) for name in sorted(found, key=natural_key)]


def open_file(path: Path, request: Request, scratch: Path, careful: bool) -> Any:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file, or a glob such as '{path / '*.csv'}'.")
    with open_bytes(path) as file:
        head = file.read(128)
    members = zipfile.ZipFile(path).namelist() if head.startswith(b"PK\x03\x04") else []
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    pickled = re.match(rb"\x80[\x02-\x05]", head) or any(m.endswith("data.pkl") for m in members)
    if pickled or suffix in (".pkl", ".pickle", ".joblib"):
        raise _pickle_error(path)

    if head.startswith(b"PAR1"):
        return read_parquet(path)
    if head.startswith(b"\x93NUMPY"):
        return _load_numpy(path)
    if head.startswith(b"MATLAB") or suffix == ".mat":
        return _load_matlab(path)
    if members and all(member.endswith(".npy") for member in members):
        return _load_numpy(path)
    if members and not any(m.startswith("xl/") or m == "content.xml" for m in members):
        raise InputError(f"{path} is a zip archive. Unpack it, and give the file inside.")
    if members or head.startswith(b"\xd0\xcf\x11\xe0"):
        return read_sheet(path, request)
    if suffix in (".json", ".jsonl", ".ndjson") or re.match(rb'\s*\[?\s*\{\s*"', head):
        return _load_json(path, request, scratch)
    return read_text(path, request, scratch, careful)


def _pickle_error(path: Path | str) -> InputError:
    return InputError(
        f"{path} is or holds a pickle, which can run any code when it is opened, so torchbar "
        "never loads one. If you trust it, load it yourself and pass the data, or save it as "
        "CSV, Parquet or plain npy."
    )


class _Archive(Mapping[str, np.ndarray]):
    """Loads an npz's arrays as they are asked for, so an unused pickle in it does no harm."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with np.load(path, allow_pickle=False) as archive:
            self.names = list(archive.files)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, name: str) -> np.ndarray:
        with np.load(self.path, allow_pickle=False) as archive:
            try:
                return archive[name]
            except ValueError:
                raise _pickle_error(f"{self.path}, array {name!r},") from None


def _load_numpy(path: Path) -> Any:
    if zipfile.is_zipfile(path):
        archive = _Archive(path)
        if {"format", "shape", "data"} <= set(archive):
            from scipy import sparse

            return sparse.load_npz(path)
        return archive
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "object" in str(error).lower():
            raise _pickle_error(path) from None
        raise InputError(f"{path} is cut short or damaged: {error}") from None


def _load_matlab(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, matlab

    try:
        variables = loadmat(path)
    except (NotImplementedError, ValueError, OSError, matlab.MatReadError):
        raise InputError(
            f"{path} is damaged, or in MATLAB's 7.3 format. Save it with save(..., '-v7')."
        ) from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _load_json(path: Path, request: Request, scratch: Path) -> Any:
    with open_text(path, find_encoding(path, request, careful=True)[0]) as text:
        lines = (line for line in text if line.strip())
        first, second = next(lines, ""), next(lines, "")
        try:
            try:
                content = json.loads(first)
            except json.JSONDecodeError:
                text.seek(0)
                content, second = json.load(text), ""
            if second and not holds_sequences([content]):
                return read_json_lines(path, request, scratch)
            if second:
                content = [content, json.loads(second), *map(json.loads, lines)]
        except json.JSONDecodeError as error:
            raise InputError(f"{path} is not valid JSON: {error}.") from None

    lone_record = isinstance(content, dict) and not any(
        isinstance(v, list) for v in content.values()
    )
    return [content] if lone_record else content


def spike_sorter_files(paths: list[Path]) -> list[Path] | None:
    """Kilosort's times and ids, if the paths point to them."""
    folder = paths[0] if paths[0].is_dir() else paths[0].parent
    names = {path.name for path in paths if not path.is_dir()}
    if not (folder / SPIKE_TIMES).exists() or not names <= {SPIKE_TIMES, *SPIKE_IDS}:
        return None
    if any(path != folder and path.parent != folder for path in paths):
        return None
    ids = [name for name in SPIKE_IDS if name in names] or [
        n for n in SPIKE_IDS if (folder / n).exists()
    ]
    if not ids:
        raise InputError(
            f"{folder} has {SPIKE_TIMES}, but no {SPIKE_IDS[0]} to say whose they are."
        )
    return [folder / SPIKE_TIMES, folder / ids[0]]


def sampling_rate_in(folder: Path) -> float:
    """From Kilosort's params.py, which is searched and never run."""
    text = (
        (folder / "params.py").read_text(errors="replace")
        if (folder / "params.py").exists()
        else ""
    )
    if found := re.search(
        r"^sample_rate\s*=\s*(\d+\.?\d*(e\+?\d+)?)\s*(#.*)?$", text, re.MULTILINE
    ):
        return float(found[1])
    raise InputError(
        f"The spike times in {folder} are sample numbers. Set sampling_rate, such as 30000."
    )
