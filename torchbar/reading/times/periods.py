"""Keys of a year and a numbered part of it: 2020-W53, 202053, 2020-12, 2020Q4."""

import re

import numpy as np
import polars as pl

from ...checks import InputError
from ..request import Account, Request
from ..values import Place
from .times import Times, as_text
from .widths import SECONDS, parse_width

KEY = r"(?i)^\s*(?P<year>\d{4})[-/_ ]?(?P<mark>w|wk|week|ew|kw|q|m)?[- ]?(?P<number>\d{1,3})\s*$"
KEY_YEAR_LAST = r"(?i)^\s*(w|wk|week|ew|kw|q) ?(\d\d?)[-/_, ]+(\d{4})\s*$"
NAMES = {
    "d": r"doy|yday|julian|day.?of.?(the.?)?year",
    "w": r"week(?!end|day)|wk|woche|seman|semaine|settiman|vecka|mmwr|\b(kw|ew|se|w|yyyyww)\b",
    "q": r"quart|qtr|trimest|\bq\b",
    "mo": r"month|monat|mois|\b(mes|mon?|m|yyyymm|yearmo\w*)\b",
}
WORDS = {"d": "day", "w": "week", "q": "quarter", "mo": "month"}
FIRST_WEEKDAY = {"iso": 0, "mmwr": 6}  # from Monday


def period_named(name: str) -> str | None:
    name = name.lower().replace("_", " ")
    return next((period for period, words in NAMES.items() if re.search(words, name)), None)


def is_key(text: str) -> bool:
    return not text.strip().isdigit() and bool(re.match(KEY, text) or re.match(KEY_YEAR_LAST, text))


def week_pattern(time_format: str | None) -> str | None:
    """For a format of a year and an ISO week alone, which strptime would want a weekday for."""
    codes = sorted(re.findall("%(.)", time_format or ""))
    if time_format is None or codes not in (["G", "V"], ["V", "Y"]):
        return None
    pattern = re.sub("%[GY]", r"(?P<year>\\d{4})", re.escape(time_format))
    return r"^\s*" + pattern.replace("%V", r"(?P<number>\d\d?)") + r"(?P<mark>)\s*$"


def first_week(years: np.ndarray, weeks: str) -> np.ndarray:
    """In days since 1970. Under both numberings, week 1 is the one that holds 4 January."""
    fourth = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64) + 3
    return fourth - (fourth + 3 - FIRST_WEEKDAY[weeks]) % 7


class Periods:
    def __init__(self, request: Request, account: Account, period: str | None = None) -> None:
        self.request, self.account, self.name = request, account, ""
        self.pattern = week_pattern(request.time_format)
        self.period = "w" if self.pattern or request.weeks else period
        self.parts: list[np.ndarray] = []
        self.places: dict[int, str] = {}  # for each key, where it first occurs

    def add(self, column: pl.Series, place: Place) -> None:
        self.name, text = column.name, as_text(column)
        distinct = text.unique(maintain_order=True)
        tidy = distinct.str.normalize("NFKC")
        tidy = tidy if self.pattern else tidy.str.replace(KEY_YEAR_LAST, "${3}-${1}${2}")
        groups = tidy.str.extract_groups(self.pattern or KEY).struct.unnest()
        year, number = (groups[name].cast(pl.Int64, strict=False) for name in ("year", "number"))
        keys = 1000 * year + number
        for key, index in zip(keys, text.arg_unique(), strict=True):
            if key is None:
                raise InputError(
                    f"{place(index)}: {text[index]!r} in {self.name!r} is no year and week or "
                    "month, such as '2020-W05'. Mend it, or check time_format."
                )
            self.places.setdefault(key, f"{place(index)}: {text[index]!r}")
        if mark := groups["mark"].drop_nulls().first():
            self.period = {"q": "q", "m": "mo"}.get(str(mark).lower(), "w")
        self.parts.append(text.replace_strict(distinct, keys).to_numpy())

    def finish(self) -> Times:
        keys, inverse = np.unique(np.concatenate(self.parts), return_inverse=True)
        years, numbers = np.divmod(keys, 1000)
        period = self.period or period_named(self.name) or self._unnamed_period(years, numbers)
        weeks = self._numbering(years, numbers) if period == "w" else None
        days, next_year = (
            _first_days(year, number, period, weeks)
            for year, number in ((years, numbers), (years + 1, np.ones_like(numbers)))
        )
        if (wrong := (numbers < 1) | (days >= next_year)).any():
            advice = (
                f"by {weeks.upper()} numbering. Set weeks to 'iso' or 'mmwr', or for weeks "
                "counted from 0, time_format with %U or %W"
                if weeks
                else "as numbered from 1. Mend it, or give time_format"
            )
            raise InputError(
                f"{self.places[keys[wrong][0]]} in {self.name!r} is no {WORDS[period]} of that "
                f"year {advice}."
            )
        ticks = days.astype("datetime64[D]").astype("datetime64[us]").astype(np.int64)[inverse]
        description = f"{weeks.upper()} weeks" if weeks else f"years and {WORDS[period]}s"
        return Times(ticks, dated=True, description=description, period=period, weeks=weeks)

    def _unnamed_period(self, years: np.ndarray, numbers: np.ndarray) -> str:
        if len(years) > 1 and ((years + 1) % 100 == numbers).all():
            raise InputError(
                f"{next(iter(self.places.values()))} in {self.name!r} looks like a season of two "
                "years. Name a column of dates or weeks in time."
            )
        width = self.request.bin_width
        seconds, kind = (0, None) if width is None else parse_width(width)
        weekly, above_12 = kind in ("d", "w") and seconds % SECONDS["w"] == 0, numbers > 12
        if numbers.max() > 53:
            return "d"
        if weekly and above_12.any():
            return "w"
        # One 13 among months is a slip, but weeks fill the numbers above 12.
        if not weekly and above_12.mean() < 0.2:
            return "mo"
        self.account.warn(
            f"{self.name!r} was read as years and weeks. Set weeks to confirm it, or if these are "
            "months, time_format."
        )
        return "w"

    def _numbering(self, years: np.ndarray, numbers: np.ndarray) -> str:
        """The two give week 53 to different years, so a long table tells which it follows."""
        named = re.search("iso|mmwr", self.name.lower())
        if given := self.request.weeks or ("iso" if self.pattern else named and named[0]):
            return given
        days = {weeks: _first_days(years, numbers, "w", weeks) for weeks in FIRST_WEEKDAY}
        fitting = [w for w in days if (days[w] < first_week(years + 1, w)).all()] or ["iso"]
        if len(fitting) == 1 or (np.diff(days["iso"]) == np.diff(days["mmwr"])).all():
            return fitting[0]
        best = max(fitting, key=lambda weeks: (np.diff(days[weeks]) == 7).sum())
        if (np.diff(days[best]) != 7).any():
            self.account.warn(
                f"The weeks in {self.name!r} were taken as {best.upper()} weeks. The other "
                "numbering has its week 53 in another year; set weeks to 'iso' or 'mmwr'."
            )
        return best


def _first_days(
    years: np.ndarray, numbers: np.ndarray, period: str, weeks: str | None
) -> np.ndarray:
    if weeks:
        return first_week(years, weeks) + 7 * (numbers - 1)
    months = 12 * (years - 1970) + {"mo": 1, "q": 3, "d": 0}[period] * (numbers - 1)
    days = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return days + (numbers - 1) * (period == "d")
