"""When each row of a log became known, and the log as it stood at some time."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from ...checks import InputError
from ...support.arrivals import Arrivals
from ...support.clock import DAY
from ..formats.tables import Batch
from ..request import Account, Request
from ..times.column import TimeReader
from ..times.grid import Grid
from ..times.times import Times
from ..values import is_blank
from .binning import Timeline

MOST_QUIET = 20  # rows to expect, between the last one and as_of


class Reports:
    """Reads the column `reported`, if there is one, beside the rows' own times."""

    def __init__(self, request: Request, account: Account) -> None:
        self.request, self.account = request, account
        self.reader, self.filled = TimeReader(request, account), [np.zeros(0, bool)]

    def add(self, batch: Batch) -> None:
        if self.request.reported is not None:
            column = batch[batch.table.find(self.request.reported, "reported")]
            self.filled.append(filled := ~is_blank(column))
            self.reader.add(column.filter(filled), batch.keep(filled).place)

    def close(self, grid: Grid, rows: np.ndarray | slice) -> None:
        """End the grid at `as_of`, or at the last report. `rows` are those that it has."""
        request, self.grid = self.request, grid
        if request.reported is None and request.as_of is None:
            return
        filled, column = np.concatenate(self.filled), grid.times
        self.known = happened = grid.clock.positions(grid.ticks, grid.tick)
        if request.reported is not None:
            column, self.known = self._column(filled), np.full(len(filled), np.nan)
            self.known[filled] = grid.clock.positions(column.ticks, column.tick)
            self.known = self._checked(self.known[rows], happened)

        # A date stands for its whole day.
        daily = grid.dated and not (column.ticks % DAY).any()
        last = int(column.ticks.max()) * column.tick
        if request.as_of is not None:
            last = grid.moment(request.as_of, "as_of")
            daily = grid.dated and last % DAY == 0 and ":" not in str(request.as_of)
        now = last + (DAY if daily else column.tick)
        self.now = float(grid.clock.positions(np.ones(1), Fraction(now))[0])
        if not (self.known < self.now).any():
            raise InputError(f"No row of {self.account.source} was known by as_of={request.as_of}.")
        self._doubt_the_end(happened)
        # Long after its last event, a log is finished, and has no quiet steps up to a last report.
        live = self.now - happened.max() <= (self.known - happened).max() / 2 + 1
        if (request.as_of is not None or live) and (grid.end is None or now < grid.end):
            grid.end, grid.stop = now, grid.bins_up_to(now)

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
        if self.request.reported is None:
            return None
        bins, stop = timeline.steps[rows], timeline.num_steps
        counts = np.ones(len(bins), np.int64) if counts is None else counts[rows].astype(np.int64)
        # The delays already allow for a bin that `now` cuts short.
        cut = timeline.cut if self.now > stop - 1 + timeline.cut + 1e-9 else 1.0
        delays = self.known[rows] - bins
        return Arrivals(stop, self.now, cut, names, bins, nodes[rows], delays, counts)
