"""Finds the header among the first rows of a text file or a sheet."""

from collections import Counter
from typing import NamedTuple

from ...checks import InputError
from ..request import Request, as_list
from ..words import DATE, MISSING, is_value, normal


class Header(NamedTuple):
    names: list[str]
    first_row: int  # of the data, counted from 0


def find_header(rows: list[list[str]], request: Request, source: str) -> Header:
    stripped = ([cell.strip() for cell in row] for row in rows)
    filled = {index: row for index, row in enumerate(stripped) if any(row)}
    if not filled:
        raise InputError(f"{source} is empty.")

    wanted = {normal(name) for name in request.named_columns}
    rows = list(filled.values())
    matches = [len(wanted & {normal(cell) for cell in row}) for row in rows]
    position = matches.index(max(matches)) if max(matches) else _below_titles(rows)
    index, first, body = list(filled)[position], rows[position], rows[position + 1 :]

    named = request.header
    if named is None:
        named = bool(wanted) or request.layout == "dates_across"
        named = named or _holds_names(first, body, request, source)
    if not named:
        return Header([str(j) for j in range(max(map(len, [first, *body])))], index)

    # R's write.table gives no name to its column of row names.
    longer = body and all(len(row) == len(first) + 1 for row in body)
    if longer and any(row[-1] for row in body) and len({row[0] for row in body}) == len(body):
        first = ["", *first]
    return Header([first[0].removeprefix("# "), *first[1:]], index + 1)


def _below_titles(rows: list[list[str]]) -> int:
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda size: (widths[size], size))
    for position, row in enumerate(rows[:20]):
        below = rows[position + 1] if position + 1 < len(rows) else []
        only_words_below = all(below[1:]) and not any(map(is_value, below))
        wider_below = sum(map(bool, below)) > sum(map(bool, row)) and only_words_below
        lone = width > 1 and not any(row[1:]) and not is_value(row[0])
        heads_row_names = len(row) == len(below) - 1 and is_value(below[-1]) and is_value(below[0])
        comment = row[0].startswith("#") and (len(row) != width or "".join(below).startswith("#"))
        if len(row) >= width - 1 and not (wider_below or comment or (lone and not heads_row_names)):
            return position
    return 0


def _holds_names(first: list[str], body: list[list[str]], request: Request, source: str) -> bool:
    if times := [j for j in as_list(request.time) if -len(first) <= j < len(first)]:
        if len(body) and len(first) < len(body[0]) and not any(map(is_value, first)):
            return True
        return not any(is_value(first[j]) for j in times)
    if any(not is_value(cell) and cell.lower() not in MISSING for cell in first):
        return True

    if len(first) > 2 and not first[0] and all(map(DATE.search, first[1:])):
        return True
    if body and all(len(row) == len(first) + 1 and row[-1] for row in body):
        return True  # as R writes it, one field short

    # A first row of numbers can be names, such as area codes, or data.
    names = first[1:] if first[0] == "" else first
    if len(set(names)) < len(names) or not all(name.isdigit() for name in names):
        return False
    skip = len(first) - len(names)
    values = {cell for row in body for cell in row[skip:] if cell.lower() not in MISSING}
    binary = values <= {"0", "1", "0.0", "1.0", "True", "False", "TRUE", "FALSE"}
    if binary and set(names) <= {"0", "1"} and not skip and names != ["0", "1"]:
        return False
    if skip or (binary and not set(names) <= {"0", "1"}):
        return True
    raise InputError(
        f"The first row of {source} ({', '.join(first[:6])}) could be node names or data. "
        "Set header to true or false."
    )
