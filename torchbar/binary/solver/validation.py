"""Refuses data that cannot be fitted as asked, and says what to try."""

import numpy as np
from scipy import special

from ...checks import InputError, listing
from ...events import Events


def check_axes(events: Events, lags: int) -> None:
    if len(events.nodes) > max(10 * events.num_steps, 100) and events.num_steps > lags:
        raise InputError(
            f"The data has {len(events.nodes):,} nodes but {events.num_steps:,} steps. Time must "
            "be the first axis: transpose it, or use narrower bins."
        )


def check_steps(events: Events, lags: int, counted: int) -> None:
    if counted == 0:
        raise InputError(
            f"There is no transition to fit: with lags={lags} a trial needs {lags + 1} steps, "
            f"and the data has {events.num_steps} in {len(events.origins)} trial(s). "
            "Use narrower bins or fewer lags."
        )


def check_rates(
    nodes: list[str], recorded: np.ndarray, occupied: np.ndarray, n: np.ndarray, p: np.ndarray
) -> None:
    """`occupied` estimates the cells that held an event, of the `n` that were watched."""
    allowed = np.minimum(recorded / np.maximum(occupied, 1), 1)
    chance = special.bdtrc(recorded - 1, n.astype(int), allowed)  # were every step an event
    if len(over := np.flatnonzero((chance < 1e-4 / len(p)) & (occupied > 1.01 * n))):
        worst = over[np.argmax(occupied[over] / n[over])]
        others = f" The same goes for {listing(nodes[j] for j in over if j != worst)}."
        raise InputError(
            f"Node {nodes[worst]!r} is recorded in {recorded[worst] / n[worst]:.1%} of steps, "
            f"but p={p[worst]:.3g} allows {allowed[worst]:.1%} at "
            f"most.{others if len(over) > 1 else ''} Raise p or, if the raster is saturated, "
            "use a smaller bin_width."
        )
