"""Reads written dates. Whether the day or the month comes first is decided by the whole column."""

import re
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from ...checks import InputError
from ...clock import DAY
from ..values import Place

ORDERS = ("month first", "day first")
MOST_FORMATS = 200
YEAR_100 = -683_003 * DAY
CLOCK = re.compile(
    r"(?P<gap>T|[ ,_]+(?:at )?)\d\d?:\d\d(?P<seconds>:\d\d(?:\.\d+)?)?(?P<half> ?[AP]M)?"
    r"(?P<zone> ?(?:Z|(?:UTC|GMT)?(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?|UTC|GMT))?$",
    re.IGNORECASE,
)
COMPACT = {
    r"\d{4}": "%Y",
    r"\d{6}": "%Y%m",
    r"\d{8}": "%Y%m%d",
    r"\d{12}": "%Y%m%d%H%M",
    r"\d{14}": "%Y%m%d%H%M%S",
    r"\d{8}T\d{6}": "%Y%m%dT%H%M%S",
}
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def guess_format(text: str, order: str) -> tuple[str, int | None] | None:
    """A strptime format for the wall-clock time in `text`, and its offset from UTC in seconds."""
    clock, suffix, offset = CLOCK.search(text), "", None
    if clock:
        text, half = text[: clock.start()], clock["half"]
        seconds = "" if not clock["seconds"] else ":%S%.f" if "." in clock["seconds"] else ":%S"
        suffix = clock["gap"] + (f"%I:%M{seconds}{half[:-2]}%p" if half else f"%H:%M{seconds}")
        if clock["zone"]:  # kept as literal text, since polars would shift the time to UTC
            suffix += clock["zone"]
            offset = 3600 * int(clock["hours"] or 0) + 60 * int(clock["minutes"] or 0)
            offset *= -1 if clock["sign"] == "-" else 1
    for pattern, known in COMPACT.items():
        if re.fullmatch(pattern, text):
            return known + suffix, offset

    tokens = re.findall(r"\d+|[A-Za-z]+|[^\dA-Za-z%]+", text)
    numbers = [i for i, token in enumerate(tokens) if token.isdigit()]
    words = [i for i, token in enumerate(tokens) if token.isascii() and token.isalpha()]
    months = [i for i in words if tokens[i][:3].lower() not in WEEKDAYS]
    if not numbers or len(months) > 1 or len(numbers) + len(months) not in (2, 3):
        return None
    year = numbers[0] if len(tokens[numbers[0]]) == 4 else numbers[-1]
    rest = [i for i in numbers if i != year]
    day_first = len(rest) == 2 and year > rest[0] and order == "day first"
    if len(tokens[year]) != 4 and len(numbers) + len(months) == 2:
        return None

    codes = {i: "%b" if len(tokens[i]) == 3 else "%B" for i in months}
    codes |= {i: "%a" if len(tokens[i]) == 3 else "%A" for i in words if i not in months}
    codes |= dict(zip(rest, ("%d", "%m") if months or day_first else ("%m", "%d"), strict=False))
    codes[year] = "%Y" if len(tokens[year]) == 4 else "%y"
    return "".join(codes.get(i, token) for i, token in enumerate(tokens)) + suffix, offset


def _tidy(text: pl.Series) -> pl.Series:
    text = text.str.strip_chars().str.replace_all(r"\s+", " ")
    text = text.str.replace(r"(?i)(\d)(st|nd|rd|th)\b", "${1}").str.replace(r"(?i)\bsept\b", "Sep")
    text = text.str.replace(r"(?i)([ap])\. ?m\.", "${1}m").str.replace(r"(:\d\d),(\d)", "${1}.${2}")
    return text.str.replace(r"(?i)( \d\d?)( ?[ap]m)$", "${1}:00${2}")


def _parse(text: pl.Series, time_format: str) -> tuple[np.ndarray, np.ndarray]:
    """Microseconds, and which of them are valid."""
    parse = pl.first().str.to_datetime(time_format, time_unit="us", strict=False, cache=False)
    # The streaming engine shares one column among the cores.
    moments = text.to_frame().lazy().select(parse).collect(engine="streaming").to_series()
    ticks = moments.to_physical().fill_null(YEAR_100).to_numpy()
    return ticks, ticks > YEAR_100  # %Y would take "20" for the year 20


@dataclass
class _Reading:
    """The column as read with one order of day and month."""

    order: str
    walls: list[np.ndarray] = field(default_factory=list)
    offsets: list[np.ndarray | int | None] = field(default_factory=list)
    formats: dict[str, None] = field(default_factory=dict)
    failure: tuple[str, str] | None = None  # place, value


