"""What a cell of text looks like: a number, a date, a blank or a name."""

import re
import unicodedata

NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
DATE = re.compile(
    r"\d+[-/.]\w+[-/.]\d+|\d{4}-\d\d\b|\d:\d\d|\d [A-Za-z]{3,}\.? \d{4}|\d, \d{4}|\d{4}-?[WQ]\d"
)
TOTALS = ("total", "totals", "grand total", "sum")
MISSING = ("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "?", ".")
MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
WITHHELD = (
    r"^(\*+|\[?[xcs]\]?|\(x\)|\.{1,3}|-{1,3}|[?:\u2013\u2014]|n\.?[rd]\.?|suppr.*|withheld|masked"
    r"|redacted|censored|unknown|missing|not (available|reported))$"
)


def normal(name: str) -> str:
    """A column name with its case and spacing evened out."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("#\ufeff ").split())


def plain_mark(mark: str) -> str:
    return unicodedata.normalize("NFKC", mark).strip().lower().removesuffix(".0")


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or DATE.search(cell)) or cell.lower() in ("true", "false")
