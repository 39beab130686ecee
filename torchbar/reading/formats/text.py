"""Delimited text as people save it: finds the encoding, the delimiter and the header."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from statistics import median_low
from typing import IO

import polars as pl

from ...checks import InputError
from ..request import MOST_NODES, Request
from ..words import normal
from .file import File
from .header import Header, find_header
from .tables import EMPTY_LINE, SAMPLE_ROWS, Table

SAMPLE_BYTES = 2**18
SPARE_COLUMNS = 100  # for times and labels, beside the nodes
LEGACY = "cp1252"
END = "\x03"  # a mark that no real field holds
SPACES, SPACES_AROUND_DATES = "whitespace", "whitespace around dates"
QUOTED = r'"(?:[^"]|"")*"'
FIELDS = {
    SPACES: re.compile(rf"{QUOTED}|\S+"),
    SPACES_AROUND_DATES: re.compile(rf"{QUOTED}|\S+(?: \d\d?:\d\d\S*(?: [AP]M\b)?)?"),
}


def open_text(file: File, encoding: str) -> IO[str]:
    # A stray byte becomes text like \xe9, which keeps distinct labels distinct.
    return file.path.open(encoding=encoding, errors="backslashreplace")


def find_encoding(file: File, whole: bool) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. Unless `whole`, only the start is checked."""
    request = file.request
    if request.encoding:
        try:
            name = codecs.lookup(request.encoding).name
        except LookupError:
            raise InputError(f"encoding={request.encoding!r} is unknown; try 'cp1252'.") from None
        return "utf-8-sig" if name == "utf-8" else name, False

    head = file.head(SAMPLE_BYTES)
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32", False
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16", False
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be", False
    if len(re.findall(rb"[\0-\x08]", head[:4096])) > max(len(head[:4096]) / 100, 2):
        raise InputError(f"{file} is not text, nor in a format that read_events knows.")

    valid = invalid = 0
    with file.path.open(encoding="utf-8", errors="replace") as text:
        while block := text.read(SAMPLE_BYTES):
            invalid += block.count("\ufffd")
            valid += len(block) - len(block.encode("ascii", "ignore")) - block.count("\ufffd")
            if not whole:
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
        named = max((len(wanted & {*map(normal, row)}) for row in rows if wanted), default=0)
        # Labels and dates often hold spaces, so a real delimiter comes first.
        splits = sum(len(row) > 1 for row in rows) > len(rows) / 2
        return named, splits and delimiter not in FIELDS, agreeing / len(rows) if width > 1 else 0

    return max(["\t", ";", "|", ",", *FIELDS], key=merit)


def _check_width(lines: list[str], file: File) -> None:
    """Each column takes time to set up, so a hopeless width is refused before any is."""
    request, lines = file.request, [line for line in lines if not line.isspace()][:20]
    limit = max(request.max_nodes or 0, MOST_NODES)
    widths = [max(*map(line.count, ",;|\t"), len(line.split()) - 1) + 1 for line in lines]
    width = median_low(widths or [0])
    choosing = request.node is not None or request.nodes or request.top
    if width > limit + SPARE_COLUMNS and len(lines) == 1:
        raise InputError(
            f"{file} is a single line of {width:,} fields, far above max_nodes={limit:,} columns. "
            "Were its line ends lost? Write one row a line, or one event time a line."
        )
    if width > limit + SPARE_COLUMNS and not (choosing or request.layout == "dates_across"):
        raise InputError(
            f"{file} has {width:,} columns, above max_nodes={limit:,}. If time runs across the "
            "columns, transpose it or set layout='dates_across'. If they are nodes, choose some "
            "with nodes, or raise max_nodes."
        )


def read_text(file: File) -> Table:
    """The rows below the header, all as text, with one more column for fields past the last."""
    path, request = file.path, file.request
    encoding, guessed = find_encoding(file, whole=file.careful)
    with open_text(file, encoding) as text:
        lines = text.readlines(SAMPLE_BYTES)
        lines += islice(text, max(20 - len(lines), 0))
    _check_width(lines, file)
    delimiter = _find_delimiter(lines, request)
    rows = list(islice(split_rows(lines, delimiter), SAMPLE_ROWS))
    header = find_header(rows, request, file.name)

    plain = (
        not (file.careful or guessed)
        and encoding == "utf-8-sig"
        and delimiter not in FIELDS
        and not (request.time is None and _has_empty_line(path))
        and not re.search(rb'\r[^\n]|(?:^|[\n,;|\t]) +"|" +[\r\n,;|\t]', file.head(SAMPLE_BYTES))
        and not any("\n" in cell for row in rows[: header.first_row] for cell in row)
    )
    source = path if plain else _rewrite(file, encoding, delimiter, header)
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
    return Table(file.name, frame, header.names, header.first_row + 1, facts, guessed)


def _has_empty_line(path: Path) -> bool:
    """Without times, an empty line must be told from a row of empty cells, which is a step."""
    with path.open("rb") as file:
        return any(line.isspace() and b"\t" not in line for line in file)


def _rewrite(file: File, encoding: str, delimiter: str, header: Header) -> Path:
    """Copy the rows, in a stream, into the plain UTF-8 form that polars reads."""
    scratch = file.spare_path()
    with open_text(file, encoding) as text, scratch.open("w", encoding="utf-8", newline="") as copy:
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
    raise InputError(f'{file}, row {number + 1}: a quote (") is never closed. Mend that row.')
