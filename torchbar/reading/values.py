"""Reads columns batch by batch: labels as written, and numbers without rounding."""

import math
import re
import unicodedata
from collections.abc import Callable
from fractions import Fraction

import numpy as np
import polars as pl

from ..checks import InputError
from .words import MISSING

Place = Callable[[int], str]
MOST_DECIMALS = 12


def natural_key(label: str) -> tuple[float, list[str | int], str]:
    """Sorts numbers by value, then text with its digits as numbers: 2, 10, a2, a10."""
    if re.fullmatch(r"-?\d+(\.\d+)?", label):
        return float(label), [], label
    parts = re.split(r"(\d+)", label.casefold())
    leading = float(parts[1]) if len(parts) > 1 and not parts[0] else math.inf
    return leading, [int(part) if i % 2 else part for i, part in enumerate(parts)], label


def in_natural_order(names: list[str]) -> list[int]:
    return sorted(range(len(names)), key=lambda index: natural_key(names[index]))


def as_label(value: object) -> str:
    if isinstance(value, float):  # a column of whole numbers turns float once it has a gap
        return "" if math.isnan(value) else str(int(value) if value.is_integer() else value)
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip())


class Labels:
    """Numbers the labels of a column in order of appearance. Blanks get -1."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def number(self, value: object) -> int:
        label = as_label(value)
        return self.numbers.setdefault(label, len(self.numbers)) if label else -1

    def encode(self, column: pl.Series) -> np.ndarray:
        distinct = column.drop_nulls().unique(maintain_order=True)
        lookup = np.array([*map(self.number, distinct.to_list()), -1], np.int32)
        if not len(distinct):
            return np.full(len(column), -1, np.int32)
        if column.dtype == pl.String:
            positions = column.cast(pl.Enum(distinct)).to_physical().cast(pl.Int32)
        else:
            positions = column.replace_strict(distinct, np.arange(len(distinct)), default=None)
        return lookup[positions.fill_null(-1).to_numpy()]


def is_blank(column: pl.Series) -> np.ndarray:
    if column.dtype == pl.String:
        blank = column.is_null()
        short = (column.str.len_bytes() < 5) | (column < "!")
        if short.any():
            blank |= short & column.str.strip_chars().str.to_lowercase().is_in(MISSING)
        return blank.fill_null(True).to_numpy()
    return (column.fill_nan(None) if column.dtype.is_float() else column).is_null().to_numpy()


def first_cell(column: pl.Series, mask: pl.Series, place: Place) -> str:
    """The place and the value of the first cell in `mask`, for a message."""
    index = mask.arg_true()[0]
    return f"{place(index)}: {column[index]!r}"


def refuse(column: pl.Series, wrong: pl.Series, place: Place, complaint: str) -> None:
    if wrong.any():
        raise InputError(f"{first_cell(column, wrong, place)} in {column.name!r} {complaint}")


def joined(columns: list[pl.Series], partial: bool = False) -> pl.Series:
    """One label from several. If `partial`, a blank part is skipped; otherwise it blanks all."""
    if len(columns) == 1:
        return columns[0]
    parts = pl.DataFrame([c.cast(pl.String).str.strip_chars().replace("", None) for c in columns])
    return parts.select(pl.concat_str(pl.all(), separator=" / ", ignore_nulls=partial)).to_series()


class Numbers:
    """Gathers numbers as whole multiples of a power of ten, so that 0.15 is exactly 0.15."""

    def __init__(self, decimal: str | None, advice: str = "") -> None:
        self.decimal, self.advice = decimal, advice
        self.parts: list[tuple[np.ndarray, int]] = []
        self.comma_is_decimal = decimal == ","
        self.points_may_group = self.point_is_decimal = False
        self.ambiguous: dict[str, str] = {}  # by mark, the first cell like 1,234 or 1.234

    def add(self, column: pl.Series, place: Place) -> None:
        if not len(column):
            return
        if column.dtype.is_integer():
            if column.dtype == pl.UInt64:
                refuse(column, column >= 2**63, place, "is too large.")
            self.parts.append((column.cast(pl.Int64).to_numpy(), 0))
            return
        # By way of text, a float32 becomes the decimal it was meant to be.
        text = column if column.dtype == pl.Float64 else column.cast(pl.String)
        floats = text.cast(pl.Float64, strict=False)
        if text.dtype == pl.String and self.points_may_group and self.decimal is None:
            self._weigh_points(text, place)
        if text.dtype == pl.String and (floats.has_nulls() or self.decimal == ","):
            text = self._tidy(text, place)
            floats = text.cast(pl.Float64, strict=False)
        valid = (floats.abs() < 9e18).fill_null(False)
        refuse(column, ~valid, place, f"is not a number. {self.advice}".strip())

        values = floats.to_numpy()
        largest = max(abs(values).max(), 1.0)
        decimals = min(math.floor(-math.log10(2 * np.spacing(largest))), MOST_DECIMALS)
        if decimals < 9 and text.dtype == pl.String and (text.str.len_bytes() > 16).any():
            decimals = min(9, math.floor(math.log10(9e18 / largest)))  # beyond a float's digits
            ticks = text.cast(pl.Decimal(38, decimals)).to_physical().cast(pl.Int64).to_numpy()
        else:
            decimals, whole = max(decimals, 0), np.floor(values)
            ticks = whole.astype(np.int64) * 10**decimals
            ticks += np.rint((values - whole) * 10**decimals).astype(np.int64)
        self.parts.append((ticks, decimals))

    def _weigh_points(self, text: pl.Series, place: Place) -> None:
        either = text.str.contains(r"^\s*-?[1-9]\d{0,2}\.\d{3}\s*$")
        self.point_is_decimal |= (text.str.contains(r"\.|\d{4}") & ~either).any()
        if either.any():
            self.ambiguous.setdefault("point", first_cell(text, either, place))

    def _tidy(self, text: pl.Series, place: Place) -> pl.Series:
        text = text.str.normalize("NFKC").str.replace_all(r"[\s']", "").str.replace("\u2212", "-")
        if self.decimal is not None:
            thousands = "." if self.decimal == "," else ","
            return text.str.replace_all(thousands, "", literal=True).str.replace(",", ".")
        grouped = text.str.contains(r"^-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$")
        either = text.str.contains(r"^-?[1-9]\d{0,2},\d{3}$")
        if (grouped & ~either).any() and not self.comma_is_decimal:
            self.decimal = "."
            return text.str.replace_all(",", "")
        comma = text.str.contains(",", literal=True)
        if (comma & ~grouped).any():
            self.comma_is_decimal = True
        elif either.any():
            self.ambiguous.setdefault("comma", first_cell(text, either, place))
        with_point = text.str.replace_all(".", "", literal=True).str.replace(",", ".")
        return with_point.zip_with(comma, text)

    def finish(self) -> tuple[np.ndarray, Fraction]:
        """The numbers as `ticks * tick`."""
        for mark, settled in (("comma", self.comma_is_decimal), ("point", self.point_is_decimal)):
            if (cell := self.ambiguous.get(mark)) and not settled:
                raise InputError(
                    f"{cell} could have a decimal {mark} or a thousands separator. "
                    "Set decimal to ',' or '.'."
                )
        if not self.parts:
            return np.zeros(0, np.int64), Fraction(1)
        largest = max(max(abs(ticks).max() / 10**own for ticks, own in self.parts), 1)
        decimals = min(max(own for _, own in self.parts), math.floor(math.log10(9e18 / largest)))
        scaled = [
            ticks * 10 ** (decimals - own) if own <= decimals else ticks // 10 ** (own - decimals)
            for ticks, own in self.parts
        ]
        self.parts.clear()
        return np.concatenate(scaled), Fraction(1, 10**decimals)
