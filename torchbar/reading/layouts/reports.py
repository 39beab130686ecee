"""When each row of a log became known, and the log as it stood at some time."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from ...checks import InputError
from ...support.arrivals import Arrivals
from ...support.clock import DAY
from ..formats.tables import Batch
from ..request import Account, Request, as_list
from ..times.column import TimeReader
from ..times.grid import Grid
from ..times.times import Times
from .binning import Timeline
from .doubts import TRIFLE
from .rows import is_undated

MOST_QUIET = 20  # rows to expect, between the last one and as_of
MIN_UNDATED = 10  # rows, for their share of the latest reports to be judged


class Reports:
    """Reads the column `reported`, if there is one, beside the rows' own times.

    Attributes:
        known: When each row became known, in bins.
        learned: The rows from which delays can be learned.
    """

    def __init__(self, request: Request, account: Account) -> None:
        self.request, self.account = request, account
        self.reader, self.filled = TimeReader(request, account), [np.zeros(0, bool)]
        self.timed, self.learned = [np.zeros(0, bool)], np.True_
        self.late = request.reported is not None or len(as_list(request.count)) > 1

    def add(self, batch: Batch, timed: np.ndarray) -> None:
        """Rows with no time of their own are read too, to see whether they gather at the end."""
        if self.request.reported is not None:
            column = batch[batch.table.find(self.request.reported, "reported")]
            filled = ~is_undated(column, self.request)
            if not timed.all():
                filled &= column.is_in(column.filter(timed).implode()).fill_null(False).to_numpy()
            self.filled.append(filled)
            self.timed.append(timed)
            self.reader.add(column.filter(filled), batch.keep(filled).place)

    def close(self, grid: Grid, rows: np.ndarray | slice, delays: np.ndarray | None) -> None:
        """End the grid at `as_of`, or at the last report. `rows` are those that it has.

        `delays` are those of a reporting triangle's entries, in bins.
        """
        request, self.grid = self.request, grid
        if not self.late and request.as_of is None:
            return
        column, self.known = grid.times, grid.clock.positions(grid.ticks, grid.tick)
        happened, undated = self.known, np.zeros(0)
        if request.reported is not None:
            filled, timed = np.concatenate(self.filled), np.concatenate(self.timed)
            column, known = self._column(filled), np.full(len(filled), np.nan)
            known[filled] = grid.clock.positions(column.ticks, column.tick)
            self.known, undated = (
                self._checked(known[timed][rows], happened),
                known[~timed & filled],
            )

        # A date stands for its whole day.
        daily = grid.dated and not (column.ticks % DAY).any()
        last = int(column.ticks.max()) * column.tick
        if request.as_of is not None:
            last = grid.moment(request.as_of, "as_of")
            daily = grid.dated and last % DAY == 0 and ":" not in str(request.as_of)
        now = last + (DAY if daily else column.tick)
        if delays is not None:
            self.known = np.floor(happened) + delays
            if request.as_of is None:
                now = grid.clock.edge(int(self.known.max()) + 1)
        self.now = float(grid.clock.positions(np.ones(1), Fraction(now))[0])
        if not (self.known < self.now).any():
            raise InputError(f"No row of {self.account.source} was known by as_of={request.as_of}.")
        self._doubt_the_end(happened)
        self._doubt_the_undated(undated, happened)
        # Long after its last event, a log is finished, and has no quiet steps up to a last report.
        live = self.now - happened.max() <= (self.known - happened).max() / 2 + 1
        if (request.as_of is not None or live) and (grid.end is None or now < grid.end):
            grid.end, grid.stop = now, grid.bins_up_to(now)

    def _doubt_the_undated(self, undated: np.ndarray, happened: np.ndarray) -> None:
        """Of rows whose own time is still blank. The latest of them belong to the last steps."""
        if len(undated := undated[undated < self.now]) < MIN_UNDATED:
            return
        since = self.now - 1 - np.quantile(self.known - happened, 0.9)
        lost, kept = (
            np.bincount(x[x < self.now] >= since, minlength=2) for x in (undated, self.known)
        )
        earlier, latest = lost / (lost + kept).clip(1)
        if lost[1] >= MIN_UNDATED and latest > 2 * earlier + TRIFLE:
            self.account.warn(
                f"{latest:.0%} of the latest reports have no time of their own, against "
                f"{earlier:.0%} of the earlier ones, and were left out. So the last steps are too "
                "low, and so are nowcasts and forecasts. Fill those times in, as from the usual "
                "delay, or set end before them."
            )

    def without_thin_start(self, counts: np.ndarray | None) -> None:
        """An export by date of report has only the slowest few of the events before its first."""
        grid = self.grid
        if self.request.reported is None or self.request.start is not None:
            return
        first = int(self.known.min())
        early = np.average(grid.ticks < float(grid.clock.edge(first) / grid.tick), weights=counts)
        if first > self.now / 4 and early < TRIFLE and (grid.stop is None or first < grid.stop):
            grid.clock = replace(grid.clock, origin=grid.clock.edge(first))
            grid.stop, self.known, self.now = (
                grid.stop and grid.stop - first,
                self.known - first,
                self.now - first,
            )
            self.account.warn(
                f"The reports begin at {grid.clock.labels(np.zeros(1, int))[0]}, and only "
                f"{early:.1%} of the events lie in the {first:,} steps before. Those steps seem "
                "to be cut off by the export, and were left out. To keep them, set start."
            )

    def changes(self, nodes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """If each release repeats all the counts so far, what it added to them; else the counts."""
        if self.request.reported is None:
            return counts
        rows = np.flatnonzero(self.known < self.now - 1e-9)
        keys = np.c_[nodes, self.grid.ticks, np.unique(self.known, return_inverse=True)[1]][rows]
        keys, firsts, which = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        totals, release = np.bincount(which, np.nan_to_num(counts[rows])), keys[:, 2]
        restated = ~np.diff(keys[:, :2], axis=0).any(1)  # whether the next key is of the same cell
        repeated = (restated & (np.diff(release) == 1)).sum() / max(
            (release < release.max()).sum(), 1
        )
        falls = (np.diff(totals) < 0)[restated].mean() if restated.any() else 1
        if repeated < 1 - 2 * TRIFLE or falls > 4 * TRIFLE:
            return counts
        # A count that was later lowered is taken never to have been higher.
        cell = np.r_[0, np.cumsum(~restated)] * (totals.max() + 1)
        totals = np.minimum.accumulate((totals + cell)[::-1])[::-1] - cell
        added = np.zeros(len(counts))
        added[rows[firsts]] = np.where(np.r_[False, restated], np.diff(totals, prepend=0), totals)
        latest = rows[firsts][np.r_[~restated, True]]
        added[latest[np.isnan(counts[latest])]] = np.nan
        self.learned = self.grid.ticks >= keys[release == release.min(), 1].max()
        self.account.facts["releases"] = len(np.unique(release))
        return added

    def _doubt_the_end(self, happened: np.ndarray) -> None:
        """Either slip would make the last steps pass for complete, or for quiet."""
        known, steps = self.known, np.ptp(happened) + 1
        if self.request.as_of is not None:
            if (self.now - known.max() - 1) * len(known) / steps > MOST_QUIET:
                self.account.warn(
                    f"as_of is {self.now - known.max():,.0f} steps after the last row became "
                    "known, and those steps count as quiet. If the file is older, say so in as_of."
                )
        elif known.max() - np.quantile(known, 0.999, method="lower") > max(steps / 2, 10):
            self.account.warn(
                "The last report comes long after all the others, so the log counts as complete. "
                "If its date is a slip, set as_of to the day of the export."
            )

    def _column(self, filled: np.ndarray) -> Times:
        name = f"reported={self.request.reported!r}"
        if not filled.any():
            raise InputError(f"{name}: that column of {self.account.source} is empty.")
        times = self.reader.finish()
        if times.dated != (self.grid.dated and self.grid.scale is None):
            raise InputError(f"{name} must be written as the times are: both dates, or numbers.")
        request = replace(self.request, end=None)
        placed = Grid(times, request.bin_width, request, Account(self.account.source))
        return replace(placed.times, tick=placed.tick)

    def _checked(self, known: np.ndarray, happened: np.ndarray) -> np.ndarray:
        whole = np.floor(happened)
        if odd := int(np.count_nonzero(~(known > whole - 1))):
            if odd > len(known) / 2:
                raise InputError(
                    f"In most rows, reported={self.request.reported!r} is blank or before the "
                    "event's own time. Are the two columns the right way round?"
                )
            self.account.warn(
                f"{odd:,} row(s) have no time of report, or one before the event. They are taken "
                "to have been known at once."
            )
        return np.fmax(known, happened)

    def hide_later(self, timeline: Timeline) -> None:
        if self.request.as_of is not None:
            later = (timeline.steps >= 0) & (self.known >= self.now - 1e-9)
            self.account.drop("reported after as_of", later.sum())
            timeline.steps[later] = -1

    def arrivals(
        self,
        timeline: Timeline,
        rows: np.ndarray,
        nodes: np.ndarray,
        counts: np.ndarray | None,
        names: list[str],
    ) -> Arrivals | None:
        """Of the `rows` that hold events."""
        if not self.late:
            return None
        rows = rows & self.learned
        bins, stop = timeline.steps[rows], timeline.num_steps
        counts = np.ones(len(bins), np.int64) if counts is None else counts[rows].astype(np.int64)
        # The delays already allow for a bin that `now` cuts short.
        cut = timeline.cut if self.now > stop - 1 + timeline.cut + 1e-9 else 1.0
        delays = self.known[rows] - bins
        return Arrivals(stop, self.now, cut, names, bins, nodes[rows], delays, counts)
