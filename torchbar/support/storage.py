"""Files that are written whole or not at all, and versioned archives that hold no pickle."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..checks import InputError

PathLike = str | os.PathLike[str]
DAMAGED_ZIP = zipfile.BadZipFile, zlib.error


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put `path` in the errors of a write. Those from a full disk name no file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it is complete."""
    path = Path(path).expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with naming(path):
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def save_archive(
    path: PathLike, kind: str, version: int, facts: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    header = json.dumps({"format": f"torchbar.{kind}", "version": version, **facts})
    with replacing(path) as file:
        np.savez(file, header=np.array(header), allow_pickle=False, **arrays)


def load_archive(
    path: PathLike, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no saved {kind} at {path}.")
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        facts = json.loads(arrays.pop("header").item())
        found_format, found_version = facts.pop("format"), facts.pop("version")
    except (ValueError, KeyError, EOFError, NotImplementedError, *DAMAGED_ZIP):
        raise InputError(f"{path} is cut short, damaged, or not a saved {kind}.") from None
    if found_format != f"torchbar.{kind}":
        raise InputError(f"{path} holds {found_format}, not a saved {kind}.")
    check_version(path, found_version, version)
    return facts, arrays


def check_version(path: PathLike, found: Any, known: int) -> None:
    if not isinstance(found, int) or found > known:
        raise InputError(
            f"{path} has format version {found}, from a newer torchbar: this one reads up to "
            f"version {known}. Upgrade torchbar."
        )
