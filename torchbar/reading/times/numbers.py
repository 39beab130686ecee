"""Times written as numbers or as durations, and whole numbers that spell a date."""

import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import polars as pl

from ...checks import InputError
from ..request import Account, Request
from ..values import Numbers, Place
from .dates import Dates
from .periods import Periods, period_named
from .times import Notation, Times
from .widths import SECONDS, as_number, parse_width

ELAPSED = r"^(\d+):(\d\d):(\d\d(?:\.\d+)?)$"
UNIX_RANGE = (3 * 10**8, 5 * 10**9)  # 1979 to 2128
EXCEL_RANGE = (18_000, 60_000)  # 1949 to 2064


class Durations:
    def __init__(self) -> None:
        self.numbers = Numbers(None, "Write every time as hours:minutes:seconds.")

    def add(self, column: pl.Series, place: Place) -> None:
        if column.dtype != pl.String:
            seconds = column.cast(pl.Duration("ns")).to_physical() / 1e9
        else:
            groups = column.str.strip_chars().str.extract_groups(ELAPSED)
            parts = groups.struct.unnest().cast(pl.Float64)
            seconds = parts["1"] * 3600 + parts["2"] * 60 + parts["3"]
            seconds = seconds.cast(pl.String).fill_null(column).alias(column.name)
        self.numbers.add(seconds, place)

    def finish(self) -> Times:
        return Times(*self.numbers.finish(), description="durations", unit="s")


class Numeric:
    def __init__(self, request: Request, account: Account, wide: bool) -> None:
        self.request, self.account, self.wide = request, account, wide
        self.numbers = Numbers(request.decimal, "Mend it, or give time_format if these are dates.")
        # Semicolons come from spreadsheets in places that write 1234 as 1.234.
        self.numbers.points_may_group = account.facts.get("delimiter") == ";"
        self.name, self.single = "", False

    def add(self, column: pl.Series, place: Place) -> None:
        self.name, self.single = column.name, self.single or column.dtype == pl.Float32
        self.numbers.add(column, place)

    def finish(self) -> Times:
        times = Times(*self.numbers.finish(), unit=self.request.time_unit, single=self.single)
        if self.request.sampling_rate is not None:
            rate = as_number(self.request.sampling_rate) or Fraction(1)
            description = f"samples at {float(rate):g} Hz"
            return replace(times, tick=times.tick / rate, description=description, unit="s")
        self._doubt_name(times)
        return times if times.unit else self._as_keys(times) or times

    def _doubt_name(self, times: Times) -> None:
        """A week or a month without its year lays the years on top of each other."""
        if period_named(self.name) not in ("w", "mo") or times.ticks.max() * times.tick > 53:
            return
        columns = [name.lower() for name in self.account.facts.get("columns", ())]
        jumps = np.diff(times.ticks[: 1000 * self.wide])
        wraps = (jumps < 0).any() and (jumps > 0).any() and self.request.trial is None
        years = [name for name in columns if name.endswith("year")]
        used = [name.lower() for name in self.request.named_columns]
        if wraps or set(years) - set(used):
            self.account.warn(
                f"{self.name!r} was read without a year, so different years fall together. Give "
                "time as the columns of the year and of this."
            )

    def _as_keys(self, times: Times) -> Times | None:
        """202301 and 20230131 are dates if the width, the name or the values say so."""
        low, high = (int(tick) * times.tick for tick in (times.ticks.min(), times.ticks.max()))
        width = self.request.bin_width
        seconds, kind = (0, None) if width is None else parse_width(width)
        dated_name = bool(re.search("date|datum|fecha|day", self.name.lower()))
        if kind is None and dated_name and EXCEL_RANGE[0] <= low <= high <= EXCEL_RANGE[1]:
            self.account.warn(
                f"The times in {self.name!r} were kept as numbers. If they are a spreadsheet's "
                "dates, set time_unit='excel'."
            )
        digits = len(str(int(low)))
        years = (bound / Fraction(10) ** (digits - 4) for bound in (low, high))
        if digits not in (4, 6, 8, 14) or not all(1800 <= year < 2200 for year in years):
            return None
        if (times.ticks % times.tick.denominator).any():
            return None
        keys, inverse = np.unique(times.ticks // times.tick.denominator, return_inverse=True)
        calendar = kind in ("d", "w", "mo")
        # Plain numbers would not avoid the endings that no week, month or day has.
        in_range = ((keys % 100 >= 1) & (keys % 100 <= (53 if digits == 6 else 31))).all()
        if digits == 6:
            turns = np.isin(keys[:-1] % 100, (12, 52, 53)) & (np.diff(keys // 100) == 1)
            named = self.request.weeks or period_named(self.name)
            if kind == "d" and seconds < SECONDS["w"] and not named:
                raise InputError(
                    f"{keys[0]} in {self.name!r} could be a day, a week or a month. Set "
                    "time_format, such as '%y%m%d', or a wider bin_width."
                )
            crossing = in_range and np.ptp(keys // 100) > 0
            rare = ((keys % 100).max() / 100) ** len(keys) < 0.001 and len(keys) > 2
            turning = (turns & (keys[1:] % 100 == 1)).any()
            likely = (in_range and named) or (crossing and (rare or turning))
            if crossing and not (likely or kind):
                self.account.warn(
                    f"The times in {self.name!r} were kept as numbers. If they are years with "
                    "weeks or months, set bin_width to '1w' or '1mo'."
                )
        elif digits == 8:
            in_range &= ((keys // 100 % 100 >= 1) & (keys // 100 % 100 <= 12)).all()
            many_months = np.ptp(keys // 100) > 0 and len(keys) > 9
            likely = in_range and (self.wide or dated_name or many_months)
        else:
            likely = digits == 14 and (self.wide or kind is not None)
        if not (calendar or (likely and (kind is None or digits > 6))):
            return None

        notation: Notation = Periods(self.request, self.account) if digits == 6 else Dates(None)
        notation.add(pl.Series(self.name, keys).cast(pl.String), lambda _: self.account.source)
        dates = notation.finish()
        period = "d" if digits == 8 else dates.period
        return replace(dates, ticks=dates.ticks[inverse], period=period)
