"""Finds the notes below a table: its source, its footnotes, the day of the export."""

import re

import polars as pl

from ..words import MISSING, MONTH, TOTALS, WITHHELD, normal

MOST_NOTES = 200
NO_WORD = rf"({MONTH}|mon|tue|wed|thu|fri|sat|sun)[a-z]*|week|utc|gmt|true|false|(less|fewer) than"
NOTE = r"^[*#©†‡(\[]|\w ?:( |$)"


def footer_start(rows: pl.DataFrame, top: pl.DataFrame) -> int:
    """The number of `rows` above the notes. `top` shows which columns hold numbers or dates."""
    start = len(rows)
    if any(kind != pl.String for kind in rows.dtypes):
        return start
    for index in range(len(rows) - 1, max(len(rows) - MOST_NOTES, 0), -1):
        if not (cells := _filled(rows, index)):
            start -= start == index + 1 < len(rows)
            continue
        if not (words := [name for name, cell in cells.items() if _has_words(cell)]):
            break
        valued = {name for name in rows.columns if _holds_values(top[name])}
        fitting = sum(
            name not in words if name in valued else cell in rows[name][:index]
            for name, cell in cells.items()
        )
        name, lead = next(iter(cells.items()))
        apart = not _filled(rows, index - 1)
        if name not in words or not valued:
            note = False
        elif re.search(NOTE, lead):
            note = fitting <= len(valued) / 2 and (apart or name in valued or not fitting)
        elif name in valued or apart:
            prose = len(cells) == 1 or " ".join(cells.values()).count(" ") > 1
            note = (prose and not fitting) or (name in valued and normal(lead) in TOTALS)
        else:  # it may be the name of a node that has no counts
            note = lead.count(" ") > 2 and not fitting
        if note:
            start = index
        elif fitting > 1 or (fitting and all(cells[name].count(" ") < 3 for name in words)):
            break  # else it may be a numbered footnote, with a note above it
    return start


def _filled(rows: pl.DataFrame, index: int) -> dict[str, str]:
    cells = ((name, (cell or "").strip()) for name, cell in rows.row(index, named=True).items())
    return {name: cell for name, cell in cells if not re.fullmatch(r"[\0- ]*|[-=_]{3,}", cell)}


def _is_mark(cell: str) -> bool:
    return cell.lower() in MISSING or bool(re.match(WITHHELD, cell.lower()))


def _has_words(cell: str) -> bool:
    rest = re.sub(rf"\b({NO_WORD})(?![a-z])", "", cell.lower()) if re.search(r"\d", cell) else cell
    return bool(re.search(r"[^\W\d_]{3}", rest)) and not _is_value_word(cell)


def _is_value_word(cell: str) -> bool:
    return _is_mark(cell) or cell.lower() in ("true", "false")


def _holds_values(column: pl.Series) -> bool:
    cell = str(column.drop_nulls().first() or "").strip()
    return bool(cell) and (
        _is_value_word(cell) or (re.search(r"\d", cell) is not None and not _has_words(cell))
    )
