"""Counts as agencies publish them: withheld, censored, corrected, or as running totals."""

import numpy as np
import polars as pl

from ..checks import InputError
from ..events import Events
from .request import Account, Request
from .values import Place, is_blank, refuse
from .words import NUMBER, WITHHELD

BELOW = r"^(?:<=?|\u2264|less than|fewer than) ?[1-9]\d*$"
AT_LEAST = r"^(?:>=?|\u2265) ?([1-9]\d*)$|^(0|[1-9]\d{0,2})(?:\+| ?(?:-|\u2013|to) ?\d+)$"
CENSORED = f"{BELOW}|{AT_LEAST}"


def plain_marks(column: pl.Series) -> pl.Series:
    text = column.cast(pl.String).str.normalize("NFKC").str.strip_chars()
    return text.str.to_lowercase().str.strip_suffix(".0")


def is_marked(column: pl.Series, request: Request) -> pl.Series:
    text = plain_marks(column)
    return text.str.contains(f"{WITHHELD}|{CENSORED}") | text.is_in(list(request.meanings))


class Counts:
    """Reads columns as whole counts in floats, with NaN where none is given."""

    def __init__(self, request: Request, account: Account, advice: str = "") -> None:
        self.request, self.account, self.advice = request, account, advice
        self.meanings = request.meanings

    def read_all(self, frame: pl.DataFrame, names: list[str], place: Place) -> np.ndarray:
        """All columns at once. Only those with something unusual get a closer look."""
        plain = np.array([t.is_numeric() or t in (pl.String, pl.Boolean) for t in frame.dtypes])
        counts = np.full(frame.shape, np.nan)
        if plain.any():
            counts[:, plain] = frame[:, plain.tolist()].cast(pl.Float64, strict=False).to_numpy()
        usual = ((counts >= 0) & (counts == counts.round()) & np.isfinite(counts)).all(0)
        usual &= not any(map(NUMBER.fullmatch, self.meanings))  # such as 999
        self.account.counts_read += int(usual.sum()) * len(frame)
        for j in np.flatnonzero(~usual).tolist():
            counts[:, j] = self.read(frame.to_series(j).alias(names[j]), place)
        return counts

    def read(self, column: pl.Series, place: Place) -> np.ndarray:
        if not len(column):
            return np.zeros(0)
        if column.dtype.is_temporal() or column.dtype.is_nested():
            kind = "times" if column.dtype.is_temporal() else "lists"
            raise InputError(f"{place(0)}: {column.name!r} holds {kind}, not counts. {self.advice}")
        counts, excused = self.numbers(column)
        wrong = ~(np.isfinite(counts) & (counts == counts.round())) & ~excused
        complaint = "is not a count: a whole number, 0 or more."
        advice = f"If it is a mark, say what it means in marks. {self.advice}".strip()
        refuse(column, pl.Series(wrong), place, f"{complaint} {advice}")
        if negative := int((counts < 0).sum()):
            advice = "If it corrects an earlier count, set corrections=True to take it as no event."
            if not self.request.corrections:
                refuse(column, pl.Series(counts < 0), place, f"{complaint} {advice}")
            facts = self.account.facts
            facts["negative_counts"] = facts.get("negative_counts", 0) + negative
        return counts.clip(0)

    def numbers(self, column: pl.Series) -> tuple[np.ndarray, np.ndarray]:
        """The values, NaN where there is none, and which of the cells need have none."""
        if column.dtype in (pl.Categorical, pl.Enum, pl.Null):
            column = column.cast(pl.String)
        numbers, blank = column.cast(pl.Float64, strict=False), is_blank(column)
        unread = numbers.null_count() > column.null_count() or (numbers % 1 > 0).any()
        marked = np.zeros(len(column), bool)
        if self.meanings or (column.dtype == pl.String and unread):
            numbers, marked = self._from_text(column, blank)
        self.account.counts_read += len(column)
        self.account.blanks += int((blank & ~marked).sum())
        return numbers.to_numpy(), blank | marked

    def _from_text(self, column: pl.Series, blank: np.ndarray) -> tuple[pl.Series, np.ndarray]:
        text = plain_marks(column).str.replace("\u2212", "-").fill_null("")
        text = text.set(~is_marked(column, self.request).fill_null(False) & pl.Series(blank), "")
        given = text.is_in(list(self.meanings))
        meanings = {mark: "" if n is None else str(n) for mark, n in self.meanings.items()}
        text = text.replace({"true": "1", "false": "0", "<1": "0"} | meanings)
        withheld, censored = text.str.contains(WITHHELD), text.str.contains(CENSORED)
        self.account.withheld.update(column.filter(withheld))
        self.account.censored.update(column.filter(censored))
        text = text.str.replace(BELOW, "1").str.replace(AT_LEAST, "${1}${2}")
        text = text.str.replace(r"[.,]0{1,2}$|^(0)[.,]0+$", "${1}")
        grouped = text.str.contains(r"^-?[1-9]\d{0,2}([,.' \u00a0\u202f]\d{3})+$")
        grouped &= column.dtype == pl.String
        text = text.str.replace_all(r"[^\d-]", "").zip_with(grouped, text)
        return text.cast(pl.Float64, strict=False), (given | withheld).to_numpy()


