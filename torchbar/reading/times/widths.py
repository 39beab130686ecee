"""Bin widths, as exact amounts."""

import math
import re
from datetime import timedelta
from fractions import Fraction
from typing import Any

import numpy as np

from ...checks import InputError

TERM = r"\s*(\d+/[1-9]\d*|\d*\.?\d+)?\s*([A-Za-zµ]++)\s*"
SECONDS = {"ns": Fraction(1, 10**9), "us": Fraction(1, 10**6), "ms": Fraction(1, 1000)}
SECONDS |= {"s": Fraction(1), "m": Fraction(60), "h": Fraction(3600)}
SECONDS |= {"d": Fraction(86_400), "w": Fraction(604_800)}
MONTHS = {"mo": 1, "q": 3, "y": 12}
SPELLINGS = {"µ": "us", "millisecond": "ms", "sec": "s", "second": "s", "min": "m", "minute": "m"}
SPELLINGS |= {"hr": "h", "hour": "h", "day": "d", "week": "w"}
SPELLINGS |= {"month": "mo", "quarter": "q", "year": "y"}


def as_number(value: Any) -> Fraction | None:
    """The number that was meant: 0.1 is a tenth, and 1 / 30 a thirtieth."""
    try:
        if not isinstance(value, float) or not abs(value) < 1e9:
            return None if re.search(r"[eE][-+]?\d{3}", str(value)) else Fraction(str(value))
        if len(f"{value:.15g}") == len(f"{value:.13g}"):
            return Fraction(f"{value:.15g}")
        simpler = (Fraction(value).limit_denominator(10**power) for power in range(1, 340))
        return next(each for each in simpler if abs(each - value) <= 2 * math.ulp(value))
    except (ValueError, ZeroDivisionError):
        return None


def as_amount(value: Any) -> Fraction | None:
    """As `as_number`, unless it is a month and a year, such as 03/2020."""
    return None if re.fullmatch(r"\d\d?/\d{4}|\d{4}/\d\d?", str(value)) else as_number(value)


def _duration_terms(text: str) -> list[tuple[Fraction, str]]:
    """ "1h30min" as [(1, "h"), (30, "m")]. Empty if it is no duration."""
    terms = []
    for number, word in re.findall(TERM, text) if re.fullmatch(f"(?:{TERM})+", text) else ():
        word = word if word in ("M", "MS") else word.lower()  # pandas means months by these
        terms.append((Fraction(number or 1), SPELLINGS.get(word.removesuffix("s"), word)))
    return terms


def parse_width(width: Any) -> tuple[Fraction, str | None]:
    """An amount and its kind: "s" elapsed, "d" or "w" of the calendar in seconds, or "mo"."""
    amount, kind = as_number(width), None
    if isinstance(width, timedelta | np.timedelta64):
        amount = Fraction(int(np.timedelta64(width, "ns").astype(np.int64)), 10**9)
        kind = "s" if amount % 86_400 else "d"
    elif amount is None and (terms := _duration_terms(str(width))):
        if all(unit in MONTHS and number % 1 == 0 for number, unit in terms):
            amount, kind = Fraction(sum(number * MONTHS[unit] for number, unit in terms)), "mo"
        elif all(unit in SECONDS for _, unit in terms):
            amount = Fraction(sum(number * SECONDS[unit] for number, unit in terms))
            kind = terms[-1][1] if terms[-1][1] in ("d", "w") and amount % 86_400 == 0 else "s"
    if amount is None or amount <= 0:
        raise InputError(
            "bin_width must be a number above 0, in the unit of the time column, a fraction "
            "like '1/30', or a duration "
            f"such as '5ms', '15min', '1h', '7d', '1w' or '1mo'; got {width!r}."
        )
    return amount, kind
