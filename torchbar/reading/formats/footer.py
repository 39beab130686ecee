"""Finds the notes below a table: its source, its footnotes, its totals."""

import re

import polars as pl

from ..words import MISSING, MONTH, WITHHELD

MOST_NOTES = 200
IN_VALUES = rf"\b({MONTH}|mon|tue|wed|thu|fri|sat|sun)[a-z]*|week|utc|gmt|(less|fewer) than"
RULE = r"[-=_`]{3,}"
OPENING = r"^[*#©†‡(\[]|\w ?:( |$)"


def footer_start(rows: pl.DataFrame, top: pl.DataFrame) -> int:
    """The number of `rows` above the notes. `top` shows which columns hold numbers or dates."""
    start = len(rows)
    if any(kind != pl.String for kind in rows.dtypes):
        return start
    for index in range(len(rows) - 1, max(len(rows) - MOST_NOTES, 0), -1):
        cells = _filled(rows, index)
        kinds = list(map(_kind, cells.values()))
        if not cells:
            ruled = bool(re.fullmatch(RULE, rows[index, 0] or ""))
            start -= start == index + 1 and (start < len(rows) or ruled)
        elif kinds[0] == "words" and _is_note(rows, index, top):
            start = index
        elif "value" in kinds[1:] or (kinds[0] == "value" and _is_data(rows, index)):
            break
        # Anything else, such as a legend of marks, is a note only if there is one above it.
    return start


def _is_note(rows: pl.DataFrame, index: int, top: pl.DataFrame) -> bool:
    cells, apart = _filled(rows, index), not _filled(rows, index - 1)
    valued = {c.name for c in top if _kind(str(c.drop_nulls().first() or "")) in ("value", "mark")}
    fitting = sum(
        _kind(cell) != "words" if name in valued else cell in rows[name][:index]
        for name, cell in cells.items()
    )
    (name, lead), *rest = cells.items()
    if lead in rows[name][:index]:  # a label, such as "(unknown)" among codes
        return False
    if name in valued and ("total" in lead.lower() or _are_sums(dict(rest), rows[:index])):
        return True
    if re.search(OPENING, lead) and (apart or name in valued):
        return bool(valued) and fitting <= len(valued) / 2
    if name in valued or apart:
        prose = not rest or " ".join(cells.values()).count(" ") > 1
    else:  # it may be the name of a node that has no counts
        prose = lead.count(" ") > 2 or bool(re.search(OPENING, lead))
    return bool(valued) and prose and not fitting


def _is_data(rows: pl.DataFrame, index: int) -> bool:
    """A number before a sentence that no other row has is that of a footnote."""
    cells = _filled(rows, index).items()
    return all(
        " " not in cell or _kind(cell) != "words" or cell in rows[n][:index] for n, cell in cells
    )


def _are_sums(cells: dict[str, str], above: pl.DataFrame) -> bool:
    sums = (above[name].cast(pl.Int64, strict=False).sum() for name in cells)
    return bool(cells) and list(map(str, sums)) == list(cells.values())


def _filled(rows: pl.DataFrame, index: int) -> dict[str, str]:
    cells = ((name, (cell or "").strip()) for name, cell in rows.row(index, named=True).items())
    return {name: cell for name, cell in cells if not re.fullmatch(rf"[\0- ]*|{RULE}", cell)}


def _kind(cell: str) -> str:
    cell = cell.strip().lower()
    if cell and (cell in MISSING or re.match(WITHHELD, cell)):
        return "mark"
    numbered = re.search(r"\d|^(true|false)$", cell)
    if re.search(r"[^\W\d_]{3}", re.sub(f"{IN_VALUES}|true|false", "", cell) if numbered else cell):
        return "words"
    return "value" if numbered else "code"
