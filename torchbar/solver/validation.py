"""Refuses data that cannot be fitted as asked, and says what to try."""

import numpy as np
from scipy import special

from ..checks import InputError, listing
from ..events import Events


def check_axes(events: Events, lags: int) -> None:
    if len(events.nodes) > max(10 * events.num_steps, 100) and events.num_steps > lags:
        raise InputError(
            f"The data has {len(events.nodes):,} nodes but {events.num_steps:,} steps. Time must "
            "be the first axis: transpose it, or use narrower bins."
        )


def least_watched(events: Events) -> list[str]:
    away = np.bincount(events.gaps[:, 0], events.gaps[:, 2] - events.gaps[:, 1], len(events.nodes))
    return [events.nodes[j] for j in np.argsort(-away, kind="stable") if away[j]]


def check_steps(events: Events, lags: int, counted: int, unwatched: int) -> None:
    if counted == 0 and unwatched:
        raise InputError(
            f"No {lags + 1} steps in a row have every node watched, so there is nothing to "
            f"fit. Leave out the least watched nodes: {listing(least_watched(events), 5)}."
        )
    if counted == 0:
        raise InputError(
            f"There is no transition to fit: with lags={lags} a trial needs {lags + 1} steps, "
            f"and the data has {events.num_steps} in {len(events.origins)} trial(s). "
            "Use narrower bins or fewer lags."
        )


def check_rates(nodes: list[str], recorded: np.ndarray, n: int, p: np.ndarray) -> None:
    chance = special.bdtrc(recorded - 1, n, p)  # of so many records, were every step an event
    if len(over := np.flatnonzero((chance < 1e-4 / len(p)) & (recorded > n * p))):
        worst = over[np.argmax((recorded / p)[over])]
        others = f" The same goes for {listing(nodes[j] for j in over if j != worst)}."
        raise InputError(
            f"Node {nodes[worst]!r} is recorded in {recorded[worst] / n:.1%} of steps, "
            f"but p={p[worst]:g} allows {p[worst]:.1%} at "
            f"most.{others if len(over) > 1 else ''} Raise p or, if the raster is saturated, "
            "use a smaller bin_width."
        )
