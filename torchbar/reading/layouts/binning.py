"""Turns timed rows into `Events`: the span, the trials, the choice of nodes and the limits."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...checks import InputError, listing
from ...events import Events, as_counts, labels_at, runs_of, select_nodes
from ...support.arrivals import Arrivals
from ...support.clock import DAY
from ..counts import running_totals
from ..request import MOST_NODES, Account, Request, as_list
from ..times.grid import Grid
from ..values import as_label
from .doubts import doubts

MOST_YEARS = 200


@dataclass
class Timeline:
    """Where each timed row lies once the trials are laid end to end."""

    grid: Grid
    steps: np.ndarray  # -1 outside start and end
    trials: np.ndarray  # (first step, first bin)
    num_steps: int

    @property
    def cut(self) -> float:
        """The share of the last bin that `end` leaves. Rows that are whole bins lose nothing."""
        grid, clock, ticks = self.grid, self.grid.clock, self.grid.ticks[:1000]
        if grid.end is None or grid.stop is None or len(self.trials) > 1:
            return 1.0
        start, end = clock.edge(grid.stop - 1), clock.edge(grid.stop)
        finer = end != grid.end and (clock.positions(ticks, grid.tick) % 1).any()
        return float((grid.end - start) / (end - start)) if finer else 1.0


def size_in_words(count: float) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 5)
    return f"{count / 1000**power:,.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def lay_out(grid: Grid, trial: np.ndarray | None, num_nodes: int, num_trials: int = 0) -> Timeline:
    """Without `start` or `end`, each trial runs from its own first row to its own last."""
    request, account, ticks = grid.request, grid.account, grid.ticks
    early = ticks < math.ceil(grid.clock.origin / grid.tick)
    late = ticks >= math.ceil(grid.end / grid.tick) if grid.end is not None else np.False_
    account.drop("before start", early.sum())
    account.drop("at or after end", late.sum())
    inside = ~(early | late)
    if not inside.any():
        span = (grid.clock.bin_of(int(t) * grid.tick) for t in (ticks.min(), ticks.max()))
        first, last = grid.clock.labels(np.array(list(span)))
        raise InputError(
            f"No row of {account.source} lies between start and end: its times run from about "
            f"{first} to {last}."
        )
    everything = inside.all()
    ticks = ticks if everything else ticks[inside]
    stop = grid.stop or grid.clock.bin_of(int(ticks.max()) * grid.tick) + 1
    if trial is None or stop > 2**60:
        check_steps(stop, num_nodes, grid)
    _check_years(grid, stop)

    steps = grid.clock.bins_of(ticks, grid.tick)
    trials = np.zeros((1, 2), np.int64)
    if trial is not None:
        trial = trial if everything else trial[inside]
        if not (request.has_span and num_trials):  # a trial with no row has no span
            trial = (np.cumsum(np.bincount(trial) > 0) - 1)[trial]
            num_trials = int(trial.max()) + 1
        check_steps(num_trials, num_nodes, grid)
        firsts, stops = np.full((2, num_trials), [[stop], [0]])
        np.minimum.at(firsts, trial, steps)
        np.maximum.at(stops, trial, steps + 1)
        firsts *= request.start is None
        lengths = (stop if grid.stop else stops) - firsts
        stop = sum(lengths.tolist())
        check_steps(stop, num_nodes, grid)
        trials = np.c_[lengths.cumsum() - lengths, firsts]
        steps += (trials[:, 0] - firsts)[trial]
    if not everything:
        steps, placed = np.full(len(inside), -1), steps
        steps[inside] = placed
    return Timeline(grid, steps, trials, stop)


def check_steps(count: int, num_nodes: int, grid: Grid) -> None:
    if count > grid.request.max_steps:
        raise InputError(
            f"With bin_width={grid.account.facts['bin_width']}, {grid.account.source} would have "
            f"{count:,} steps ({size_in_words(4 * count * num_nodes)} as a raster), above "
            f"max_steps={grid.request.max_steps:,}. Use wider bins, set start and end, or raise "
            "max_steps."
        )


def _check_years(grid: Grid, stop: int) -> None:
    years = (grid.clock.edge(stop) - grid.clock.origin) / DAY / 365.25
    if grid.dated and years > MOST_YEARS and None in (grid.request.start, grid.request.end):
        first, last = grid.clock.labels(np.array([0, stop - 1]))
        raise InputError(
            f"The dates in {grid.account.source} run from {first} to {last}: {years:,.0f} years, "
            f"or {stop:,} steps. One is probably a slip. Set start and end to leave it out, or to "
            "confirm the span."
        )


def check_nodes(count: int, request: Request, account: Account, rows: int | None = None) -> None:
    limit = request.max_nodes or MOST_NODES
    row_id = request.max_nodes is None and rows is not None and count > max(0.95 * rows, 100)
    if count > limit or row_id:
        reason = "nearly one a row" if row_id else f"above max_nodes={limit:,}"
        raise InputError(
            f"{account.source} has {count:,} nodes or more, {reason}; their weights alone would "
            f"need {size_in_words(8 * count**2)}. Is node={request.node!r} a row id, or is time "
            "not the first axis? If not, choose some with top or nodes, or raise max_nodes."
        )


def finish(events: Events, request: Request, account: Account) -> Events:
    """Keep the chosen nodes and write the summary."""
    size = len(events.nodes)
    counts = np.bincount(events.cells % size, events.counts, size)
    chosen = choose_nodes(events.nodes, counts, request, account)
    kept = [events.nodes[j] for j in chosen]
    account.warn(*doubts(events, kept, request, account))
    events = select_nodes(events, kept)
    total = int(counts[chosen].sum())
    summary = {
        "source": account.source,
        **account.facts,
        "rows_read": account.rows_read,
        "rows_dropped": dict(account.dropped),
        "events": total,
        "events_merged": total - len(events.cells),
        "warnings": account.warnings,
    }
    return replace(events, summary=summary)


def choose_nodes(
    names: list[str], counts: np.ndarray, request: Request, account: Account
) -> list[int]:
    position = {name: j for j, name in enumerate(names)}

    def named(option: str, labels: Iterable[Any]) -> list[int]:
        wanted = [*map(as_label, labels)]
        if unknown := [name for name in wanted if name not in position]:
            raise InputError(
                f"{option}: {account.source} has no {listing(unknown)}. Its nodes are "
                f"{listing(names, 40)}."
            )
        if len(set(wanted)) < len(wanted):
            raise InputError(f"{option} names a node twice: {listing(wanted)}.")
        return [position[name] for name in wanted]

    unwanted = set(named("exclude", as_list(request.exclude)))
    chosen = range(len(names)) if request.nodes is None else named("nodes", request.nodes)
    if not (chosen := [j for j in chosen if j not in unwanted]) and unwanted:
        raise InputError(f"exclude leaves no node of {account.source}.")
    if request.top is not None:
        chosen = sorted(sorted(chosen, key=lambda j: -counts[j])[: request.top])
    check_nodes(len(chosen), request, account)
    return chosen


def assemble(
    timeline: Timeline,
    steps: np.ndarray,
    nodes: np.ndarray,
    counts: np.ndarray | None,
    names: list[str],
    gaps: np.ndarray | None = None,
    arrivals: Arrivals | None = None,
) -> Events:
    """Events from a step, a node and a count each. A NaN count is a cell that was not watched."""
    grid, size = timeline.grid, len(names)
    cells = steps * size
    cells += nodes
    inside = steps >= 0
    gaps = np.zeros((0, 3), np.int64) if gaps is None else gaps
    if counts is not None:
        gaps = np.r_[gaps, runs_of(cells[inside & np.isnan(counts)], size)]
        inside &= counts > 0
    if not inside.all():
        cells, counts = cells[inside], None if counts is None else counts[inside]
    cells, totals = _merge(cells, counts)

    gaps = np.r_[gaps, _declared_gaps(timeline, names)]
    if arrivals is None and timeline.cut < 1:
        stop = int(timeline.trials[0, 1]) + timeline.num_steps
        arrivals = Arrivals(stop, stop, timeline.cut)
    events = Events(cells, timeline.num_steps, names, timeline.trials, gaps, grid.clock)
    events = replace(events, counts=totals, arrivals=arrivals)
    _warn_of_silence(events, grid)
    if counts is not None and not grid.request.cumulative:
        grid.account.warn(*running_totals(events))
    return finish(events, grid.request, grid.account)


def _merge(cells: np.ndarray, counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The distinct cells in order, and the events in each."""
    if counts is not None:
        cells, inverse = np.unique(cells, return_inverse=True)
        return cells, as_counts(np.bincount(inverse, counts))
    cells.sort()  # in place, as a log may be most of the memory
    firsts = np.r_[True, cells[1:] != cells[:-1]][: len(cells)]
    if firsts.all():
        return cells, None
    return cells[firsts], as_counts(np.diff(np.flatnonzero(firsts), append=len(cells)))


