"""Forecasts from rolling origins, each made from what was known by then."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from ...checks import InputError, check_count, check_draws, check_size
from ...data.lateness import as_it_stood, has_delays
from ...data.windows import Observations
from ...events import Events, labels_at, starts_at
from ...options import Options
from ...support.lazy import pl
from ..forecaster import Forecaster
from .contest import MODELS, OWN_MODEL, Contest, Outcome

CELLS_AT_ONCE, ORIGINS_SIMULATED = 2**21, 100  # between updates of the progress bar
SAMPLES = 500


def run_backtest(
    events: Events,
    options: Options,
    fit: Callable[[Observations], dict[str, Forecaster]],
    start: Any,
    horizon: int,
    refit_every: int | None,
    every: int,
    samples: int,
    progress: bool,
) -> "pl.DataFrame":
    from tqdm import tqdm

    origins = range(first_origin(start, events), len(events), check_count(every, "every"))
    period = len(events) if refit_every is None else check_count(refit_every, "refit_every")
    horizon, samples = check_draws(horizon, "horizon"), check_draws(samples, "samples")
    horizon = min(horizon, len(events) - origins[0])
    check_size(samples=samples, horizon=horizon, nodes=len(events.nodes))
    seen, late = options.observe(events), has_delays(events)
    batch = 1 if late else max(CELLS_AT_ONCE // (len(events.nodes) * origins.step), 1)
    batch = batch if horizon == 1 else min(batch, ORIGINS_SIMULATED)
    tables, next_fit = [], 0
    with tqdm(total=len(origins), desc="Backtest", unit=" origins", disable=not progress) as bar:
        while origins:
            vintage = options.observe(as_it_stood(events, origins[0])) if late else None
            if origins[0] >= next_fit:
                fitted, next_fit = (vintage or seen)[: origins[0]], origins[0] + period
                contest = Contest(fit(fitted), fitted, samples, intervals=True)
            part = range(origins[0], min(next_fit, len(events)), origins.step)[:batch]
            tables.append(_table(events, part, contest.run(seen, part, horizon, vintage)))
            bar.update(len(part))
            origins = origins[len(part) :]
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


def _table(events: Events, origins: range, outcome: Outcome) -> "pl.DataFrame":

    names = [name for name in (OWN_MODEL, *MODELS) if name in outcome.scores]
    at = which, ahead, nodes = tuple(each.repeat(len(names)) for each in np.nonzero(outcome.p))
    models, starts = np.arange(len(nodes)) % len(names), np.array(origins)[which]
    steps, places = np.unique(starts + ahead, return_inverse=True)
    scores = {
        column: np.stack([outcome.scores[name][column] for name in names])[models, *at]
        for column in outcome.scores[MODELS[0]]
    }
    columns = {
        "origin": starts,
        "horizon": ahead + 1,
        "time": starts_at(events, steps)[places],
        "node": pl.Series(events.nodes, dtype=pl.String).gather(nodes),
        "model": pl.Series(names).gather(models),
        "observed": outcome.z[at],
    }
    covered = pl.col("observed").is_between("low", "high")
    return pl.DataFrame(columns | scores).with_columns(covered=covered)
