"""One column of times from several: a date and a time of day, a year and a week, and so on."""

import re

import polars as pl

from ...checks import InputError
from ..values import Place, first_cell
from ..words import normal
from .patterns import ORDERS, guess_format
from .periods import period_named
from .times import as_text

PARTS = ("year", "month", "day", "hour", "minute", "second")


class Parts:
    def __init__(self, time_format: str | None) -> None:
        self.time_format = time_format
        self.digits = 0  # of a time of day without colons: 2 for hours, 4 for 930, 6 for 93000

    def join(self, columns: list[pl.Series], place: Place) -> pl.Series:
        packed = re.search(r"(?:^| )%H%M(%S)?$", self.time_format or "")
        if packed and not columns[-1].dtype.is_temporal():  # without its zero, 130 would be 13:00
            clock = _plain(as_text(columns[-1]).str.strip_chars())
            columns = [*columns[:-1], clock.str.zfill(6 if packed[1] else 4)]
        if len(columns) == 1:
            return columns[0]
        title = " + ".join(column.name for column in columns)
        if self.time_format is None and all(normal(column.name) in PARTS for column in columns):
            columns = sorted(columns, key=lambda column: PARTS.index(normal(column.name)))
        parts = [_plain(as_text(column).str.strip_chars()) for column in columns]
        # Spreadsheets give every date a midnight, and every time of day a date.
        parts[0] = parts[0].str.replace(r"[ T]00:00:00(\.0+)?$", "")
        parts[1:] = [part.str.replace(r"^(1899-12-3[01]|1900-01-01) ", "") for part in parts[1:]]

        if self.time_format is None:
            joined = self._guess(parts, place)
        else:
            whole_date = len(parts) == 2 and re.search(r"%d.*%[Yy]|%[Yy].*%d", self.time_format)
            if whole_date and re.fullmatch(r"\S+( %H:%M:%S)?", self.time_format):
                parts[1] = self._clock(parts[1], place, "")
            joined = _glue(parts, " " * len(parts))
        return joined.alias(title)

    def _guess(self, parts: list[pl.Series], place: Place) -> pl.Series:
        if len(parts) == 2 and re.fullmatch(r"\d\d? \d{4}", f"{parts[0][0]} {parts[1][0]}"):
            parts = parts[::-1]
        first, padded = parts[0][0], [parts[0], *(part.str.zfill(2) for part in parts[1:])]
        if re.fullmatch(r"\d{4}", first):
            if len(parts) > 2 and period_named(parts[1].name) in ("w", "q", "d"):
                raise InputError(
                    f"time: {parts[1].name!r} is no month. Give the year and that column alone, "
                    "or a time_format such as '%G %V %u'."
                )
            if len(parts) == 4:
                return _glue(padded[:3], "--") + " " + self._clock(parts[3], place, "hour")
            return _glue(padded, "-- ::")
        if not guess_format(first, ORDERS[0]):
            return _glue(padded, "     ")
        if len(parts) == 2:
            return parts[0] + " " + self._clock(parts[1], place, "")
        return _glue(padded, " ::")

    def _clock(self, clock: pl.Series, place: Place, role: str) -> pl.Series:
        """Puts the colons into 9, 930 and 93000."""
        bare = clock.str.contains(r"^\d{1,6}$")
        if not bare.any():
            return clock
        if not self.digits:
            self.digits = (int(clock.filter(bare).str.len_bytes().to_numpy().max()) + 1) // 2 * 2
            if self.digits == 2 and not re.search(r"hour|^hr?s?$", role + normal(clock.name)):
                raise InputError(
                    f"{first_cell(clock, bare, place)} in {clock.name!r} could be an hour or "
                    "minutes past midnight. Set time_format, ending in ' %H' or ' %H%M'."
                )
        full = clock.str.zfill(self.digits) + "0" * (6 - self.digits)
        return full.str.replace(r"^(\d\d)(\d\d)(\d\d)$", "${1}:${2}:${3}").zip_with(bare, clock)


def _plain(part: pl.Series) -> pl.Series:
    """A column of whole numbers is saved as 12.0 or 1.2E+01 once it has been a float."""
    floated = part.str.contains(r"^\d+\.0$|^\d(\.\d+)?[eE]\+?\d+$")
    if not floated.any():
        return part
    return as_text(part.cast(pl.Float64, strict=False)).zip_with(floated, part).alias(part.name)


def _glue(parts: list[pl.Series], joins: str) -> pl.Series:
    joined = parts[0]
    for join, part in zip(joins, parts[1:], strict=False):
        joined = joined + join + part
    return joined
