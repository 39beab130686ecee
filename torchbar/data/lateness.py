"""A log as it was known at an earlier step, and warnings about events that were reported late."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..checks import listing
from ..events import Events, as_counts, counts_of, starts_at
from .recording import Recording

STEPS_SEARCHED, RUNS = 2000, (1, 2, 3, 5, 7, 14)  # a run is a number of final steps to test
# A run is too low below this fraction of this quantile of earlier runs, and beyond this z-score.
DIP_FRACTION, DIP_QUANTILE, MIN_Z_TO_WARN = 0.75, 0.02, 3.5
QUIET_BELOW, BOOKED_ABOVE = 0.4, 1.5  # a weekday's rate over the mean one, and over the median one
MIN_WEEKDAY_EVENTS, LATEST_WEEKS = 30, 3  # the former is a mean; with fewer, ratios are too noisy


def has_delays(events: Events) -> bool:
    return events.arrivals is not None and len(events.arrivals.bins) > 0


def as_it_stood(events: Events, step: int) -> Events:
    """The events that had been reported when this step began. Later steps remain, empty."""
    arrivals, size = events.arrivals, len(events.nodes)
    assert arrivals is not None
    first = int(events.origins[0, 1])
    lookup = np.array([events.nodes.index(n) if n in events.nodes else -1 for n in arrivals.names])
    cells = (arrivals.bins - first) * size + lookup[arrivals.nodes]
    places = np.searchsorted(events.cells, cells).clip(max=len(events.cells) - 1)
    ours = arrivals.counts * (events.cells[places] == cells) * (lookup[arrivals.nodes] >= 0)
    known, later = (
        np.bincount(places, ours * (arrivals.known_before(first + step) == side), len(events.cells))
        for side in (True, False)
    )
    known = np.where(known + later > 0, known, counts_of(events))  # those from before any release
    # Unless the events were thinned after reading, this draws all of the known ones.
    counts = np.random.default_rng(0).hypergeometric(
        known.astype(int), later.astype(int), counts_of(events)
    )
    cells, arrivals = np.asarray(events.cells[counts > 0]), arrivals.before(first + step)
    return replace(events, cells=cells, counts=as_counts(counts[counts > 0]), arrivals=arrivals)


def _by_step(events: Events, recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """The last steps' recorded totals, and each step's p, averaged over nodes by their events."""
    first = max(len(events) - STEPS_SEARCHED, int(events.origins[-1, 0]))
    last = events[first:]
    steps, nodes = np.divmod(last.cells, len(events.nodes))
    sizes = np.bincount(nodes, counts_of(last), len(events.nodes))
    p = recording.p[recording.period_of(np.arange(first, len(events)))] * last.watched().numpy()
    return np.bincount(steps, counts_of(last), len(last)), p @ sizes / max(sizes.sum(), 1)


def doubts_about_the_end(events: Events, recording: Recording) -> Iterator[str]:
    """Warns of a fall in the last steps that is significant, and rare in the steps before."""
    if not (events.clock and events.clock.dated) or has_delays(events):
        return
    totals, shares = (np.r_[0, each.cumsum()] for each in _by_step(events, recording))
    for run in reversed(RUNS):
        ends = np.arange(run + (before := max(2 * run, 7)), len(totals))
        if len(ends) < 20 + 2 * run:
            continue
        seen, share = (each[ends] - each[ends - run] for each in (totals, shares))
        earlier, its_share = (
            each[ends - run] - each[ends - run - before] for each in (totals, shares)
        )
        usual = earlier * share / its_share.clip(1e-9)
        ratios = (seen + 3) / (usual + 3)
        rare = ratios[-1] < DIP_FRACTION * min(np.quantile(ratios[: -2 * run], DIP_QUANTILE), 1)
        if rare and 2 * (usual[-1] ** 0.5 - seen[-1] ** 0.5) > MIN_Z_TO_WARN:
            yield (
                f"The last {run} step(s) hold {seen[-1]:,.0f} events, where the steps before would "
                f"suggest {usual[-1]:,.0f}. If reports are still coming in, forecasts will be too "
                "low: name the column of report dates in reported, or set end before these steps."
            )
            return


def doubts_about_batches(events: Events, recording: Recording) -> Iterator[str]:
    """Of a table in which some weekdays hold the events of others: always, or of late at a node."""
    if not (events.clock and events.clock.daily):
        return
    first = max(len(events) - STEPS_SEARCHED, int(events.origins[-1, 0]))
    first += (len(events) - first) % 7
    if (weeks := (len(events) - first) // 7) <= LATEST_WEEKS:
        return
    steps, last = np.arange(first, len(events)), events[first:]
    p = recording.p[recording.period_of(steps)] * last.watched().numpy()
    table = np.array([last.to_dense(counts=True).numpy(), p]).reshape(2, weeks, 7, -1)
    seen, exposed = np.concatenate(
        [table[:, -LATEST_WEEKS:].sum(1), table.sum(1).sum(2)[..., None]], 2
    )
    rates = seen / exposed.clip(1e-9)
    quiet = (rates < QUIET_BELOW * rates.mean(0)).sum(0) >= 2
    booked = rates.max(0) > BOOKED_ABOVE * np.median(rates, 0)
    # One burst would do as much, so the same day must be the busiest in each of the last weeks.
    peaks = np.concatenate([table[0], table[0].sum(2, keepdims=True)], 2)[-LATEST_WEEKS:].argmax(1)
    booked[:-1] &= (peaks == rates.argmax(0)).all(0)[:-1]
    found = np.flatnonzero(quiet & booked & (seen.mean(0) >= MIN_WEEKDAY_EVENTS) & exposed.all(0))
    if len(found):
        j, names = found[-1], [events.nodes[j] for j in found if j < len(events.nodes)]
        day = starts_at(events, steps[rates[:, j].argmax(), None])[0].item().strftime("%A")
        where = f" in the last weeks at {listing(names, 4)}" * int(j < len(events.nodes))
        yield (
            f"Events seem to be booked on {day}s{where}, with next to none on other days. That "
            "blurs the delays, shrinks the weights and spoils forecasts. Use bin_width='1w', or "
            "the dates on which the events happened."
        )
