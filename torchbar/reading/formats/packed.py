"""Compressed files and zip archives, unpacked into scratch so that any format may be inside."""

import bz2
import gzip
import lzma
import re
import shutil
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import PurePath
from typing import IO, Any

from ...checks import InputError, listing
from .file import File

STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
CLUTTER = re.compile(r"/$|(^|/)(\.|__MACOSX|read_?me|licen[cs]e)|\.(pdf|md|html?)$", re.IGNORECASE)


def _copy(file: File, stream: IO[bytes], inner_name: str) -> File:
    path = file.spare_path(PurePath(inner_name).suffix)
    with stream, path.open("wb") as copy:
        shutil.copyfileobj(stream, copy)
    return replace(file, path=path)


def decompress(file: File) -> File:
    opener = next(opener for start, opener in STREAMS.items() if re.match(start, file.head()))
    return _copy(file, opener(file.path), re.sub(r"(?i)\.(gz|bz2|xz)$", "", file.name))


def choose_member(file: File, members: list[str]) -> str:
    data = [member for member in members if not CLUTTER.search(member)]
    named = [member for member in members if f"{file.request.key}.".startswith(f"{member}.")]
    if not named and len(data) != 1:
        raise InputError(f"{file} holds {listing(data) or 'no data'}. Choose one with key.")
    return max(named or data, key=len)


def extract(file: File, member: str) -> File:
    with zipfile.ZipFile(file.path) as archive:
        if archive.getinfo(member).flag_bits & 1:
            raise InputError(f"{file} needs a password. Unpack it, and give the file inside.")
        return replace(_copy(file, archive.open(member), member), name=f"{file}/{member}")
