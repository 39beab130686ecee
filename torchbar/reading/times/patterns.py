"""strptime formats: guessing one from a value, and applying one to a column."""

import re
from datetime import datetime

import numpy as np
import polars as pl

from ...support.clock import DAY, to_ticks

ORDERS = ("month first", "day first")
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
    r"\d{4}-W\d\d-\d": "%G-W%V-%u",
    r"\d{8}T\d{6}": "%Y%m%dT%H%M%S",
}
LEAP_YEAR = "2000 "  # stands in for a year that is not written
# polars is fast, and reads these as Python does. Only polars knows the others.
SHARED, POLARS_ONLY = set("YymdHMSIpbBaAz"), r"%[-_:#.\dFTRDCrsekhlP+]"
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
    if clock and re.fullmatch(r"\d{6}", text):  # a day, but its year may come first or last
        return None
    for pattern, known in COMPACT.items():
        if re.fullmatch(pattern, text):
            return known + suffix, offset

    tokens = re.findall(r"\d+|[A-Za-z]+|[^\dA-Za-z%]+", text)
    numbers = [i for i, token in enumerate(tokens) if token.isdigit()]
    words = [i for i, token in enumerate(tokens) if token.isascii() and token.isalpha()]
    months = [i for i in words if tokens[i][:3].lower() not in WEEKDAYS]
    if not numbers or len(months) > 1 or len(numbers) + len(months) not in (2, 3):
        return None
    if clock and months and len(numbers) == 1 and len(tokens[numbers[0]]) <= 2:  # syslog
        dated = guess_format(f"{text} 2000", order)
        return dated and (dated[0].removesuffix(" %Y") + suffix, offset)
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


def tidy(text: pl.Series) -> pl.Series:
    text = text.str.strip_chars().str.replace_all(r"\s+", " ")
    text = text.str.replace(r"(?i)(\d)(st|nd|rd|th)\b", "${1}").str.replace(r"(?i)\bsept\b", "Sep")
    text = text.str.replace(r"(?i)([ap])\. ?m\.", "${1}m").str.replace(r"(:\d\d),(\d)", "${1}.${2}")
    text = text.str.replace(r"^(.+) (\d\d?:\d\d.*) (\d{4})$", "${1} ${3} ${2}")  # ctime
    text = text.str.replace(r"^(\d{4}-\d\d-\d\d)/[-\d]{10}$", "${1}")  # a week, from pandas
    text = text.str.replace(r"(/\d{4}):(\d\d:)", "${1} ${2}")  # web servers
    return text.str.replace(r"(?i)( \d\d?)( ?[ap]m)$", "${1}:00${2}")


def has_year(time_format: str) -> bool:
    return bool(re.search("%[YyGCFDcxs+]", time_format))


def for_polars(time_format: str, value: str) -> tuple[str, int | None] | None:
    """As `guess_format`, from the user's format. None if polars would give it another meaning."""
    known = re.sub(r"%S[.,]%f", "%S%.f", time_format)
    codes = set(re.findall("%(.)", known))
    whole = has_year(known) and codes & set("mbB") and ("M" in codes) == bool(codes & set("HI"))
    if not (re.search(POLARS_ONLY, time_format) or (whole and codes <= SHARED | {"."})):
        return None
    zone = re.search(r"(Z|([+-])(\d\d):?(\d\d)?)$", value)
    if zone and re.search("%[:#]?z$", known):
        offset = 3600 * int(zone[3] or 0) + 60 * int(zone[4] or 0)
        return re.sub("%[:#]?z$", zone[0], known), -offset if zone[2] == "-" else offset
    # A format for the date alone settles the order, and the time of day may follow.
    clock = CLOCK.search(value)
    if clock and not re.search("%[HIklRTXcs+]", known):
        suffix, utc_offset = guess_format("2000" + clock[0], ORDERS[0]) or ("", None)
        return known + suffix.removeprefix("%Y"), utc_offset
    return None if "z" in codes else (known, None)


def strptime(value: str, time_format: str) -> tuple[int, int | None] | None:
    """Python's own reading: wall-clock microseconds, and the offset from UTC in seconds."""
    value = value.strip()
    if re.search("%[UW]", time_format) and not re.search("%[aAuwdj]", time_format):
        # Without a weekday, Python would ignore the week.
        value, time_format = f"{value} {int('%W' in time_format)}", f"{time_format} %w"
    if not has_year(time_format):
        value, time_format = LEAP_YEAR + value, f"%Y {time_format}"
    try:
        moment = datetime.strptime(value, time_format)
    except (ValueError, re.error):
        return None
    offset = moment.utcoffset()
    seconds = None if offset is None else int(offset.total_seconds())
    return to_ticks(moment.replace(tzinfo=None)), seconds


def parse(text: pl.Series, time_format: str) -> tuple[np.ndarray, np.ndarray]:
    """Microseconds, and which of them are valid."""
    if not has_year(time_format):
        text, time_format = LEAP_YEAR + text, f"%Y {time_format}"
    read = pl.first().str.to_datetime(time_format, time_unit="us", strict=False, cache=False)
    if "%y" in time_format:  # Python starts the century at 1969
        read = pl.when(read.dt.year() == 2069).then(read.dt.offset_by("-100y")).otherwise(read)
    # The streaming engine shares one column among the cores.
    moments = text.to_frame().lazy().select(read).collect(engine="streaming").to_series()
    ticks = moments.to_physical().fill_null(YEAR_100).to_numpy()
    return ticks, ticks > YEAR_100  # %Y would take "20" for the year 20