class Dates:
    def __init__(self, time_format: str | None) -> None:
        self.time_format = time_format
        self.readings = [_Reading(order) for order in (ORDERS if time_format is None else ("",))]
        self.doubt: str | None = None
        self.zone_places: dict[bool, str] = {}

    def add(self, text: pl.Series, place: Place) -> None:
        if not len(text):
            return
        parsed: dict[str, tuple[np.ndarray, np.ndarray]] = {}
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

    def _format_of(self, value: str, order: str) -> tuple[str, int | None] | None:
        if self.time_format is None:
            return guess_format(value, order)
        known = self.time_format.replace(".%f", "%.f")
        zone = re.search(r"(Z|([+-])(\d\d):?(\d\d)?)$", value)
        if zone and re.search("%[:#]?z$", known):
            offset = 3600 * int(zone[3] or 0) + 60 * int(zone[4] or 0)
            return re.sub("%[:#]?z$", zone[0], known), -offset if zone[2] == "-" else offset
        # A format for the date alone settles the order, and the time of day may follow.
        clock = CLOCK.search(value)
        if clock and not re.search("%[HIklRTXcs+]", known):
            suffix, utc_offset = guess_format("2000" + clock[0], order) or ("", None)
            return known + suffix.removeprefix("%Y"), utc_offset
        return known, None

    def _first_format(self, text: pl.Series, reading: _Reading) -> tuple[str, int | None] | None:
        """A format that does read the first value."""
        guess = self._format_of(text[0], reading.order)
        if guess is None or len(reading.formats) >= MOST_FORMATS:
            return None
        try:
            return guess if _parse(text[:1], guess[0])[1][0] else None
        except pl.exceptions.PolarsError:
            return None

    def _read(
        self,
        reading: _Reading,
        text: pl.Series,
        place: Place,
        parsed: dict[str, tuple[np.ndarray, np.ndarray]],
    ) -> None:
        """Apply the format of the first unread value, until no value is left."""
        wall, left = np.empty(len(text), np.int64), np.arange(len(text))
        offsets: np.ndarray | int | None = None
        rest = text
        while len(left):
            guess = self._first_format(rest, reading)
            if guess is None and (guess := self._first_format(_tidy(rest[:1]), reading)):
                rest = _tidy(rest)
            if guess is None:
                reading.failure = place(left[0]), text[int(left[0])]
                return
            if rest is text and guess[0] not in parsed:  # both orders share a year-first format
                parsed[guess[0]] = _parse(rest, guess[0])
            ticks, valid = parsed[guess[0]] if rest is text else _parse(rest, guess[0])

            reading.formats[guess[0]] = None
            self.zone_places.setdefault(guess[1] is not None, place(left[0]))
            if len(left) == len(text) and valid.all():
                wall, offsets = ticks, guess[1]
                break
            wall[left[valid]] = ticks[valid]
            if guess[1] is not None:
                offsets = (
                    offsets if isinstance(offsets, np.ndarray) else np.zeros(len(text), np.int32)
                )
                offsets[left[valid]] = guess[1]
            left, rest = left[~valid], rest.filter(~valid)
        reading.walls.append(wall)
        reading.offsets.append(offsets)

    def _explain(self, column: str) -> str:
        failures = list(dict.fromkeys(r.failure for r in self.readings if r.failure))
        if self.time_format is not None:
            where, value = failures[0]
            return (
                f"{where}: {value!r} in {column!r} does not match time_format={self.time_format!r}."
            )
        advice = "Mend it, or give time_format, such as '%d/%m/%Y %H:%M'."
        failures = [f for f in failures if guess_format(f[1], ORDERS[0]) is None][:1] or failures
        if len(failures) == 1:
            return f"{failures[0][0]}: {failures[0][1]!r} in {column!r} is not a date. {advice}"
        (first, one), (second, other) = failures
        return (
            f"The dates in {column!r} follow no one order. {first}: {one!r} is no date with the "
            f"month first; {second}: {other!r} is none with the day first. {advice}"
        )

    def finish(self) -> tuple[np.ndarray, np.ndarray | None, str]:
        """Wall-clock microseconds, offsets from UTC in seconds if written, and the formats."""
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
        walls = np.concatenate([np.zeros(0, np.int64), *reading.walls])
        self.readings.clear()
        return walls, offsets, ", ".join(list(reading.formats)[:3])
