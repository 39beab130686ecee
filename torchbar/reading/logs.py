"""Event logs: one row an event."""

from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np
import polars as pl

from ..checks import InputError, listing
from ..clock import Clock
from ..events import Events
from .binning import assemble, check_nodes, choose_nodes, in_natural_order, lay_out
from .grid import Grid, as_number
from .header import MISSING
from .request import Account, Request, as_list
from .tables import Batch, Table
from .times import TimeReader, join_parts
from .values import Labels, Numbers, as_label, is_blank, read_counts

MOST_LABELS = 1_000_000
TOTALS = ("total", "totals", "grand total", "sum")


class Rows:
    """What logs and wide tables share: the filter, the time and the trial of each row."""

    def __init__(self, request: Request, account: Account) -> None:
        self.request, self.account = request, account
        self.times, self.trial_names = TimeReader(request), Labels()
        self.trials: list[np.ndarray] = []
        self.filters = {column: Labels() for column in request.where or {}}

    def own_columns(self, table: Table) -> list[int]:
        named = {
            "time": self.request.time,
            "trial": self.request.trial,
            "where": list(self.filters),
        }
        return [
            table.find(c, option) for option, columns in named.items() for c in as_list(columns)
        ]

    def batches(self, table: Table, others: Iterable[int]) -> Iterator[Batch]:
        self.account.facts |= table.facts
        for batch in table.batches([*self.own_columns(table), *others]):
            if all(column.has_nulls() for column in batch.frame):  # empty lines are not rows
                filled = batch.frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
                batch = batch.keep(filled.to_numpy()) if self.request.time is not None else batch
            self.account.rows_read += len(batch.rows)
            for column, labels in self.filters.items():
                numbers = labels.encode(batch[table.find(column, "where")])
                wanted = [labels.numbers.get(value, -2) for value in self._wanted(column)]
                batch = self.keep(batch, np.isin(numbers, wanted), "left out by where")
            if self.request.trial is not None:
                trial = Labels().encode(batch[table.find(self.request.trial, "trial")])
                batch = self.keep(batch, trial >= 0, "no trial")
            yield batch

    def _wanted(self, column: object) -> list[str]:
        return [as_label(value) for value in as_list((self.request.where or {})[column])]

    def keep(self, batch: Batch, mask: np.ndarray, reason: str) -> Batch:
        self.account.drop(reason, len(mask) - np.count_nonzero(mask))
        return batch.keep(mask)

    def add(self, batch: Batch) -> tuple[Batch, np.ndarray]:
        """Note the times and trials. Returns the rows that have a time, and a mask of them."""
        timed = np.ones(len(batch.rows), bool)
        if self.request.time is not None:
            parts = [
                batch[batch.table.find(column, "time")] for column in as_list(self.request.time)
            ]
            time = join_parts(parts, self.request.time_format)
            timed = ~is_blank(time)
            if parts[0].dtype == pl.String and (parts[0].max() or "") >= "A":  # type: ignore[operator]
                # Files joined end to end repeat their header, and reports end in a total.
                words = parts[0].str.strip_chars(" :").str.to_lowercase()
                timed &= ~words.is_in([parts[0].name.lower(), *TOTALS]).fill_null(False).to_numpy()
            batch = self.keep(batch, timed, "no time")
            self.times.add(time if timed.all() else time.filter(timed), batch.place)
        if self.request.trial is not None:
            column = batch[batch.table.find(self.request.trial, "trial")]
            self.trials.append(self.trial_names.encode(column))
        return batch, timed

    def finish(self) -> np.ndarray | None:
        """Check that rows are left, and return their trials, numbered in natural order."""
        for column, labels in self.filters.items():
            if unknown := [value for value in self._wanted(column) if value not in labels.numbers]:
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
            return None
        return np.argsort(in_natural_order(list(self.trial_names.numbers)))[
            np.concatenate(self.trials)
        ]


