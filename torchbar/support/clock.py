"""The grid of time bins: which bin a time falls in, and when a bin starts."""

import calendar
import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

EPOCH = datetime(1970, 1, 1)
MICROSECOND = timedelta(microseconds=1)
DAY = 86_400 * 10**6
YEAR = 365.2425 * DAY


def to_ticks(moment: datetime) -> int:
    return (moment - (EPOCH.replace(tzinfo=UTC) if moment.tzinfo else EPOCH)) // MICROSECOND


def to_zone(zone: str | int) -> tzinfo:
    return ZoneInfo(zone) if isinstance(zone, str) else timezone(timedelta(seconds=zone))


@dataclass(frozen=True)
class Clock:
    """Half-open bins, counted from `origin`. All arithmetic is exact.

    Attributes:
        origin: The start of bin 0: a number, or if `dated`, microseconds since 1970.
        width: In the same unit, or in calendar months if `monthly`.
        zone: If set, ticks are UTC and this zone (a name, or seconds east) shows them.
            If not, they are wall-clock time, in which every day has 24 hours.
    """

    origin: Fraction
    width: Fraction
    dated: bool = False
    monthly: bool = False
    zone: str | int | None = None

    @property
    def daily(self) -> bool:
        return self.dated and not self.monthly and self.width == DAY

    @property
    def year(self) -> float | None:
        """In bins, if they are dated."""
        return (12 if self.monthly else YEAR) / float(self.width) if self.dated else None

    def edge(self, index: int) -> Fraction:
        """The start of a bin."""
        if not self.monthly:
            return self.origin + index * self.width
        first = EPOCH + int(self.origin) * MICROSECOND
        year, month = divmod(first.year * 12 + first.month - 1 + index * int(self.width), 12)
        if not 1 <= year <= 9999:
            return Fraction(to_ticks(datetime.max if year > 1 else datetime.min))
        day = min(first.day, calendar.monthrange(year, month + 1)[1])
        return Fraction(to_ticks(first.replace(year, month + 1, day)))

    def bin_of(self, time: Fraction) -> int:
        if not self.monthly:
            return math.floor((time - self.origin) / self.width)
        index = math.floor((time - self.origin) / (self.width * DAY * 30.436875)) + 1
        while self.edge(index) > time:
            index -= 1
        return index

    def bins_of(self, ticks: np.ndarray, tick: Fraction) -> np.ndarray:
        """The bin of each time in `ticks * tick`."""
        if not len(ticks):
            return ticks
        low, high = int(ticks.min()), int(ticks.max())
        first = self.bin_of(low * tick)
        if self.monthly:
            indices = range(first + 1, self.bin_of(high * tick) + 1)
            edges = np.array([math.ceil(self.edge(index) / tick) for index in indices], np.int64)
            return first + np.searchsorted(edges, ticks, side="right")

        width, lead = self.width / tick, low - self.edge(first) / tick
        scale = math.lcm(width.denominator, lead.denominator)
        fits = (high - low + lead + width) * scale < 2**63
        bins = (ticks if fits else ticks.astype(object)) - low
        if scale > 1:
            bins *= scale
        bins += int(lead * scale)
        bins //= int(width * scale)
        bins += first
        return bins.astype(np.int64, copy=False)

    def positions(self, ticks: np.ndarray, tick: Fraction) -> np.ndarray:
        """As `bins_of`, with the share of its bin that has passed at each time."""
        times = ticks * float(tick)
        if not self.monthly:
            return ((times - float(self.origin)) / float(self.width)).round(9)
        first, last = (self.bin_of(Fraction(each)) for each in (times.min(), times.max()))
        bins = range(first, last + 2)
        return np.interp(times, [float(self.edge(each)) for each in bins], bins)

    def starts(self, bins: np.ndarray) -> np.ndarray:
        """When bins start: numbers, or wall-clock `datetime64` values."""
        if not self.dated:
            scale = math.lcm(self.origin.denominator, self.width.denominator)
            scaled = int(self.origin * scale) + bins.astype(object) * int(self.width * scale)
            return scaled.astype(np.int64) if scale == 1 else (scaled / scale).astype(float)
        if self.monthly:
            distinct, inverse = np.unique(bins, return_inverse=True)
            ticks = np.array([int(self.edge(int(b))) for b in distinct], np.int64)[inverse]
        else:
            ticks = int(self.origin) + bins * int(self.width)
        return (ticks + self._offsets(ticks)).astype("datetime64[us]")

    def _offsets(self, ticks: np.ndarray) -> np.ndarray | int:
        """From UTC to the wall clock. Loader workers call this, so it must not use polars."""
        if not isinstance(self.zone, str):
            return (self.zone or 0) * 10**6

        def at(moments: np.ndarray) -> np.ndarray:
            offsets = (self._local(tick).utcoffset() or timedelta() for tick in moments.tolist())
            return np.array([offset // MICROSECOND for offset in offsets], np.int64)

        days, index = np.unique(ticks // DAY, return_inverse=True)
        offsets = at(days * DAY)[index]
        changing = offsets != at((days + 1) * DAY)[index]
        offsets[changing] = at(ticks[changing])
        return offsets

    def _local(self, tick: int) -> datetime:
        return (EPOCH.replace(tzinfo=UTC) + tick * MICROSECOND).astimezone(to_zone(self.zone or 0))

    def labels(self, bins: np.ndarray) -> list[str]:
        """The starts as text, no finer than the grid needs."""
        starts = self.starts(bins)
        if not self.dated:
            return [str(start) for start in starts.tolist()]
        if self.zone is not None:
            return [self._local(int(self.edge(b))).isoformat() for b in bins.tolist()]
        grain = math.gcd(int(self.origin), DAY if self.monthly else int(self.width))
        unit: Any = "D" if grain % DAY == 0 else "s" if grain % 10**6 == 0 else "us"
        return np.datetime_as_string(starts, unit).tolist()

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"origin": str(self.origin), "width": str(self.width)}

    @classmethod
    def from_json(cls, facts: dict[str, Any]) -> "Clock":
        facts = dict(facts)
        return cls(Fraction(facts.pop("origin")), Fraction(facts.pop("width")), **facts)