def _declared_gaps(timeline: Timeline, names: list[str]) -> np.ndarray:
    grid, gaps = timeline.grid, [np.zeros((0, 3), np.int64)]
    firsts, first_bins = timeline.trials.T
    stops = np.r_[firsts[1:], timeline.num_steps]
    for node, periods in (grid.request.unwatched or {}).items():
        if (name := as_label(node)) not in names:
            raise InputError(f"unwatched names {node!r}, but the nodes are {listing(names)}.")
        table = np.array(periods, dtype=object)
        if table.ndim not in (1, 2) or table.shape[-1] != 2:
            raise InputError(
                f"unwatched[{node!r}] must be a list of [start, end] pairs; got {periods!r}."
            )
        for period in table.reshape(-1, 2).tolist():
            start, end = (grid.moment(moment, f"unwatched[{node!r}]") for moment in period)
            if end <= start:
                raise InputError(f"unwatched[{node!r}]: {period[1]} is not after {period[0]}.")
            bins = grid.clock.bin_of(start), grid.bins_up_to(end)
            low, high = ((edge - first_bins + firsts).clip(firsts, stops) for edge in bins)
            gaps.append(np.c_[np.full(len(low), names.index(name)), low, high][low < high])
    return np.concatenate(gaps)


def _warn_of_silence(events: Events, grid: Grid) -> None:
    """A stray time far from the rest would add a long stretch of false zeros."""
    spanned_trials = len(events.origins) > 1 and grid.request.has_span
    if len(events.cells) < 20 or len(events.gaps) or spanned_trials:
        return
    jumps = np.diff(events.cells)
    longest = int(jumps.argmax())
    if jumps[longest] > max(events.num_steps / 2, 10) * len(events.nodes):
        before, after = labels_at(events, events.cells[longest : longest + 2] // len(events.nodes))
        grid.account.warn(
            f"Nothing happens between {before} and {after}, most of the span. If one of these is a "
            "slip, set start and end; if nobody watched then, use unwatched or trial."
        )
