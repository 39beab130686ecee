"""Gathers a time column of any kind: numbers, written dates, or typed ones."""

import re
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import polars as pl

from ...checks import InputError
from ..request import Request
from ..values import Numbers, Place, is_blank
from ..words import NUMBER, normal
from .dates import ORDERS, Dates, guess_format

PARTS = ("year", "month", "day", "hour", "minute", "second")
ELAPSED = r"^(\d+):(\d\d):(\d\d(?:\.\d+)?)$"


@dataclass
class Times:
    """Each time is `ticks * tick`: wall-clock microseconds since 1970 if `dated`."""

    ticks: np.ndarray
    tick: Fraction = Fraction(1)
    dated: bool = False
    description: str = "numbers"
    offsets: np.ndarray | None = None  # seconds east of UTC, where known
    zone: str | None = None
    unit: str | None = None  # of numbers, where known


class TimeReader:
    def __init__(self, request: Request) -> None:
        self.request = request
        self.numbers = Numbers(request.decimal, "Mend it, or give time_format if these are dates.")
        self.dates = Dates(request.time_format)
        self.typed: list[pl.Series] = []
        self.kind: str | None = None

    def add(self, column: pl.Series, place: Place) -> None:
        """Add times, none of them blank."""
        if not len(column):
            return
        kind = self._kind_of(column)
        if self.kind not in (None, kind):
            raise InputError(f"{place(0)}: {column.name!r} holds {kind}, after {self.kind} before.")
        self.kind = kind
        if kind == "written dates":
            self.dates.add(_as_text(column), place)
        elif kind == "dates":
            self.typed.append(column.cast(pl.Datetime) if column.dtype == pl.Date else column)
        else:
            self.numbers.add(_as_seconds(column) if kind == "durations" else column, place)

    def _kind_of(self, column: pl.Series) -> str:
        if column.dtype in (pl.Date, pl.Datetime):
            return "dates"
        if column.dtype in (pl.Duration, pl.Time):
            return "durations"
        if column.dtype == pl.String and self.kind not in (None, "dates"):
            return str(self.kind)
        if self.request.time_format is not None:
            return "written dates"
        if column.dtype != pl.String:
            return "numbers"
        sample = [value.strip() for value in column.head(50)]
        if re.match(ELAPSED, sample[0]):
            return "durations"
        numeric = sum(map(_is_number, sample))
        return "numbers" if numeric > len(sample) / 2 else "written dates"

    def finish(self) -> Times:
        if self.kind == "written dates":
            walls, offsets, formats = self.dates.finish()
            return Times(walls, dated=True, description=f"dates like {formats}", offsets=offsets)
        if self.kind == "dates":
            return from_moments(pl.concat([part.dt.cast_time_unit("us") for part in self.typed]))
        ticks, tick = self.numbers.finish()
        if self.kind == "durations":
            return Times(ticks, tick, description="durations", unit="s")
        if self.request.sampling_rate is not None:
            rate = Fraction(str(self.request.sampling_rate))
            return Times(ticks, tick / rate, description=f"samples at {float(rate):g} Hz", unit="s")
        return Times(ticks, tick, unit=self.request.time_unit)


def _is_number(text: str) -> bool:
    dotted_date = re.fullmatch(r"\d\d?\.\d\d?\.\d+|\d{4}\.\d\d?\.\d\d?", text)
    return not dotted_date and bool(NUMBER.fullmatch(re.sub(r"(?<=\d)[\s'](?=\d{3}\b)", "", text)))


def from_moments(moments: pl.Series) -> Times:
    zone = getattr(moments.dtype, "time_zone", None)
    wall = moments.dt.replace_time_zone(None).to_physical().to_numpy()
    offsets = (wall - moments.to_physical().to_numpy()) // 10**6 if zone else None
    return Times(wall, dated=True, description="dates", offsets=offsets, zone=zone)


def _as_seconds(column: pl.Series) -> pl.Series:
    if column.dtype != pl.String:
        return column.cast(pl.Duration("ns")).to_physical() / 1e9
    parts = column.str.strip_chars().str.extract_groups(ELAPSED).struct.unnest().cast(pl.Float64)
    seconds = parts["1"] * 3600 + parts["2"] * 60 + parts["3"]
    return seconds.cast(pl.String).fill_null(column).alias(column.name)


def _as_text(column: pl.Series) -> pl.Series:
    if column.dtype == pl.String:
        return column
    text = (column.fill_nan(None) if column.dtype.is_float() else column).cast(pl.String)
    return text.str.strip_suffix(".0")


def join_parts(columns: list[pl.Series], time_format: str | None) -> pl.Series:
    """One column of times from a date and a time of day, or from a year, a month and so on."""
    if len(columns) == 1:
        return columns[0]
    names = [normal(column.name) for column in columns]
    title = " + ".join(column.name for column in columns)
    if time_format is None and all(name in PARTS for name in names):
        columns = sorted(columns, key=lambda column: PARTS.index(normal(column.name)))
    blank = pl.Series(np.any([is_blank(column) for column in columns], axis=0))
    parts = [_as_text(column).str.strip_chars() for column in columns]
    # Spreadsheets give every date a midnight, and every time of day a date.
    parts[0] = parts[0].str.replace(r"[ T]00:00:00(\.0+)?$", "")
    parts[1:] = [part.str.replace(r"^(1899-12-3[01]|1900-01-01) ", "") for part in parts[1:]]

    first = next(iter(parts[0].filter(~blank)), "")
    if time_format is not None:
        joins, ending = " " * len(parts), ""
    elif re.fullmatch(r"\d{4}", first):
        joins, ending = "-- ::", ":00" if len(parts) == 4 else ""
    else:
        hour_last = len(parts) == 2 and names[1] in ("hour", "hr", "h")
        joins, ending = " ::" if guess_format(first, ORDERS[0]) else "     ", ""
        parts[1] = parts[1].str.replace(r"^(\d\d?)$", "${1}:00") if hour_last else parts[1]
    joined = parts[0]
    for join, part in zip(joins, parts[1:], strict=False):
        joined = joined + join + (part.str.zfill(2) if time_format is None else part)
    return (joined + ending).set(blank, None).alias(title)
