"""Backtests a network: fits it, and its twin with no edges, at rolling origins."""

from dataclasses import replace
from typing import Any

from ..data.sources import as_events
from ..data.windows import Observations
from ..fit import fit_observed
from ..forecasting.backtests.contest import NETWORK, NO_EDGES
from ..forecasting.backtests.rivals import ConstantRates
from ..forecasting.backtests.rolling import SAMPLES, run_backtest
from ..forecasting.forecaster import Forecaster
from ..forecasting.models import forecaster_of
from ..networks.network import Network
from ..options import Options
from ..support.lazy import pl


def backtest(
    events: Any,
    p: Any,
    start: Any = 0.8,
    horizon: int = 1,
    refit_every: int | None = None,
    *,
    every: int = 1,
    samples: int = SAMPLES,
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
    settings = Options.of(p, options)

    def fit(seen: Observations) -> dict[str, Forecaster]:
        return contestants(fit_observed(seen, settings), seen, settings)

    schedule = start, horizon, refit_every, every
    return run_backtest(as_events(events), settings, fit, *schedule, samples, progress)


def contestants(network: Network, seen: Observations, options: Options) -> dict[str, Forecaster]:
    """The network, and the same with no edges: its cycles and response, and a new predictor."""
    models = {NETWORK: network}
    if network.A.any():  # or two fits would differ a little, and that would pass for a gain
        plain = replace(options, allowed=[], neighbours=None, nu=None, q="exact", background=None)
        empty = fit_observed(seen, plain, streaming=True)
        empty = models[NO_EDGES] = replace(empty, timeline=network.timeline, predictor=None)
        if network.predictor is not None or options.learns_background:
            rates = ConstantRates.of(seen, network.family).rates
            empty.predictor = forecaster_of(empty).fit_predictor(seen, rates)
    return {name: forecaster_of(each, fast=True) for name, each in models.items()}
