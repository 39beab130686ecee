"""Forecasts of the steps after a log, and nowcasts of its last steps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import InputError, check_count, check_draws, check_share, check_size, warn
from ..data.lateness import doubts_about_the_end
from ..data.sources import as_events
from ..events import starts_at
from ..networks.network import Model
from ..support.lazy import pl
from ..support.noise import next_seed
from .forecaster import Forecaster, Paths
from .inputs import like_weights
from .models import forecaster_of

HUB_LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)
PARTICLES, SAMPLES = 1000, 4000


ARRAYS_IN_A_FORECAST = 10  # each with a number for every step and node


@dataclass(frozen=True)
class Totals:
    """Numbers of true events, as (mean, low, high) on the last axis.

    Attributes:
        by_node: Over the horizon, with shape `(M, 3)`.
        by_step: Over the nodes, with shape `(horizon, 3)`.
        overall: Over both, with shape `(3,)`.
    """

    by_node: Tensor
    by_step: Tensor
    overall: Tensor


class Question:
    """A model and the last trial of a log, extended by `horizon` steps, ready to forecast.

    With no generator, every method starts from the same seed.
    """

    def __init__(
        self,
        model: Forecaster,
        z: Any,
        p: Any,
        horizon: int,
        covariates: Any,
        generator: torch.Generator | None = None,
    ) -> None:
        self.model, self.events, self.horizon = model, as_events(z), horizon
        check_size(horizon=horizon, nodes=len(self.events.nodes), arrays=ARRAYS_IN_A_FORECAST)
        recording, self.generator = model.layout.recording(self.events, p, horizon), generator
        self.record = model.prepare(self.events, recording, covariates, horizon).last_trial()
        for message in doubts_about_the_end(self.events, recording):
            warn(message)

    def _random(self, generator: torch.Generator | None) -> np.random.Generator:
        return np.random.default_rng(next_seed(self.record.seeded(generator)))

    def _futures(self, samples: int, random: np.random.Generator, back: int = 0) -> Iterator[Paths]:
        count = check_draws(samples, "samples")
        check_size(samples=count, horizon=self.horizon + back)
        check_size(samples=count, nodes=len(self.events.nodes))
        return self.model.futures(self.record, self.events, self.horizon, count, random, back)

    def means(self, samples: int = PARTICLES) -> Tensor:
        generator = self.record.seeded(self.generator)
        means = self.model.filter_means(self.record, self.horizon, samples, generator)
        if len(means) == self.horizon:
            return means
        futures = self._futures(samples, self._random(generator))
        later = sum(paths.means[:, len(means) :].sum(0) for paths in futures) / samples
        return torch.cat([means, torch.as_tensor(later).to(means)])

    def totals(
        self, levels: Sequence[float], samples: int = SAMPLES, back: int = 0
    ) -> list[Totals]:
        """Intervals at each level, from the same paths, which include the last `back` steps."""
        if back > (past := len(self.record) - self.horizon):
            raise InputError(f"steps is {back:,}, but the last trial of z has only {past:,}.")
        tails = [(1 - check_share(level, "level", 0.9)) / 2 for level in levels]
        futures = self._futures(samples, self._random(self.generator), back)
        sums = [(each.counts.sum(1), each.counts.sum(2)) for each in futures]
        by_node, by_step = map(np.concatenate, zip(*sums, strict=True))
        totals = by_node, by_step, by_node.sum(1)
        return [Totals(*(torch.from_numpy(_summary(x, tail)) for x in totals)) for tail in tails]

    def quantiles(
        self, levels: Sequence[float], recorded: bool, samples: int = SAMPLES
    ) -> "pl.DataFrame":

        levels = [check_share(each, "each of levels", 0.5) for each in np.ravel(levels).tolist()]
        shares = np.unique(levels)
        events, layout, horizon = self.events, self.model.layout, self.horizon
        p = self.record.p[-horizon:].numpy() if recorded else 1.0
        if layout.family.counted:
            check_size(
                samples=check_draws(samples, "samples"), horizon=horizon, nodes=len(events.nodes)
            )
            random = self._random(self.generator)
            drawn = [
                random.binomial(each.counts.astype(np.int64), p).astype(np.float32)
                for each in self._futures(samples, random)
            ]
            values = np.quantile(np.concatenate(drawn), shares, 0, method="inverted_cdf")
            values = np.moveaxis(values, 0, -1)
        else:
            values = (1 - self.means(samples).numpy() * p)[..., None] < shares

        ahead, nodes, ranks = np.indices(values.shape).reshape(3, -1)
        return pl.DataFrame(
            {
                "time": starts_at(events, len(events) + np.arange(horizon))[ahead],
                "horizon": ahead + 1,
                "node": pl.Series(layout.nodes or events.nodes, dtype=pl.String).gather(nodes),
                "level": shares[ranks],
                "value": values.ravel().astype(float),
            }
        )


def _like(model: Model, totals: Totals) -> Totals:
    return Totals(*(like_weights(model, each) for each in vars(totals).values()))


def _summary(counts: np.ndarray, tail: float) -> np.ndarray:
    """The mean and the mid-p limits (Lancaster, 1961).

    Plain quantiles of small counts would cover far more often than their nominal level.
    """
    ordered, limits = np.sort(counts, axis=0), []
    for side in (ordered, -ordered[::-1]):
        edge = side[int(len(side) * tail)]
        below, up_to = (side < edge).sum(0), (side <= edge).sum(0)
        inside = np.take_along_axis(side, np.minimum(up_to, len(side) - 1)[None], 0)[0]
        limits.append(abs(np.where(below + up_to < 2 * tail * len(side), inside, edge)))
    return np.stack([counts.mean(0), np.minimum(*limits), np.maximum(*limits)], -1)


@torch.no_grad()
def forecast_events(
    process: Model,
    z: Any,
    p: Any,
    horizon: int,
    *,
    covariates: Any = None,
    method: str = "auto",
    particles: int = PARTICLES,
    generator: torch.Generator | None = None,
) -> Tensor:
    """The chance of a true event in each of the next steps, with shape `(horizon, M)`.

    For counts, the expected number. It continues the last trial. The arguments are those of
    `filter_events`, except that `covariates` must cover the future too: `T + horizon` rows.
    """
    model = forecaster_of(process, method)
    question = Question(model, z, p, check_draws(horizon, "horizon"), covariates, generator)
    return like_weights(process, question.means(check_draws(particles, "particles")))


@torch.no_grad()
def forecast_totals(
    process: Model,
    z: Any,
    p: Any,
    horizon: int,
    *,
    level: float = 0.9,
    covariates: Any = None,
    samples: int = SAMPLES,
    generator: torch.Generator | None = None,
) -> Totals:
    """Intervals on the number of true events ahead, from simulated futures.

    They allow for the randomness of future events, for the missed events, for changes in the
    background and for the estimation error of the rates.
    """
    model = forecaster_of(process)
    question = Question(model, z, p, check_draws(horizon, "horizon"), covariates, generator)
    return _like(process, *question.totals([level], samples))


@torch.no_grad()
def nowcast_totals(
    process: Model,
    z: Any,
    p: Any,
    steps: int,
    *,
    level: float = 0.9,
    covariates: Any = None,
    samples: int = SAMPLES,
    generator: torch.Generator | None = None,
) -> Totals:
    """As `forecast_totals`, for the last `steps` of `z` itself.

    If `z` was read with `reported`, they count the events whose reports are still to come, and
    allow for the error of the learned delays.
    """
    question = Question(forecaster_of(process), z, p, 0, covariates, generator)
    return _like(process, *question.totals([level], samples, check_count(steps, "steps")))


@torch.no_grad()
def forecast_quantiles(
    network: Model,
    z: Any,
    p: Any,
    horizon: int,
    levels: Sequence[float] = HUB_LEVELS,
    *,
    recorded: bool = False,
    covariates: Any = None,
    samples: int = SAMPLES,
    generator: torch.Generator | None = None,
) -> "pl.DataFrame":
    """Quantiles of each node's events in each of the next steps, as a polars table.

    Its columns are time (the start of the bin), horizon (from 1), node, level and value.

    Arguments:
        network: A network or a process. The arguments not listed are those of `forecast_totals`.
        levels: Between 0 and 1. By default, the 23 that forecast hubs ask for.
        recorded: Give those of the events that will be recorded, in place of the true ones.

    Example:
        >>> from torchbar import HawkesProcess
        >>> process = HawkesProcess.from_parameters([[0.0]], 3.0)
        >>> forecast_quantiles(process, torch.zeros(1, 1), 1, 1, [0.1, 0.5])["value"].to_list()
        [1.0, 3.0]
    """
    model = forecaster_of(network)
    question = Question(model, z, p, check_draws(horizon, "horizon"), covariates, generator)
    return question.quantiles(levels, recorded, samples)
