"""Reads written dates. Whether the day or the month comes first is decided by the whole column."""

import calendar
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from ...checks import InputError
from ...support.clock import DAY
from ..request import Account
from ..values import Place
from .patterns import ORDERS, for_polars, guess_format, has_year, parse, strptime, tidy
from .times import Times, as_text

MOST_FORMATS = 200
HALF_A_YEAR = 183 * DAY
Parsed = dict[str, tuple[np.ndarray, np.ndarray]]  # what `parse` gave for each format


@dataclass
class _Reading:
    """The column as read with one order of day and month."""

    order: str
    walls: list[np.ndarray] = field(default_factory=list)
    offsets: list[np.ndarray | int] = field(default_factory=list)
    formats: dict[str, None] = field(default_factory=dict)
    failure: tuple[str, str] | None = None  # place, value


class Dates:
    def __init__(
        self, time_format: str | None, start: Any = None, account: Account | None = None
    ) -> None:
        self.time_format, self.start, self.account = time_format, start, account or Account("")
        self.readings = [_Reading(order) for order in (ORDERS if time_format is None else ("",))]
        self.doubt: str | None = None
        self.zone_places: dict[bool, str] = {}

    def add(self, text: pl.Series, place: Place) -> None:
        text = as_text(text)
        parsed: Parsed = {}
        for reading in self._alive():
            self._read(reading, text, place, parsed)
        alive = self._alive()
        if not alive:
            raise InputError(self._explain(text.name))
        if len(alive) > 1 and self.doubt is None:
            differ = np.flatnonzero(alive[0].walls[-1] != alive[1].walls[-1])
            self.doubt = f"{place(differ[0])}: {text[int(differ[0])]!r}" if len(differ) else None

    def _alive(self) -> list[_Reading]:
        return [reading for reading in self.readings if reading.failure is None]

    def _first_format(self, text: pl.Series, reading: _Reading) -> tuple[str, int | None] | None:
        """A format that does read the first value."""
        if self.time_format is None:
            guess = guess_format(text[0], reading.order)
        else:
            guess = for_polars(self.time_format, text[0])
        if guess is None or len(reading.formats) >= MOST_FORMATS:
            return None
        try:
            return guess if parse(text[:1], guess[0])[1][0] else None
        except pl.exceptions.PolarsError:
            return None

    def _read(self, reading: _Reading, text: pl.Series, place: Place, parsed: Parsed) -> None:
        """Apply the format of the first unread value, until no value is left."""
        wall, left = np.empty(len(text), np.int64), np.arange(len(text))
        offsets, rest = np.zeros(len(text), np.int32), text
        while len(left):
            guess = self._first_format(rest, reading)
            if guess is None and (guess := self._first_format(tidy(rest[:1]), reading)):
                rest = tidy(rest)
            if guess is None and self.time_format is not None:
                left = self._read_slowly(text, left, wall, offsets, place)
                reading.formats[self.time_format] = None
                if not len(left):
                    break
            if guess is None:
                reading.failure = place(left[0]), text[int(left[0])]
                return
            if rest is text and guess[0] not in parsed:  # both orders share a year-first format
                parsed[guess[0]] = parse(rest, guess[0])
            ticks, valid = parsed[guess[0]] if rest is text else parse(rest, guess[0])

            reading.formats[guess[0]] = None
            self.zone_places.setdefault(guess[1] is not None, place(left[0]))
            if len(left) == len(text) and valid.all():
                reading.walls.append(ticks)
                reading.offsets.append(guess[1] or 0)
                return
            wall[left[valid]], offsets[left[valid]] = ticks[valid], guess[1] or 0
            left, rest = left[~valid], rest.filter(~valid)
        reading.walls.append(wall)
        reading.offsets.append(offsets)

    def _read_slowly(
        self, text: pl.Series, left: np.ndarray, wall: np.ndarray, offsets: np.ndarray, place: Place
    ) -> np.ndarray:
        """Fill in what Python's strptime reads. Returns the rows from the first that it cannot."""
        known: dict[str, tuple[int, int | None] | None] = {}
        for done, (row, value) in enumerate(zip(left.tolist(), text[left], strict=True)):
            if not (found := known.get(value) or strptime(value, str(self.time_format))):
                return left[done:]
            known[value], wall[row], offsets[row] = found, found[0], found[1] or 0
            if (found[1] is not None) not in self.zone_places:
                self.zone_places[found[1] is not None] = place(row)
        return left[:0]

    def _explain(self, column: str) -> str:
        failures = list(dict.fromkeys(r.failure for r in self.readings if r.failure))
        where, value = failures[0]
        if (given := self.time_format) is not None:
            return f"{where}: {value!r} in {column!r} does not match time_format={given!r}."
        advice = "Mend it, or give time_format, such as '%d/%m/%Y %H:%M'."
        if re.match(r"\d{6}\b", value):
            advice = (
                "If it has a year of two digits, set time_format, such as '%y%m%d' or '%d%m%y'."
            )
        failures = [f for f in failures if guess_format(f[1], ORDERS[0]) is None][:1] or failures
        if not re.search(r"\d", word := failures[0][1]):
            advice = f"If it means that the date is unknown, set marks={{{word!r}: None}}."
        if len(failures) == 1:
            return f"{failures[0][0]}: {failures[0][1]!r} in {column!r} is not a date. {advice}"
        (first, one), (second, other) = failures
        return (
            f"The dates in {column!r} follow no one order. {first}: {one!r} is no date with the "
            f"month first; {second}: {other!r} is none with the day first. {advice}"
        )

    def finish(self) -> Times:
        alive = self._alive()
        if len(alive) > 1 and self.doubt:
            choices = " or ".join(repr(next(iter(reading.formats))) for reading in alive)
            raise InputError(
                f"{self.doubt} could have the month or the day first, and no other date settles "
                f"it. Set time_format to {choices}."
            )
        if len(self.zone_places) > 1:
            raise InputError(
                f"{self.zone_places[True]} gives an offset from UTC, but {self.zone_places[False]} "
                "does not. Write every time in the same way."
            )
        reading, offsets = alive[0], None
        if True in self.zone_places:
            parts = zip(reading.offsets, reading.walls, strict=True)
            offsets = np.concatenate([np.full(len(wall), part, np.int32) for part, wall in parts])
        walls = np.concatenate(reading.walls)
        self.readings.clear()
        formats = list(reading.formats)
        if not all(map(has_year, formats)):
            if any(map(has_year, formats)):
                raise InputError(
                    f"Some dates in {self.account.source} have a year and some do not. Write "
                    "every time in the same way."
                )
            walls = self._with_years(walls, quiet=not re.search("%[mbBjUW]", formats[0]))
        if self.time_format is None and re.match(r"%d\W%m\W%y", formats[0]):
            self._doubt_year_first(walls, formats[0])
        description = f"dates like {', '.join(formats[:3])}"
        return Times(walls, dated=True, description=description, offsets=offsets)

    def _doubt_year_first(self, walls: np.ndarray, form: str) -> None:
        """21/03/09 may be 9 March 2021. Of a date's parts, the year should vary the least."""
        moments = pl.Series(walls[:: len(walls) // 10_000 + 1]).cast(pl.Datetime("us")).dt
        days, years = moments.day().to_numpy(), moments.year().to_numpy() % 100
        if 1 <= years.min() <= years.max() <= 31 and np.ptp(days) <= np.ptp(years):
            self.account.warn(
                f"The dates were read as {form!r}, but they lie no further apart if the year comes "
                f"first. Set time_format to that, or to {f'%y{form[2:6]}%d{form[8:]}'!r}."
            )

    def _with_years(self, walls: np.ndarray, quiet: bool) -> np.ndarray:
        """Dates without a year lie in that of `start`, and in the next once the log passes it."""
        ordered, falls = np.sort(walls), np.flatnonzero(np.diff(walls) < -HALF_A_YEAR)
        turn = ordered[0]  # the times before this one belong to the second year
        if len(falls) == 1 and walls[falls[0] + 1 :].max() < walls[: falls[0] + 1].min():
            turn = walls[: falls[0] + 1].min()
        elif (np.diff(walls) < 0).any() and np.diff(ordered).max() > HALF_A_YEAR:
            turn = ordered[np.diff(ordered).argmax() + 1]
        later, moments = walls < turn, pl.Series(walls).cast(pl.Datetime("us"))
        leap_days = ((moments.dt.month() == 2) & (moments.dt.day() == 29)).to_numpy()
        if given := re.match(r"(\d{4})-(\d\d)", str(self.start)):
            year = int(given[1])
            if later.any() and int(given[2]) <= moments.filter(later).dt.month().to_numpy().max():
                year -= 1
            if leap_days.any() and not calendar.isleap(year + int(later[leap_days][0])):
                raise InputError(
                    f"{self.account.source} has a 29 February. Check the year of start."
                )
        else:
            year = 1904 - int(later[leap_days][0]) if leap_days.any() else 1900
            if not quiet:
                self.account.warn(
                    f"The year of the dates is unknown, and was taken to be {year}, so weekdays "
                    "are wrong. Set start to a date in the right year."
                )
        return moments.dt.replace(year=pl.Series(year + later)).to_physical().to_numpy()