def read_log(tables: list[Table], request: Request, account: Account) -> Events:
    for option in ("time", "node", "bin_width"):
        if getattr(request, option) is None:
            raise InputError(
                f"An event log needs time, node and bin_width, and {option} is not set. "
                f"The columns of {tables[0].source} are {listing(tables[0].columns, 60)}."
            )
    if request.cell_size is not None and len(as_list(request.node)) != 2:
        raise InputError("With cell_size, node must be the two columns of coordinates.")

    rows, labels = Rows(request, account), Labels()
    coordinates = Numbers(request.decimal), Numbers(request.decimal)
    choosing = request.top is not None or request.nodes is not None
    node_parts, count_parts = [], []
    for table in tables:
        node_columns = [table.find(column, "node") for column in as_list(request.node)]
        count_columns = [table.find(column, "count") for column in as_list(request.count)]
        for batch in rows.batches(table, node_columns + count_columns):
            if request.cell_size is None:
                nodes = labels.encode(_joined([batch[j] for j in node_columns]))
                batch, timed = rows.add(rows.keep(batch, nodes >= 0, "no node"))
                node_parts.append(nodes[nodes >= 0][timed])
                if not choosing or len(labels.numbers) > MOST_LABELS:
                    check_nodes(len(labels.numbers), request, account)
            else:
                blank = is_blank(batch[node_columns[0]]) | is_blank(batch[node_columns[1]])
                batch, _ = rows.add(rows.keep(batch, ~blank, "no node"))
                for numbers, j in zip(coordinates, node_columns, strict=True):
                    numbers.add(batch[j], batch.place)
            count_parts += [read_counts(batch[j], batch.place) for j in count_columns]
    trial = rows.finish()
    times = rows.times.finish()

    if request.cell_size is None:
        names, nodes = list(labels.numbers), np.concatenate(node_parts)
        present = np.bincount(nodes, minlength=len(names)) > 0
        order = [j for j in in_natural_order(names) if present[j]]
        names, nodes = [names[j] for j in order], _renumber(nodes, order, len(names))
        if not choosing:
            check_nodes(len(names), request, account, len(nodes))
    else:
        names, nodes = _grid_cells(coordinates, as_number(request.cell_size) or Fraction(1))
    warn_of_odd_names(tables, names, account)
    account.facts |= {"layout": "log", "time": request.time, "node": request.node}

    timeline = lay_out(Grid(times, request.bin_width, request, account), trial, len(names))
    counts, inside = np.concatenate(count_parts) if count_parts else None, timeline.steps >= 0
    if counts is not None:
        account.drop("count of 0", (inside & (counts == 0)).sum())
        account.drop("no count, so not watched", (inside & np.isnan(counts)).sum())
        inside &= counts > 0
    if choosing:
        sizes = np.bincount(nodes[inside], minlength=len(names))
        totals = sizes if counts is None else np.bincount(nodes[inside], counts[inside], len(names))
        chosen = choose_nodes(names, totals, request, account)
        account.drop("node not chosen", sizes.sum() - sizes[chosen].sum())
    return assemble(timeline, timeline.steps, nodes, counts, names)


def _joined(columns: list[pl.Series]) -> pl.Series:
    if len(columns) == 1:
        return columns[0]
    parts = pl.DataFrame([c.cast(pl.String).str.strip_chars().replace("", None) for c in columns])
    return parts.select(pl.concat_str(pl.all(), separator=" / ")).to_series()


def _renumber(numbers: np.ndarray, order: list[int], size: int) -> np.ndarray:
    lookup = np.zeros(size, np.int32)
    lookup[order] = np.arange(len(order))
    return lookup[numbers]


def _grid_cells(
    coordinates: tuple[Numbers, Numbers], size: Fraction
) -> tuple[list[str], np.ndarray]:
    """Square cells, named by their lower corners."""
    ruler = Clock(Fraction(0), size)
    (xs, x), (ys, y) = (
        np.unique(ruler.bins_of(*axis.finish()), return_inverse=True) for axis in coordinates
    )
    cells, nodes = np.unique(x * len(ys) + y, return_inverse=True)
    corners = zip(
        ruler.labels(xs[cells // len(ys)]), ruler.labels(ys[cells % len(ys)]), strict=True
    )
    return [f"({left}, {bottom})" for left, bottom in corners], nodes


def warn_of_odd_names(tables: list[Table], names: list[str], account: Account) -> None:
    guessed = next((table for table in tables if table.guessed_encoding), None)
    if guessed and (accented := [name for name in names if not name.isascii() or "\\x" in name]):
        account.warn(
            f"{guessed.source} is not clean UTF-8, and its names were read as "
            f"{listing(accented, 3)}. If that looks wrong, set encoding, such as 'cp1250'."
        )
    words = [name for name in names if as_number(name) is None]
    blanks = [name for name in words if name.lower() in MISSING or name.startswith("#")]
    if blanks and blanks == words and len(words) < len(names):
        account.warn(
            f"{listing(blanks)} was kept as a node, though the others are numbers. If it means "
            "'unknown', list the real ones in nodes."
        )
    if twins := sorted(set(names) & {f"{name}.0" for name in names}):
        account.warn(
            f"Labels stay as written, so {twins[0]!r} and {twins[0][:-2]!r} are two nodes."
        )
