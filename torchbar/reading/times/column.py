"""Gathers a time column, in whichever notation its first values are."""

import re

import polars as pl

from ...checks import InputError
from ..request import Account, Request
from ..values import Place
from ..words import NUMBER
from .dates import Dates
from .numbers import ELAPSED, Durations, Numeric
from .periods import Periods, is_key, week_pattern
from .times import Notation, Times, from_moments


class Moments:
    """Columns that have a type of date already."""

    def __init__(self) -> None:
        self.parts: list[pl.Series] = []

    def add(self, column: pl.Series, place: Place) -> None:
        column = column.cast(pl.Datetime) if column.dtype == pl.Date else column
        self.parts.append(column.dt.cast_time_unit("us"))

    def finish(self) -> Times:
        return from_moments(pl.concat(self.parts))


class TimeReader:
    def __init__(self, request: Request, account: Account, wide: bool = False) -> None:
        self.request, self.account, self.kind = request, account, ""
        self.wide = wide

    def add(self, column: pl.Series, place: Place) -> None:
        """Add times, none of them blank."""
        if not len(column):
            return
        if column.dtype.is_nested() or column.dtype in (pl.Boolean, pl.Binary, pl.Object):
            raise InputError(f"{place(0)}: {column.name!r} holds {column.dtype}, not times.")
        kind = self._kind_of(column)
        if not self.kind:
            self.kind, self.notation = kind, self._notation(kind)
        elif self.kind != kind:
            raise InputError(f"{place(0)}: {column.name!r} holds {kind}, after {self.kind} before.")
        self.notation.add(column, place)

    def finish(self) -> Times:
        return self.notation.finish()

    def _notation(self, kind: str) -> Notation:
        request, account = self.request, self.account
        notations: dict[str, Notation] = {
            "dates": Moments(),
            "durations": Durations(),
            "numbers": Numeric(request, account, self.wide),
            "weeks or months": Periods(request, account),
            "written dates": Dates(request.time_format, request.start, account),
        }
        return notations[kind]

    def _kind_of(self, column: pl.Series) -> str:
        if column.dtype in (pl.Date, pl.Datetime):
            return "dates"
        if column.dtype in (pl.Duration, pl.Time):
            return "durations"
        if column.dtype == pl.String and self.kind not in ("", "dates"):
            return self.kind
        if self.request.time_format is not None:
            return "weeks or months" if week_pattern(self.request.time_format) else "written dates"
        if column.dtype != pl.String:
            return "numbers"
        sample = [value.strip() for value in column.head(50)]
        if re.match(ELAPSED, sample[0]):
            return "durations"
        if sum(map(_is_number, sample)) > len(sample) / 2:
            return "numbers"
        return "weeks or months" if sum(map(is_key, sample)) > len(sample) / 2 else "written dates"


def _is_number(text: str) -> bool:
    dotted_date = re.fullmatch(r"\d\d?\.\d\d?\.\d+|\d{4}\.\d\d?\.\d\d?", text)
    return not dotted_date and bool(NUMBER.fullmatch(re.sub(r"(?<=\d)[\s'](?=\d{3}\b)", "", text)))
