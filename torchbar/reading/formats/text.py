"""Delimited text as people save it: finds the encoding, the delimiter and the header."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import IO

import polars as pl

from ...checks import InputError
from ..request import Request
from ..words import normal
from .header import Header, find_header

SAMPLE_BYTES = 2**18
SAMPLE_ROWS = 200
LEGACY = "cp1252"
END, EMPTY_LINE = "\x03", "\x04"  # marks that no real field holds
SPACES, SPACES_AROUND_DATES = "whitespace", "whitespace around dates"
QUOTED = r'"(?:[^"]|"")*"'
FIELDS = {
    SPACES: re.compile(rf"{QUOTED}|\S+"),
    SPACES_AROUND_DATES: re.compile(rf"{QUOTED}|\S+(?: \d\d?:\d\d\S*(?: [AP]M\b)?)?"),
}
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if packed else path.open("rb")  # type: ignore[return-value]


def open_text(path: Path, encoding: str) -> IO[str]:
    # A stray byte becomes text like \xe9, which keeps distinct labels distinct.
    return io.TextIOWrapper(open_bytes(path), encoding, "backslashreplace")


def find_encoding(path: Path, request: Request, careful: bool) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. If `careful`, the whole file is checked."""
    if request.encoding:
        try:
            name = codecs.lookup(request.encoding).name
        except LookupError:
            raise InputError(f"encoding={request.encoding!r} is unknown; try 'cp1252'.") from None
        return "utf-8-sig" if name == "utf-8" else name, False

    with open_bytes(path) as file:
        head = file.read(SAMPLE_BYTES)
    for mark, encoding in BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding, False
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be", False
    if len(re.findall(rb"[\0-\x08]", head[:4096])) > max(len(head[:4096]) / 100, 2):
        raise InputError(f"{path} is not text, nor in a format that read_events knows.")

    valid = invalid = 0
    with io.TextIOWrapper(open_bytes(path), "utf-8", "replace") as text:
        while block := text.read(SAMPLE_BYTES):
            invalid += block.count("\ufffd")
            valid += len(block) - len(block.encode("ascii", "ignore")) - block.count("\ufffd")
            if not careful:
                break
    utf8 = valid >= 2 * invalid or head.startswith(codecs.BOM_UTF8)
    return "utf-8-sig" if utf8 else LEGACY, invalid > 0


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter not in FIELDS:
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = (FIELDS[delimiter].findall(line.removeprefix("# ")) for line in lines)
    return ([f[1:-1].replace('""', '"') if f[0] == '"' else f for f in row] for row in rows)


def _find_delimiter(lines: list[str], request: Request) -> str:
    if request.delimiter is not None:
        given = {" ": SPACES, "tab": "\t", "\\t": "\t"}.get(request.delimiter, request.delimiter)
        if given != SPACES and len(given.encode()) != 1:
            raise InputError(f"delimiter must be one character or 'whitespace'; got {given!r}.")
        return given
    wanted = {normal(name) for name in request.named_columns}

    def merit(delimiter: str) -> tuple[int, bool, float]:
        try:
            rows = [row for row in islice(split_rows(lines, delimiter), SAMPLE_ROWS) if any(row)]
        except csv.Error:
            return -1, False, 0
        width, agreeing = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        named = max((len(wanted & {normal(cell) for cell in row}) for row in rows), default=0)
        # Labels and dates often hold spaces, so a real delimiter comes first.
        splits = sum(len(row) > 1 for row in rows) > len(rows) / 2
        return named, splits and delimiter not in FIELDS, agreeing / len(rows) if width > 1 else 0

    return max(["\t", ";", "|", ",", *FIELDS], key=merit)


def scan_text(
    path: Path, request: Request, scratch: Path, careful: bool
) -> tuple[pl.LazyFrame, Header, dict[str, str], bool]:
    """The rows below the header, all as text, with one more column for fields past the last.

    Also returns the header, how the file was understood, and whether its encoding is a guess.
    """
    encoding, guessed = find_encoding(path, request, careful)
    with open_text(path, encoding) as text:
        lines = text.readlines(SAMPLE_BYTES)
        lines += islice(text, max(20 - len(lines), 0))
    delimiter = _find_delimiter(lines, request)
    rows = list(islice(split_rows(lines, delimiter), SAMPLE_ROWS))
    header = find_header(rows, request, str(path))

    with path.open("rb") as file:
        head = file.read(SAMPLE_BYTES)
    plain = (
        not (careful or guessed)
        and encoding == "utf-8-sig"
        and delimiter not in FIELDS
        and not (request.time is None and _has_empty_line(path))
        and not re.search(rb'^\x1f\x8b|\r[^\n]|(?:^|[\n,;|\t]) +"|" +[\r\n,;|\t]', head)
        and not any("\n" in cell for row in rows[: header.first_row] for cell in row)
    )
    source = path if plain else _rewrite(path, encoding, delimiter, header, scratch)
    frame = pl.scan_csv(
        source,
        has_header=False,
        separator=delimiter if plain else ",",
        skip_lines=header.first_row if plain else 0,
        schema={str(index): pl.String for index in range(len(header.names) + 1)},
        missing_columns="insert",
        extra_columns="ignore",
        truncate_ragged_lines=True,
        raise_if_empty=False,
        glob=False,
    )
    facts = {"encoding": encoding.removesuffix("-sig"), "delimiter": delimiter}
    return frame, header, facts, guessed


def _has_empty_line(path: Path) -> bool:
    """Without times, an empty line must be told from a row of empty cells, which is a step."""
    with path.open("rb") as file:
        return any(line.isspace() and b"\t" not in line for line in file)


def _rewrite(path: Path, encoding: str, delimiter: str, header: Header, scratch: Path) -> Path:
    """Copy the rows, in a stream, into the plain UTF-8 form that polars reads."""
    with open_text(path, encoding) as text, scratch.open("w", encoding="utf-8", newline="") as copy:
        # A quote that is never closed swallows the rest of the file, and this last row with it.
        rows = islice(split_rows(chain(text, ["\n", END]), delimiter), header.first_row, None)
        writer, number = csv.writer(copy, lineterminator="\n"), header.first_row
        try:
            for row in rows:
                if row == [END]:
                    return scratch
                if row and END in row[-1]:
                    break
                if row in ([], [""], ["\x1a"]) and len(header.names) > 1:
                    row = [""] * len(header.names) + [EMPTY_LINE]
                writer.writerow(row)
                number += 1
        except csv.Error:
            pass
    raise InputError(f'{path}, row {number + 1}: a quote (") is never closed. Mend that row.')
