"""Counts as agencies publish them: withheld, censored, corrected, or as running totals."""

from collections import Counter

import numpy as np
import polars as pl

from ..checks import InputError, listing
from ..events import Events
from .request import Account, Request
from .values import Place, is_blank, refuse

WITHHELD = (
    r"^(\*+|\[?[xcs]\]?|\(x\)|\.{2,3}|-{2,3}|[:\u2013\u2014\u2026]|n\.?[rd]\.?|suppr.*|withheld|masked"
    r"|redacted|censored|unknown|missing|not (available|reported))$"
)
BELOW = r"^(?:<=?|\u2264|less than|fewer than) ?[1-9]\d*$"
AT_LEAST = r"^(?:>=?|\u2265) ?([1-9]\d*)$|^([1-9]\d{0,2})(?:\+| ?(?:-|\u2013|to) ?\d+)$"
CENSORED = f"{BELOW}|{AT_LEAST}"


def is_marked(text: pl.Series) -> pl.Series:
    return text.str.strip_chars().str.contains(f"(?i){WITHHELD}|{CENSORED}")


class Counts:
    """Reads columns as whole counts in floats, with NaN where none is given."""

    def __init__(self, request: Request, account: Account, advice: str = "") -> None:
        self.request, self.account, self.advice = request, account, advice
        self.withheld, self.censored, self.negative = Counter[str](), Counter[str](), 0

    def read_all(self, frame: pl.DataFrame, names: list[str], place: Place) -> np.ndarray:
        """All columns at once. Only those with something unusual get a closer look."""
        plain = np.array([t.is_numeric() or t in (pl.String, pl.Boolean) for t in frame.dtypes])
        counts = np.full(frame.shape, np.nan)
        if plain.any():
            counts[:, plain] = frame[:, plain.tolist()].cast(pl.Float64, strict=False).to_numpy()
        usual = ((counts >= 0) & (counts == counts.round()) & np.isfinite(counts)).all(0)
        for j in np.flatnonzero(~usual).tolist():
            counts[:, j] = self.read(frame.to_series(j).alias(names[j]), place)
        return counts

    def read(self, column: pl.Series, place: Place) -> np.ndarray:
        if column.dtype in (pl.Categorical, pl.Enum, pl.Null):
            column = column.cast(pl.String)
        if not len(column):
            return np.zeros(0)
        if column.dtype.is_temporal() or column.dtype.is_nested():
            kind = "times" if column.dtype.is_temporal() else "lists"
            raise InputError(f"{place(0)}: {column.name!r} holds {kind}, not counts. {self.advice}")
        numbers, excused = column.cast(pl.Float64, strict=False), is_blank(column)
        unread = numbers.null_count() > column.null_count() or (numbers % 1 > 0).any()
        if column.dtype == pl.String and unread:
            numbers, withheld = self._from_text(column)
            excused = excused | withheld
        counts = numbers.to_numpy()
        wrong = ~(np.isfinite(counts) & (counts == counts.round())) & ~excused
        complaint = "is not a count: a whole number, 0 or more."
        refuse(column, pl.Series(wrong), place, f"{complaint} {self.advice}".strip())
        if not self.request.corrections:
            advice = "If it corrects an earlier count, set corrections=True to take it as no event."
            refuse(column, pl.Series(counts < 0), place, f"{complaint} {advice}")
        self.negative += int((counts < 0).sum())
        return counts.clip(0)

    def _from_text(self, column: pl.Series) -> tuple[pl.Series, np.ndarray]:
        text = column.str.normalize("NFKC").str.strip_chars().str.to_lowercase()
        text = text.replace({"true": "1", "false": "0", "<1": "0"}).str.replace("\u2212", "-")
        withheld, censored = (text.str.contains(p).fill_null(False) for p in (WITHHELD, CENSORED))
        self.withheld.update(column.filter(withheld))
        self.censored.update(column.filter(censored))
        text = text.str.replace(BELOW, "1").str.replace(AT_LEAST, "${1}${2}")
        text = text.str.replace(r"[.,]0{1,2}$|^(0)[.,]0+$", "${1}")
        grouped = text.str.contains(r"^-?[1-9]\d{0,2}([,.' \u00a0\u202f]\d{3})+$")
        text = text.str.replace_all(r"[^\d-]", "").zip_with(grouped.fill_null(False), text)
        return text.cast(pl.Float64, strict=False), withheld.to_numpy()

    def finish(self) -> None:
        for marks, kind, meaning in (
            (
                self.withheld,
                "withheld",
                "not watched. If small counts are withheld, that hides events",
            ),
            (self.censored, "censored", "their lower bound, or 1 if they have none"),
        ):
            if marks:
                self.account.warn(
                    f"{marks.total():,} count(s) are {kind} ({listing(marks, 4)}), and were taken "
                    f"as {meaning}."
                )
        if self.negative:
            self.account.facts["negative_counts"] = self.negative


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
    late_joiner = (ticks[firsts[backlog]] > ticks.min()) & (
        (firsts[backlog] == 0) | (series[firsts[backlog] - 1] != series[firsts[backlog]])
    )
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
