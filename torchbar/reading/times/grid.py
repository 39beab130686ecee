"""Lays the grid of bins over a time column: widths, units, time zones, start and end."""

import re
from dataclasses import replace
from datetime import datetime, timedelta
from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import polars as pl

from ...checks import InputError
from ...support.clock import DAY, EPOCH, MICROSECOND, Clock, to_ticks, to_zone
from ..request import Account, Request
from . import frames
from .dates import Dates
from .numbers import EXCEL_RANGE, UNIX_RANGE
from .periods import FIRST_WEEKDAY, Periods, is_key
from .times import Notation, Times, from_moments
from .widths import SECONDS, as_amount, as_number, parse_width

EXCEL_EPOCH = 25_569  # days before 1970


class Grid:
    """Times placed on a clock.

    Attributes:
        ticks: The times, as multiples of `tick` on the clock's own scale.
        stop: The number of bins up to `end`, if that was given.
    """

    def __init__(self, times: Times, width: Any, request: Request, account: Account) -> None:
        self.request, self.account = request, account
        amount, kind = parse_width(width)
        if times.period and kind is None and amount % 1 == 0:
            amount, kind = parse_width(width := f"{amount}{times.period}")
        self.period, self.weeks = times.period, times.weeks or request.weeks
        self.scale: tuple[Fraction, int] | None = None  # from the column's numbers to dates
        self.zone: str | int | None = _check_zone(request.time_zone) or times.zone
        if not times.dated:
            times, amount, kind = self._give_unit(times, amount, kind)
        elif kind is None:
            raise InputError(
                f"The times in {account.source} are dates, so bin_width needs a unit, such as "
                f"'{amount}d' or '{amount}h'."
            )
        self.dated, self.absolute = times.dated, False
        self.ticks, self.tick = times.ticks, times.tick
        if times.dated:
            self._settle_zone(times, elapsed=kind == "s")
            amount *= 1 if kind == "mo" else 10**6
            if amount % 1:
                raise InputError(
                    f"Dates are kept to the microsecond; bin_width={width!r} is finer."
                )

        zone = self.zone if self.absolute else None
        self.clock = Clock(Fraction(0), amount, self.dated, kind == "mo", zone)
        origin = Fraction(0) if request.start is None else self.moment(request.start, "start")
        if not self.dated and (nudge := frames.nudge(times, origin, amount)):
            self.ticks = self.ticks + nudge
        self.times = replace(times, ticks=self.ticks)
        origin = self._first_edge(kind) if request.start is None else origin
        self.clock = replace(self.clock, origin=origin)
        if self.dated and not self.period and not request.timing:
            origin = self._settle_weeks(kind)
        self.end = None if request.end is None else self.moment(request.end, "end")
        if self.end is not None and self.end <= origin:
            first = self.clock.labels(np.zeros(1, np.int64))[0]
            raise InputError(f"end ({request.end}) must come after the start ({first}).")
        self.stop = None if self.end is None else self.bins_up_to(self.end)
        whole = request.timing or "dated_by" in account.facts
        if self.stop is not None and self.clock.edge(self.stop) != self.end and not whole:
            account.warn("end falls inside the last bin, which is therefore shorter than the rest.")
        account.facts |= {"times": times.description, "bin_width": str(width)}
        if self.zone is not None and self.dated:
            account.facts["time_zone"] = str(to_zone(self.zone))

    def doubts(self) -> list[str]:
        """Whether the times are fine enough for these bins."""
        clock, label = self.clock, self.account.facts["bin_width"]
        return [] if clock.monthly else frames.doubts(self.times, clock.origin, clock.width, label)

    def bins_up_to(self, moment: Fraction) -> int:
        """The number of bins that start before a moment."""
        last = self.clock.bin_of(moment)
        return last + (self.clock.edge(last) < moment)

    def _give_unit(
        self, times: Times, amount: Fraction, kind: str | None
    ) -> tuple[Times, Fraction, str | None]:
        """Numbers stay numbers, unless a duration or a date asks what they stand for."""
        bounds = self.request.start, self.request.end
        wants_dates = any(bound is not None and as_amount(bound) is None for bound in bounds)
        if kind is None and not wants_dates and self.request.time_unit is None:
            return times, amount, kind
        low, high = (int(tick) * times.tick for tick in (times.ticks.min(), times.ticks.max()))
        unit = times.unit or self._guess_unit(low, high, amount, kind)

        seconds = SECONDS["d" if unit == "excel" else unit]
        if kind is None:
            amount, kind = amount * seconds, "s"
        unix = low * seconds >= UNIX_RANGE[0] and amount * 10**6 % 1 == 0
        if unit != "excel" and not unix and not wants_dates and kind != "mo":
            times = replace(times, description=f"{times.description}, in {unit}")
            return times, amount / seconds, None

        self.scale = seconds * 10**6, -EXCEL_EPOCH * DAY if unit == "excel" else 0
        if max(-low, high) * seconds > 2e11:
            raise InputError(
                f"{self.account.source}: {float(high):g} is no date with time_unit={unit!r}."
            )
        if unit == "excel":  # fractions of a day are rounded, so take the nearest second
            ticks = np.rint(times.ticks * float(times.tick * seconds)).astype(np.int64) * 10**6
            return Times(ticks + self.scale[1], dated=True, description="Excel dates"), amount, kind
        ticks = Clock(Fraction(0), 1 / self.scale[0]).bins_of(times.ticks, times.tick)
        offsets = np.broadcast_to(np.int32(0), ticks.shape)
        times = Times(ticks, dated=True, description=f"Unix time in {unit}", offsets=offsets)
        return times, amount, kind

    def _guess_unit(self, low: Fraction, high: Fraction, amount: Fraction, kind: str | None) -> str:
        long_bins = kind in ("d", "w", "mo")
        for unit in ("s", "ms", "us", "ns"):
            if UNIX_RANGE[0] <= low * SECONDS[unit] and high * SECONDS[unit] <= UNIX_RANGE[1]:
                return unit
        like_excel = EXCEL_RANGE[0] <= low and high <= EXCEL_RANGE[1]
        if like_excel and (long_bins or (kind == "s" and amount >= 3600 and high - low < amount)):
            return "excel"
        if kind == "s" and not (like_excel and amount >= 60) and high < UNIX_RANGE[0]:
            self.account.warn(
                "The times have no unit and were read as seconds. Set time_unit to be sure."
            )
            return "s"
        raise InputError(
            f"The times in {self.account.source} are numbers from {float(low):g} to "
            f"{float(high):g}, in no known unit. Set time_unit ('s', 'ms', 'us', 'ns', 'm', 'h', "
            "'d' or 'excel'), or give bin_width, start and end as numbers in the column's own "
            "unit."
        )

    def _settle_zone(self, times: Times, elapsed: bool) -> None:
        """Days and months follow the wall clock; shorter bins follow elapsed time if known."""
        if times.offsets is not None:
            utc = times.ticks - times.offsets.astype(np.int64) * 10**6
            if isinstance(self.zone, str) and not elapsed:
                moments = pl.Series(utc).cast(pl.Datetime("us", "UTC"))
                self.ticks = from_moments(moments.dt.convert_time_zone(self.zone)).ticks
            if self.zone is None:
                self.zone = int(times.offsets[utc.argmin()])
            if elapsed:
                self.ticks, self.absolute = utc, True
        elif isinstance(self.zone, str) and elapsed:
            walls = pl.Series(times.ticks).cast(pl.Datetime("us"))
            early, late = (
                walls.dt.replace_time_zone(self.zone, ambiguous=choice, non_existent="null")
                for choice in ("earliest", "latest")
            )
            if early.has_nulls():
                raise InputError(
                    f"{self.account.source} has the time {walls.filter(early.is_null())[0]}, "
                    f"which the clocks skipped in {self.zone}. Check time_zone, or leave it out "
                    "to bin as written."
                )
            if repeated := (early != late).sum():
                self.account.warn(
                    f"{repeated} time(s) fall in an hour that the clocks repeated; the first was "
                    "taken."
                )
            self.ticks, self.absolute = early.to_physical().to_numpy(), True

    def _first_edge(self, kind: str | None) -> Fraction:
        first = int(self.ticks.min()) * self.tick
        anchor = Fraction(0)
        if self.dated:
            wall = replace(self.clock, origin=first, monthly=False).starts(np.zeros(1, np.int64))[0]
            day = wall.astype("datetime64[D]").item()
            if kind == "w" or (self.weeks and self.clock.width % (7 * DAY) == 0):
                day -= timedelta(days=(day.weekday() - FIRST_WEEKDAY[self.weeks or "iso"]) % 7)
            elif kind == "mo":
                months = int(self.clock.width) if 12 % self.clock.width == 0 else 12
                day = day.replace(month=(day.month - 1) // months * months + 1, day=1)
            anchor = self._from_datetime(datetime(day.year, day.month, day.day))
        anchored = replace(self.clock, origin=anchor)
        return anchored.edge(anchored.bin_of(first))

    def _settle_weeks(self, kind: str | None) -> Fraction:
        """Weekly rows keep their dates, which may be their weeks' last days. Returns the origin."""
        clock, first, weekly = self.clock, int(self.ticks.min()), self.clock.width == 7 * DAY
        days = np.ptp(self.ticks) > 0 and not (
            first % DAY or ((self.ticks - first) % (7 * DAY)).any()
        )
        days &= self.request.count is not None or self.request.node is None  # a table, not a log
        if weekly and days and self.request.start is None:
            clock = self.clock = replace(clock, origin=Fraction(first))
        weekday, begins = (clock.origin // DAY + 3) % 7, FIRST_WEEKDAY[self.weeks or "iso"]
        named = re.search(r"(?<![a-z])(week)?end", str(self.request.time).lower())
        # With no word on the weeks, a Saturday ends one, and so does a Sunday under '1w'.
        last = {(begins - 1) % 7} if self.weeks else {5, 6 if kind == "w" else 5}
        if (
            weekly
            and days
            and (first - clock.origin) % (7 * DAY) == 0
            and (weekday in last or named)
        ):
            self.account.facts["dated_by"] = "last day"
        elif self.weeks and (clock.monthly or clock.width % (7 * DAY) or weekday != begins):
            self.account.warn(
                f"weeks={self.weeks!r} had no effect: these bins are not such weeks. Set bin_width "
                "to '1w' and leave start out, or leave weeks out."
            )
        return clock.origin

    def moment(self, value: Any, option: str) -> Fraction:
        """A start, an end or the like, on the clock's own scale."""
        number = as_amount(value) if self.dated else as_number(value)
        if not self.dated:
            if number is None:
                raise InputError(f"{option} must be a number, as the times are; got {value!r}.")
            return number
        if number is not None and self.scale is not None:
            moment = EPOCH + round(number * self.scale[0] + self.scale[1]) * MICROSECOND
            return self._from_datetime(moment.replace(tzinfo=None if self.scale[1] else to_zone(0)))

        notations: list[Notation] = [Dates(None), Dates(self.request.time_format)]
        if self.period in ("w", "q") and (is_key(str(value)) or len(str(value)) == 6):
            keys = replace(self.request, time_format=None, weeks=self.weeks)
            notations = [Periods(keys, self.account, self.period)]
        for notation in notations:
            try:
                notation.add(pl.Series(option, [str(value)]), lambda _: option)
                found = notation.finish()
            except InputError:
                continue
            zone = None if found.offsets is None else to_zone(int(found.offsets[0]))
            wall = EPOCH + int(found.ticks[0]) * MICROSECOND
            return self._from_datetime(wall.replace(tzinfo=zone))
        raise InputError(
            f"{option} must be a date like '2020-01-31' or '2020-01-31 18:00'; got {value!r}."
        )

    def _from_datetime(self, moment: datetime) -> Fraction:
        zone = None if self.zone is None else to_zone(self.zone)
        if self.absolute:
            return Fraction(to_ticks(moment if moment.tzinfo else moment.replace(tzinfo=zone)))
        if moment.tzinfo and isinstance(self.zone, str):
            moment = moment.astimezone(zone)
        return Fraction(to_ticks(moment.replace(tzinfo=None)))


def _check_zone(name: str | None) -> str | None:
    try:
        return name and ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"time_zone={name!r} is unknown. Use a name like 'America/Chicago'."
        ) from None
