"""A log as it was known at an earlier step, and warnings about events that were reported late."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..events import Events, as_counts, counts_of, starts_at
from .recording import Recording

STEPS_SEARCHED, RUNS = 2000, (1, 2, 3, 5, 7, 14)  # a run is a number of final steps to test
# A run is too low below this fraction of this quantile of earlier runs, and beyond this z-score.
DIP_FRACTION, DIP_QUANTILE, MIN_Z_TO_WARN = 0.75, 0.02, 3.5
WEEKEND_BELOW, MONDAY_ABOVE = 0.4, 1.5  # rates relative to Tuesday to Friday
MIN_WEEKDAY_EVENTS = 30  # the mean total of those weekdays; with fewer, the ratios are too noisy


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


def doubts_about_weekends(events: Events, recording: Recording) -> Iterator[str]:
    if not (events.clock and events.clock.daily):
        return
    totals, shares = _by_step(events, recording)
    days = starts_at(events, np.arange(len(events) - len(totals), len(events)))
    weekdays = (days.astype("datetime64[D]").astype(int) + 3) % 7  # 1970 began on a Thursday
    seen, exposed = (np.bincount(weekdays, each, 7) for each in (totals, shares))
    if len(totals) < 28 or not exposed.all() or seen[1:5].mean() < MIN_WEEKDAY_EVENTS:
        return
    rates = seen / exposed / (seen[1:5].sum() / exposed[1:5].sum())
    if rates[5:].mean() < WEEKEND_BELOW and rates[0] > MONDAY_ABOVE:
        yield (
            f"Weekends seem to be booked on Mondays: they have {rates[5:].mean():.0%} of a "
            f"weekday's events, and Mondays {rates[0]:.0%}. That blurs the delays and shrinks the "
            "weights. Use bin_width='1w', or the dates on which the events happened."
        )