def increments(
    series: np.ndarray, ticks: np.ndarray, totals: np.ndarray, account: Account
) -> np.ndarray:
    """New events from running totals. Rows of one series and time are added up first."""
    order = np.lexsort((ticks, series))
    series, ticks = series[order], ticks[order]
    firsts = np.flatnonzero(np.r_[True, (np.diff(series) != 0) | (np.diff(ticks) != 0)])
    sums = np.add.reduceat(totals[order], firsts)
    counts = np.zeros(len(totals))
    counts[order[firsts[np.isnan(sums)]]] = np.nan
    firsts, sums = firsts[~np.isnan(sums)], sums[~np.isnan(sums)]
    if not len(sums):
        return counts

    opens = np.r_[True, np.diff(series[firsts]) != 0]
    rises = np.where(opens, sums, np.diff(sums, prepend=0))
    # A table that starts in mid-course opens with all the events that came before it.
    largest = np.maximum.reduceat(rises * ~opens, np.flatnonzero(opens)).clip(1)
    backlog = np.flatnonzero(opens)[rises[opens] > 2 * largest]
    rows = firsts[backlog]
    late_joiner = (ticks[rows] > ticks.min()) & ((rows == 0) | (series[rows - 1] != series[rows]))
    backlog = backlog[~late_joiner]
    if falls := int((rises < 0).sum()):
        account.warn(
            f"The running totals fall {falls:,} time(s). Each fall was taken as a correction, "
            "with no event, and later rises count from the corrected total."
        )
    if len(backlog):
        account.warn(
            f"{len(backlog):,} running total(s) start far above their later rises. Those events "
            "have no known time, so that first step was taken as not watched."
        )
    rises = rises.clip(0)
    rises[backlog] = np.nan
    counts[order[firsts]] = rises
    return counts


def running_totals(events: Events) -> list[str]:
    """A warning, if the counts hardly ever fall from one step to the next."""
    if events.counts is None:
        return []
    steps, nodes = np.divmod(events.cells[-200_000:], len(events.nodes))
    counts, ranks = events.counts[-200_000:], np.cumsum(np.diff(steps, prepend=steps[0]) > 0)
    cells = ranks * len(events.nodes) + nodes
    following = np.searchsorted(cells, cells + len(events.nodes)).clip(max=len(cells) - 1)
    then = counts[following] * (cells[following] == cells + len(events.nodes))
    changes = (then - counts)[ranks < ranks[-1]]
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    if len(changes) < 6 or rises < 3 or falls > rises / 5:
        return []
    return [
        f"The counts rise {rises:,} times and fall {falls:,}, like running totals, but each was "
        "read as new events. If they are totals, set cumulative=True."
    ]
