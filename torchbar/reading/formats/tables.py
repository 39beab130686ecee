"""Any table, from a file or from memory, as a stream of batches."""

import difflib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from ...checks import InputError, listing, shortened
from ..request import Column
from ..words import normal
from .footer import MOST_NOTES, footer_start

CELLS_A_BATCH = 2**20
SAMPLE_ROWS = 200
EMPTY_LINE = "\x04"  # a mark that no real field holds


@dataclass
class Table:
    """`frame` names its columns by position. Text has one more, for fields past the last."""

    source: str
    frame: pl.LazyFrame
    columns: list[str]
    first_row: int = 0  # the number that a user would give the first row of data
    facts: dict[str, str] = field(default_factory=dict)
    guessed_encoding: bool = False

    def find(self, column: Column, option: str) -> int:
        """The position of a column given by name, or by position from 0."""
        if isinstance(column, str):
            exact = [j for j, name in enumerate(self.columns) if name == column]
            found = exact or [j for j, n in enumerate(self.columns) if normal(n) == normal(column)]
        else:
            found = [column % len(self.columns)] if abs(column + 0.5) < len(self.columns) else []
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{self.source} has {len(found)} columns named {column!r}. "
                f"Give {option} as a position: one of {found}."
            )
        close = difflib.get_close_matches(str(column), self.columns[:1000], n=1)
        raise InputError(
            f"{option}: {self.source} has no column {column!r}."
            + (f" Did you mean {close[0]!r}?" if close else "")
            + f" Its columns are {listing(self.columns, 60)}."
        )

    @cached_property
    def _head(self) -> pl.DataFrame:
        rows = self.frame.head(SAMPLE_ROWS).collect()
        return rows[: footer_start(rows, rows)]

    def head(self, position: int) -> pl.Series:
        """The first values of a column that are not empty."""
        return self._head[str(position)].drop_nulls()

    def batches(self, positions: Iterable[int]) -> Iterator["Batch"]:
        names, row = [str(j) for j in sorted(set(positions))], self.first_row
        overflow = [str(len(self.columns))] if "delimiter" in self.facts else []
        # The lines of a raw log have no header, and end in a message that was not asked for.
        raw = self.first_row == 1 and self.facts.get("delimiter", "").startswith("whitespace")
        free_text = raw and max(map(int, names), default=0) < len(self.columns) - 2
        size = max(CELLS_A_BATCH // (len(names) + 1), 4096)
        for frame in self._above_footer([*names, *overflow], size):
            batch = Batch(self, frame, np.arange(row, row + len(frame)))
            if overflow and frame[overflow[0]].null_count() < len(frame):
                batch = batch.keep(frame[overflow[0]].ne_missing(EMPTY_LINE).to_numpy())
                extra = (batch.frame[overflow[0]].str.strip_chars() != "").arg_true()
                if len(extra) and not free_text:
                    raise InputError(
                        f"{batch.place(extra[0])} has more fields than the {len(self.columns)} of "
                        "the header. Quote any text that holds the delimiter, or set delimiter."
                    )
            yield batch
            row += len(frame)

    def _above_footer(self, names: list[str], size: int) -> Iterator[pl.DataFrame]:
        last = top = None
        for frame in self.frame.select(names).collect_batches(chunk_size=size):
            if last is not None and len(frame) > MOST_NOTES:
                yield last
            elif last is not None:
                frame = pl.concat([last, frame])
            last = frame
            if top is None:
                top = frame.select(pl.all().drop_nulls().first())
        if last is not None and top is not None:
            start = footer_start(last, top)
            notes = (cell for row in last[start:].rows() for cell in row if cell and cell > "!")
            if note := next(notes, None):
                self.facts["footer"] = shortened(note, 80)
            yield last[:start]


@dataclass
class Batch:
    table: Table
    frame: pl.DataFrame
    rows: np.ndarray

    def __getitem__(self, position: int) -> pl.Series:
        column = self.frame[str(position)].alias(self.table.columns[position])
        coded = column.dtype in (pl.Categorical, pl.Enum, pl.Null)
        return column.cast(pl.String) if coded else column

    def keep(self, mask: np.ndarray) -> "Batch":
        return self if mask.all() else Batch(self.table, self.frame.filter(mask), self.rows[mask])

    def place(self, index: int) -> str:
        return f"{self.table.source}, row {self.rows[index]}"


def from_columns(source: str, columns: Any, first_row: int = 0) -> Table:
    """A table from a polars or pandas frame, or from a mapping of arrays."""
    if isinstance(columns, pl.DataFrame | pl.LazyFrame):
        names = columns.collect_schema().names()
        frame = columns.lazy().rename({name: str(j) for j, name in enumerate(names)})
        return Table(source, frame, names, first_row)
    if hasattr(type(columns), "as_dataframe"):  # pynapple's table of counts
        columns = columns.as_dataframe()
    if not hasattr(columns, "items"):
        raise InputError(f"Convert this {type(columns).__name__} to a polars or pandas frame.")
    items = list(columns.items())
    index = getattr(columns, "index", None)
    if index is not None and index.nlevels > 1:
        items = list(columns.reset_index().items())
    elif index is not None and (index.name is not None or type(index).__name__ != "RangeIndex"):
        items.insert(0, ("" if index.name is None else index.name, index.to_series()))

    series = [as_series(values).alias(str(j)) for j, (_, values) in enumerate(items)]
    if len({len(each) for each in series}) > 1:
        sizes = ", ".join(f"{items[j][0]} has {len(each):,}" for j, each in enumerate(series))
        raise InputError(f"The arrays of {source} differ in length: {sizes}.")
    return Table(source, pl.LazyFrame(series), [str(name) for name, _ in items], first_row)


def as_series(values: Any) -> pl.Series:
    """polars' own conversion from pandas needs pyarrow, so this goes through NumPy."""
    if isinstance(values, pl.Series):
        return values
    if (zone := getattr(getattr(values, "dtype", None), "tz", None)) is not None:
        utc = as_series(values.dt.tz_convert(None)).dt.replace_time_zone("UTC")
        if named := getattr(zone, "key", None) or getattr(zone, "zone", None):
            return utc.dt.convert_time_zone(named)
        return pl.Series([None if t is None else t.isoformat() for t in _objects(values)])
    if hasattr(values, "isna") and (not isinstance(values.dtype, np.dtype) or values.dtype == "O"):
        values = _objects(values)
    if isinstance(values, list | tuple):
        values = np.array(values, dtype=object)
    if hasattr(values, "toarray"):
        values = values.toarray()
    array = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
    if array.size in (0, max(array.shape, default=1)):
        array = array.reshape(-1)
    if array.ndim != 1:
        raise InputError(f"A column must have one dimension; got shape {array.shape}.")
    if array.dtype == object:
        return pl.Series([None if v is None else _plain_text(v) for v in array], dtype=pl.String)
    if array.dtype.kind in "Mm" and np.datetime_data(array.dtype)[0] != "ns":
        array = array.astype(f"{array.dtype.kind}8[us]")
    if array.dtype.kind in "Vc":
        raise InputError(f"A column must hold numbers, dates or text; got {array.dtype}.")
    if array.dtype.kind == "S":
        array = np.char.decode(array, "utf-8", "backslashreplace")
    return pl.Series(array.astype(array.dtype.newbyteorder("="), copy=False))


def _objects(values: Any) -> np.ndarray:
    return values.to_numpy(dtype=object, na_value=None)


def _plain_text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size <= 1:  # one cell of a MATLAB cell array
        value = value.item() if value.size else ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
