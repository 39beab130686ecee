"""A log in event time: each row becomes a step of its own, and keeps its time."""

from fractions import Fraction

import numpy as np

from ...checks import InputError
from ...events import Events, as_counts
from ..request import Account, Request
from ..times.grid import Grid
from ..times.times import Times
from .binning import finish, lay_out

EXACT_BELOW = 2**53  # the whole numbers that a float64 holds


def unbinned(
    times: Times,
    trial: np.ndarray | None,
    nodes: np.ndarray,
    counts: np.ndarray | None,
    names: list[str],
    request: Request,
    account: Account,
) -> Events:
    """In the order of trial and time. Ties keep the order of their rows."""
    assert request.timing is not None
    own_unit = request.bin_width == 1
    grid = Grid(times, "1d" if own_unit and times.dated else request.bin_width, request, account)
    clock, ticks = grid.clock, grid.ticks if grid.dated else times.ticks
    if clock.monthly:
        raise InputError("Months differ in length, so they are no unit. Give one such as '30d'.")
    if request.unwatched:
        raise InputError(
            f"{account.source} has periods in which a node was not watched, which a sequence "
            "cannot hold. Leave them out with start and end, or bin the events with read_events."
        )
    if counts is not None and np.isnan(counts).any():
        raise InputError(f"{account.source} has rows with no count. Set marks={{'': 0}} for zeros.")
    rows = np.flatnonzero(lay_out(grid, None, len(names)).steps >= 0)
    rows = rows if counts is None else rows[counts[rows] > 0]
    trial = np.zeros(len(nodes), int) if trial is None else trial
    rows = rows[np.lexsort((ticks[rows], trial[rows]))]

    # Numbers stay as written. Dates, and numbers too large for a float, count from the start.
    origin = (
        clock.origin if grid.dated or abs(ticks).max() * grid.tick > EXACT_BELOW else Fraction()
    )
    whole, step = origin // grid.tick, grid.tick / clock.width
    elapsed = (ticks[rows] - whole) - float(origin / grid.tick - whole)
    request.timing.times = elapsed * step.numerator / step.denominator
    request.timing.end = None if grid.end is None else float((grid.end - origin) / clock.width)
    account.facts["unit"] = account.facts.pop("bin_width")
    if origin:
        account.facts["origin"] = clock.labels(np.zeros(1, np.int64))[0]

    firsts = np.flatnonzero(np.diff(trial[rows], prepend=-1))
    cells, trials = np.arange(len(rows)) * len(names) + nodes[rows], np.c_[firsts, 0 * firsts]
    counts = None if counts is None else as_counts(counts[rows])
    events = Events(cells, len(rows), names, trials, np.zeros((0, 3), np.int64), counts=counts)
    return finish(events, request, account)
