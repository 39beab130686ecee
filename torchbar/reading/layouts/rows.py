"""What event logs and wide tables share: each row's filter, time and trial."""

import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from ...checks import InputError, listing
from ..counts import plain_marks
from ..formats.tables import Batch, Table
from ..request import Account, Request, as_list
from ..times.column import TimeReader
from ..times.parts import Parts
from ..times.widths import as_number
from ..values import Labels, as_label, is_blank
from ..words import MISSING, TOTALS
from .roster import Roster


class Rows:
    def __init__(self, request: Request, account: Account, wide: bool = False) -> None:
        self.request, self.account = request, account
        self.parts = Parts(request.time_format)
        self.times, self.roster = TimeReader(request, account, wide), Roster(request, account)
        self.trials: list[np.ndarray] = []
        self.filters = {column: Labels() for column in request.where or {}}

    def own_columns(self, table: Table) -> list[int]:
        named = {option: getattr(self.request, option) for option in ("time", "trial", "reported")}
        named["where"] = list(self.filters)
        return [table.find(c, option) for option in named for c in as_list(named[option])]

    def batches(self, table: Table, others: Iterable[int]) -> Iterator[Batch]:
        self.account.facts |= table.facts | {"columns": table.columns[:60]}
        for batch in table.batches([*self.own_columns(table), *others]):
            if all(column.has_nulls() for column in batch.frame):  # empty lines are not rows
                filled = batch.frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
                is_step = self.request.time is None and self.request.layout != "dates_across"
                batch = batch if is_step else batch.keep(filled.to_numpy())
            self.account.rows_read += len(batch.rows)
            yield self._filtered(batch)
        self.account.facts |= table.facts  # now with its footer

    def _filtered(self, batch: Batch) -> Batch:
        """Trials are noted first, since one whose rows all go has still taken place."""
        table, kept, trial = batch.table, np.ones(len(batch.rows), bool), None
        if self.request.trial is not None:
            trial_column = table.find(self.request.trial, "trial")
            trial = self.roster.names.encode(batch[trial_column])
        for column, labels in self.filters.items():
            numbers = labels.encode(batch[table.find(column, "where")])
            known = labels.numbers | {"": -1}
            passed = np.isin(numbers, [known.get(v, -2) for v in self._wanted(column)])
            kept &= passed
            if trial is not None and table.find(column, "where") == trial_column:
                self.roster.unwanted.update(np.unique(trial[~passed]).tolist())
            elif trial is not None:
                self.roster.tally(column, trial, passed)
        batch = self.keep(batch, kept, "left out by where")
        return batch if trial is None else self.keep(batch, trial[kept] >= 0, "no trial")

    def _wanted(self, column: object) -> list[str]:
        return [as_label(value) for value in as_list((self.request.where or {})[column])]

    def keep(self, batch: Batch, mask: np.ndarray, reason: str) -> Batch:
        self.account.drop(reason, len(mask) - np.count_nonzero(mask))
        return batch.keep(mask)

    def add(self, batch: Batch) -> tuple[Batch, np.ndarray]:
        """Note the times and trials. Returns the rows that have a time, and a mask of them."""
        timed = np.ones(len(batch.rows), bool)
        if self.request.time is not None:
            parts = [batch[batch.table.find(c, "time")] for c in as_list(self.request.time)]
            if parts[0].dtype == pl.String and (parts[0].max() or "") >= "A":  # type: ignore[operator]
                # Files joined end to end repeat their header, and reports end in a total.
                words = parts[0].str.strip_chars(" :").str.to_lowercase()
                stray = words.is_in([parts[0].name.strip().lower(), *TOTALS]).fill_null(False)
                timed &= ~stray.to_numpy()
                self.account.drop("header or total", stray.sum())
            strays = len(timed) - timed.sum()
            for part in parts:
                timed &= ~is_undated(part, self.request)
            self.account.drop("no time", len(timed) - timed.sum() - strays)
            batch = batch.keep(timed)
            if len(batch.rows):
                parts = parts if timed.all() else [part.filter(timed) for part in parts]
                self.times.add(self.parts.join(parts, batch.place), batch.place)
        if self.request.trial is not None:
            column = batch[batch.table.find(self.request.trial, "trial")]
            self.trials.append(self.roster.names.encode(column))
        return batch, timed

    def finish(self) -> tuple[np.ndarray | None, int]:
        """Check that rows are left. Returns their trials, and the number of trials."""
        for column, labels in self.filters.items():
            if unknown := [v for v in self._wanted(column) if v and v not in labels.numbers]:
                message = (
                    f"where: no row of {self.account.source} has {listing(unknown)} in {column!r}, "
                    f"which holds {listing(labels.numbers)}."
                )
                if len(unknown) == len(self._wanted(column)):
                    raise InputError(message)
                self.account.warn(message)
        if self.account.rows_read == self.account.dropped.total():
            reasons = "".join(f"; {n:,} dropped: {why}" for why, n in self.account.dropped.items())
            raise InputError(
                f"{self.account.source} has no usable rows ({self.account.rows_read:,} "
                f"read{reasons})."
            )
        if self.request.trial is None:
            return None, 1
        return self.roster.finish(np.concatenate(self.trials))


def is_undated(column: pl.Series, request: Request) -> np.ndarray:
    """Blank, or a word such as "Unknown" that `marks` gives as None."""
    words = [x for x, count in request.meanings.items() if count is None and as_number(x) is None]
    if column.dtype == pl.String and words:
        column = column.set(plain_marks(column).is_in(words).fill_null(False), None)
    return is_blank(column)


def warn_of_odd_names(
    tables: list[Table], names: list[str], request: Request, account: Account
) -> None:
    guessed = next((table for table in tables if table.guessed_encoding), None)
    if guessed and (accented := [name for name in names if not name.isascii() or "\\x" in name]):
        account.warn(
            f"{guessed.source} is not clean UTF-8, and its names were read as "
            f"{listing(accented, 3)}. If that looks wrong, set encoding, such as 'cp1250'."
        )
    spellings: dict[str, str] = {}
    for name in names:
        plain = unicodedata.normalize("NFKC", name).casefold().removesuffix(".0").rstrip(".")
        if (twin := spellings.setdefault(plain, name)) != name:
            account.warn(f"Labels stay as written, so {name!r} and {twin!r} are two nodes.")
            break
    if request.nodes is not None:
        return
    words = [name for name in names if as_number(name) is None]
    blanks = [name for name in words if name.lower() in MISSING or name.startswith("#")]
    if blanks and blanks == words and len(words) < len(names):
        account.warn(
            f"{listing(blanks)} was kept as a node, though the others are numbers. If it means "
            "'unknown', list the real ones in nodes."
        )
