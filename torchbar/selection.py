"""Fits over a range of settings: penalty levels, and guesses of p."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from .checks import Fraction, InputError, check_count, warn
from .events import Events, as_events
from .fit import solve
from .network import Network
from .options import Options

if TYPE_CHECKING:
    import polars as pl

__all__ = ["PenaltyPath", "fit_path", "sweep_p"]


@dataclass(frozen=True)
class PenaltyPath:
    """The result of `fit_path`.

    Attributes:
        table: For each strictness, the number of edges and the held-out loss a step.
        networks: For each strictness, the fit to all the data.
        best: The one with the lowest held-out loss.
    """

    table: "pl.DataFrame"
    networks: list[Network]
    best: Network


def fit_path(
    data: Any,
    p: Fraction,
    strictness: Sequence[float] = (2.0, 1.4, 1.0, 0.8, 0.65, 0.5),
    folds: int = 5,
    **options: Any,
) -> PenaltyPath:
    """Fit at several penalty levels, and choose one by holding out blocks of time in turn.

    Each level is `strictness * lam`, so with `lam=1` they are the levels themselves.
    Other options are those of `fit_network`.
    """
    import polars as pl

    events = as_events(data)
    if not len(strictness):
        raise InputError("strictness must list at least one level.")
    bounds = np.linspace(0, len(events), check_count(folds, "folds", least=2) + 1).astype(int)
    levels = [Options(p, strictness=float(level), **options) for level in strictness]
    losses = []
    for level in levels:
        sums = [_held_out(events, level, start, stop) for start, stop in pairwise(bounds.tolist())]
        total, steps = np.sum(sums, axis=0)
        losses.append(total / steps)

    networks = [solve(events, level) for level in levels]
    best = networks[int(np.nanargmin(losses))]
    for message in best.warnings:
        warn(message)
    table = {
        "strictness": [level.strictness for level in levels],
        "edges": [int(network.A.count_nonzero()) for network in networks],
        "held_out_loss": losses,
    }
    return PenaltyPath(pl.DataFrame(table), networks, best)


def _held_out(events: Events, options: Options, start: int, stop: int) -> tuple[float, int]:
    """The summed loss on a block, and its steps, for a fit that saw nothing of it."""
    from .objective import Objective
    from .solver import Solver
    from .transitions import Transitions
    from .windows import cut_window

    hidden = replace(events, _gaps=np.r_[events._gaps, [[0, start, stop]]])
    solver = Solver(objective := Objective(hidden, options))
    solver.run(objective)
    total, steps = 0.0, 0
    for first in range(start + options.lags, stop, objective.window_length):
        last = min(first + objective.window_length, stop)
        window = cut_window(events, objective.covariates, options.lags, first, last)
        block = Transitions(window, solver.design)
        total, steps = total + solver.summed_loss(block), steps + len(block)
    return total, steps


def sweep_p(data: Any, p: Sequence[Fraction], fdr: float = 0.1, **options: Any) -> "pl.DataFrame":
    """Refit under each guess of `p`, and show which edges hold throughout.

    Returns:
        A row for each guess and each edge that some guess reports: source, target, lag, p (its mean
        over nodes), weight, whether it is `reported` at that guess, and whether it `holds`: is
        reported, with one sign, at all of them.
    """
    if not isinstance(p, Sequence | np.ndarray) or not len(p):
        raise InputError(f"p must list the values to try, such as [0.5, 0.7, 0.9]; got {p!r}.")
    events = as_events(data)
    networks = [solve(events, Options(guess, **options)) for guess in p]
    for network in networks:
        for message in network.warnings:
            warn(f"At p={network.p.mean():.3g}: {message}")
    return compare_guesses(networks, fdr)


def compare_guesses(networks: Sequence[Network], fdr: float) -> "pl.DataFrame":
    import polars as pl

    reported = np.array([network._reported(fdr) for network in networks])
    chosen = np.logical_or.reduce(reported)
    weights = np.array([network.A.numpy()[chosen] for network in networks])
    holds = reported[:, chosen].all(0) & (np.sign(weights) == np.sign(weights[0])).all(0)
    pairs = networks[0]._pairs(chosen).with_columns(strength=abs(weights).mean(0))
    parts = [
        pairs.with_columns(
            p=round(network.p.mean().item(), 12), weight=weight, reported=mask[chosen], holds=holds
        )
        for network, weight, mask in zip(networks, weights, reported, strict=True)
    ]
    order = ["holds", "strength", "source", "target", "lag", "p"]
    return pl.concat(parts).sort(order, descending=[True, True, *[False] * 4]).drop("strength")
