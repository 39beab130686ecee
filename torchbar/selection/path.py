"""Chooses the penalty level on held-out blocks of time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..checks import InputError, check_count, warn
from ..data.sources import as_events
from ..events import Events, without_transitions
from ..fit import solve
from ..networks.network import Network
from ..options import Options
from ..support.lazy import pl
from ..support.tensors import Recorded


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
    p: Recorded,
    strictness: Sequence[float] = (2.0, 1.4, 1.0, 0.8, 0.65, 0.5),
    folds: int = 5,
    **options: Any,
) -> PenaltyPath:
    """Fit at several penalty levels, and choose one by holding out blocks of time in turn.

    Each level is `strictness * lam`, so with `lam=1` they are the levels themselves.
    Other options are those of `fit_network`.
    """

    events = as_events(data)
    if not len(strictness):
        raise InputError("strictness must list at least one level.")
    bounds = np.linspace(0, len(events), check_count(folds, "folds", least=2) + 1).astype(int)
    settings = Options.of(p, options)
    levels = [replace(settings, strictness=float(level)) for level in strictness]
    if settings.counted:
        raise InputError("Counts have no penalty to choose, so fit_path is for binary events.")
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
    from ..binary.phases import Fit
    from ..binary.solver.problem import Problem
    from ..data.windows import cut_window

    seen = options.observe(events)
    hidden = replace(seen, events=without_transitions(seen.events, [(start, stop)]))
    fit = Fit(Problem(hidden, options)).run()
    scorer = fit.solution().scorer()
    total, steps, length = 0.0, 0, fit.problem.stream.window_length
    for first in range(start + options.lags, stop, length):
        loss, counted = scorer(cut_window(seen, options.lags, first, min(first + length, stop)))
        total, steps = total + loss, steps + counted
    return total, steps
