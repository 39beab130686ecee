"""Forecasts from rolling origins, each made from what was known by then."""

from collections.abc import Callable, Iterator
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import InputError, check_count
from ..data.lateness import as_it_stood, has_delays
from ..data.sources import as_events
from ..events import Events, labels_at, starts_at
from ..fit import fit_observed
from ..solver.options import Options
from .contest import GUEST, MODELS, Contest, Guest, Outcome

if TYPE_CHECKING:
    import polars as pl

__all__ = ["backtest"]

CELLS_AT_ONCE, ORIGINS_SIMULATED = 2**21, 100  # between updates of the progress bar


def backtest(
    events: Any,
    p: Any,
    start: Any = 0.8,
    horizon: int = 1,
    refit_every: int | None = None,
    *,
    every: int = 1,
    samples: int = 500,
    progress: bool = False,
    **options: Any,
) -> "pl.DataFrame":
    """Score forecasts of the recorded events, beside those of three simple rivals.

    The polars table has a row for each origin, horizon, node and model, where the node was watched.
    An `origin` is the number of steps seen, and `time` is the start of the bin forecast. The models
    are "network", "no edges", "constant rates" and "last value". The other columns are `observed`,
    `expected`, `log_score` and `wis` (the weighted interval score; for both, lower is better), the
    90% limits `low` and `high`, and `covered`.

    Arguments:
        events: As for `fit_network`. If they were read with `reported`, each origin sees only what
            had been reported by then.
        p: As for `fit_network`.
        start: The first origin: a number of steps, a share of them, or a date.
        horizon: How many steps ahead to forecast.
        refit_every: The steps between fits. By default there is one fit, at `start`.
        every: The steps between origins.
        samples: The simulated futures at each origin.
        progress: Show a bar.
        options: Those of `fit_network`.
    """
    if unknown := sorted(set(options) - set(Options.__annotations__)):
        raise TypeError(f"backtest got {unknown[0]!r}, which is no option of fit_network.")
    return run_backtest(
        as_events(events),
        Options(p, **options),
        start,
        horizon,
        refit_every,
        every,
        samples,
        progress,
    )


def run_backtest(
    events: Events,
    options: Options,
    start: Any,
    horizon: int,
    refit_every: int | None,
    every: int,
    samples: int,
    progress: bool,
    train: Callable[[Events], Guest] | None = None,
) -> "pl.DataFrame":
    import polars as pl
    from tqdm import tqdm

    origins = range(first_origin(start, events), len(events), check_count(every, "every"))
    period = len(events) if refit_every is None else check_count(refit_every, "refit_every")
    sizes = check_count(horizon, "horizon"), period, check_count(samples, "samples")
    tables = []
    with tqdm(total=len(origins), desc="Backtest", unit=" origins", disable=not progress) as bar:
        for part, outcome in _outcomes(events, options, origins, *sizes, train):
            tables.append(_table(events, part, outcome))
            bar.update(len(part))
    return pl.concat(tables)


def first_origin(start: Any, events: Events) -> int:
    if isinstance(start, Integral):
        step = int(start)
    elif isinstance(start, float) and 0 < start < 1:
        step = round(start * len(events))
    else:
        try:
            step = int(np.argmax(events.times() >= np.datetime64(start)))
        except (ValueError, TypeError):
            raise InputError(
                f"start must be a number of steps, a share such as 0.8, or for dated events a date "
                f"such as '2020-01-31'; got {start!r}."
            ) from None
    if not 2 <= step < len(events):
        first, last = labels_at(events, np.array([0, len(events) - 1]))
        raise InputError(
            f"start={start} must leave steps to fit before it and to score after it. There "
            f"are {len(events):,}, from {first} to {last}."
        )
    return step


def _outcomes(
    events: Events,
    options: Options,
    origins: range,
    horizon: int,
    period: int,
    samples: int,
    train: Callable[[Events], Guest] | None,
) -> Iterator[tuple[range, Outcome]]:
    seen, late, due = options.observe(events), has_delays(events), 0
    most = max(CELLS_AT_ONCE // (len(events.nodes) * origins.step), 1)
    most = 1 if late else most if horizon == 1 else min(most, ORIGINS_SIMULATED)
    while origins:
        then = options.observe(as_it_stood(events, origins[0])) if late else None
        if origins[0] >= due:
            fitted, due = (then or seen)[: origins[0]], origins[0] + period
            network, guest = fit_observed(fitted, options), train(fitted.events) if train else None
            contest = Contest(network, fitted, options, samples, guest=guest)
        part = range(origins[0], min(due, len(events)), origins.step)[:most]
        yield part, contest.run(seen, part, horizon, then)
        origins = origins[len(part) :]


def _table(events: Events, origins: range, outcome: Outcome) -> "pl.DataFrame":
    import polars as pl

    names = [name for name in (GUEST, *MODELS) if name in outcome.scores]
    at = which, ahead, nodes = tuple(each.repeat(len(names)) for each in np.nonzero(outcome.p))
    models, starts = np.arange(len(nodes)) % len(names), np.array(origins)[which]
    steps, places = np.unique(starts + ahead, return_inverse=True)
    scores = {
        column: np.stack([outcome.scores[name][column] for name in names])[models, *at]
        for column in outcome.scores[MODELS[0]]
    }
    table = pl.DataFrame(
        {
            "origin": starts,
            "horizon": ahead + 1,
            "time": starts_at(events, steps)[places],
            "node": pl.Series(events.nodes, dtype=pl.String).gather(nodes),
            "model": pl.Series(names).gather(models),
            "observed": outcome.z[at],
        }
        | scores
    )
    return table.with_columns(covered=pl.col("observed").is_between("low", "high"))
