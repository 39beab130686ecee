"""Tables with one time a step: finds their spacing, and the steps that they skip."""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...checks import InputError
from ...events import Events
from ...support.clock import DAY
from ..counts import increments
from ..request import Account, Request
from ..times.grid import Grid
from ..times.times import Times
from .binning import Timeline, assemble, lay_out

CALENDAR_DAYS = {"1mo": (28, 31), "1q": (89, 92), "1y": (365, 366)}


class Entries(NamedTuple):
    """The cells of a table that matter. A NaN value is one that was not watched."""

    row: np.ndarray
    node: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray, request: Request, first_row: int = 0) -> "Entries":
        row, node = np.nonzero(np.ones(counts.shape, bool) if request.cumulative else counts)
        return cls(row + first_row, node.astype(np.int32), counts[row, node])


def bin_entries(
    times: Times,
    trial: np.ndarray | None,
    entries: Entries,
    names: list[str],
    request: Request,
    account: Account,
) -> Events:
    row, node, count = entries
    timeline, rows_a_bin = _place_rows(times, trial, len(names), request, account)
    if request.cumulative:
        series = node if trial is None else trial[row] * len(names) + node
        # Rows that repeat a time restate the totals, so only the last of them is used.
        keys = np.c_[times.ticks, times.ticks if trial is None else trial]
        lasts = len(keys) - 1 - np.unique(keys[::-1], axis=0, return_index=True)[1]
        kept = np.isin(row, lasts)
        row, node = row[kept], node[kept]
        count = increments(series[kept], times.ticks[row], count[kept], account)
    runs = _short_bins(timeline, rows_a_bin)
    inner = (runs[:, 0] > 0) & (runs[:, 1] < timeline.num_steps)
    if "absent" not in request.meanings:
        account.absent = np.full(len(names), np.diff(runs[inner]).sum())
    elif request.meanings["absent"] == 0:
        runs = runs[~inner]
    gaps = np.c_[np.repeat(np.arange(len(names)), len(runs)), np.tile(runs, (len(names), 1))]
    return assemble(timeline, timeline.steps[row], node, count, names, gaps)


def _place_rows(
    times: Times, trial: np.ndarray | None, num_nodes: int, request: Request, account: Account
) -> tuple[Timeline, int]:
    """The timeline, and how many rows a bin should have."""
    order = np.lexsort((times.ticks,) if trial is None else (times.ticks, trial))
    jumps = np.diff(times.ticks[order])
    jumps = jumps if trial is None else jumps[np.diff(trial[order]) == 0]
    repeats, jumps = (jumps == 0).sum(), jumps[jumps > 0]
    # The usual step is the shortest that is not a stray.
    shortest = np.quantile(jumps, 0.1, method="lower") if len(jumps) else 1 / times.tick
    near = jumps[(jumps >= shortest) & (jumps < 1.5 * shortest)]
    spacing = int(np.quantile(near, 0.5, method="lower") if len(near) else shortest)
    strays = (abs(jumps / spacing - np.maximum(np.rint(jumps / spacing), 1)) > 0.25).sum()
    uneven = repeats + strays > max(len(order) / 10, 1)
    if uneven and (request.bin_width is None or request.layout is None):
        raise InputError(
            f"The times in {account.source} repeat or are unevenly spaced, so it is no table with "
            "one row a step. For an event log, set node; for several series, set trial or where; "
            "otherwise set bin_width and layout='wide'."
        )
    if repeats:
        done = "only the last was used" if request.cumulative else "their counts were added up"
        account.warn(
            f"{repeats:,} row(s) repeat an earlier time, and {done}. If they are copies, delete "
            "them; if they are strata, choose with where."
        )

    width = request.bin_width if request.bin_width is not None else _as_width(spacing, times)
    monthly = times.dated and spacing >= 28 * DAY
    jittered = np.count_nonzero(jumps % spacing) > len(jumps) / 20
    if request.bin_width is None and jittered and not monthly:
        times = replace(times, ticks=_without_jitter(times.ticks, spacing))
    plain = request.bin_width is None and request.start is None and request.time_unit is None
    if plain and trial is None and not times.dated and times.ticks.min() % spacing:
        request = replace(request, start=str(int(times.ticks.min()) * times.tick))  # its own times
    grid = Grid(times, width, request, account)

    ticks_a_bin = grid.clock.width * (28 * DAY if grid.clock.monthly else 1) / grid.tick
    stretch = max(int(np.ptp(grid.ticks)), 1) / max(int(np.ptp(times.ticks)), 1)  # Unix or Excel
    rows_a_bin = float(ticks_a_bin) / (spacing * stretch)
    if rows_a_bin < 0.75 and len(jumps) and not uneven:
        raise InputError(
            f"bin_width={width} is finer than the rows of {account.source}, which are "
            f"{_as_width(spacing, times)} apart. Leave bin_width out, or widen it."
        )
    return lay_out(grid, trial, num_nodes), 1 if uneven else max(int(rows_a_bin + 0.01), 1)


def _without_jitter(ticks: np.ndarray, spacing: int) -> np.ndarray:
    """Times rounded for printing, as at 30 frames a second, would skip bins and share others."""
    distinct, inverse = np.unique(ticks, return_inverse=True)
    steps = np.r_[0, np.rint(np.diff(distinct) / spacing).astype(np.int64).cumsum()]
    return distinct[0] + steps[inverse] * spacing


def _as_width(spacing: int, times: Times) -> str:
    if times.period == "mo" and spacing < 32 * DAY:
        return "1mo"
    if not times.dated:
        return f"{float(spacing * times.tick):.15g}"
    for width, (least, most) in CALENDAR_DAYS.items():
        if least <= spacing / DAY <= most and (np.diff(np.unique(times.ticks)) % spacing).any():
            return width
    units = {"d": DAY, "h": DAY // 24, "min": 60 * 10**6, "s": 10**6, "us": 1}
    return next(f"{Fraction(spacing, size)}{u}" for u, size in units.items() if spacing % size == 0)


def _short_bins(timeline: Timeline, rows_a_bin: int) -> np.ndarray:
    """The `(start, stop)` of each run of bins that miss rows."""
    steps, found = np.unique(timeline.steps[timeline.steps >= 0], return_counts=True)
    usual = np.quantile(found, 0.5, method="higher")  # five a week, for working days
    full = steps[found >= min(rows_a_bin, usual)]
    runs = np.c_[np.r_[0, full + 1], np.r_[full, timeline.num_steps]]
    return runs[runs[:, 0] < runs[:, 1]]
