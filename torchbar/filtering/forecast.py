"""What happens after the last recorded step."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..checks import InputError, check_count, check_share, warn
from ..data.lateness import doubts_about_the_end
from ..data.recording import Recording
from ..data.sources import as_events
from ..events import starts_at
from ..families.logits import LogitPredictor
from ..network import Model, Network, family_of
from .futures import Paths, simulate
from .predicting import predicting, settled

if TYPE_CHECKING:
    import polars as pl

__all__ = ["Totals", "forecast_events", "forecast_quantiles", "forecast_totals", "nowcast_totals"]

HUB_LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)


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
    """A model, and the last trial of a log with `horizon` steps after it."""

    def __init__(
        self,
        model: Model,
        z: Any,
        p: Any,
        horizon: int,
        covariates: Any,
        generator: torch.Generator | None = None,
    ) -> None:
        self.model, self.events, self.horizon = model, as_events(z), horizon
        self.record = predicting(model, self.events, p, covariates, horizon).last_trial()
        self.generator, self.past = self.record.seeded(generator), len(self.record) - horizon
        if self.events.clock and self.events.clock.dated:
            rows = self.record.p[: self.past].cpu().numpy()
            steps = np.arange(len(self.events) - self.past, len(self.events))
            for doubt in doubts_about_the_end(self.events, Recording(steps, rows)):
                warn(doubt)

    @cached_property
    def random(self) -> np.random.Generator:
        seed = torch.randint(2**62, (), generator=self.generator, device=self.generator.device)
        return np.random.default_rng(int(seed))

    def paths(self, samples: int, back: int = 0) -> Iterator[Paths]:
        count = check_count(samples, "samples")
        return simulate(
            self.model, self.events, self.record, self.horizon, count, self.random, back
        )

    def means(self, samples: int, method: str = "auto") -> Tensor:
        family, record = family_of(self.model), self.record
        engine = family.filter(settled(record), method, samples, self.generator)
        means = engine.run()[0][-self.horizon :]
        if isinstance(record.predictor, LogitPredictor) and self.horizon > 1:
            # Logarithms of averages are not linear in the events to come.
            later = sum(paths.means[:, 1:].sum(0) for paths in self.paths(samples)) / samples
            means[1:] = torch.as_tensor(later)
        return means

    def totals(self, level: float, samples: int, back: int = 0) -> Totals:
        if back > self.past:
            raise InputError(f"steps is {back:,}, but the last trial of z has only {self.past:,}.")
        tail = (1 - check_share(level, "level", 0.9)) / 2
        sums = [(each.counts.sum(1), each.counts.sum(2)) for each in self.paths(samples, back)]
        by_node, by_step = map(np.concatenate, zip(*sums, strict=True))
        like = self.model.A.detach()
        return Totals(
            *(
                torch.from_numpy(_summary(each, tail)).to(like)
                for each in (by_node, by_step, by_node.sum(1))
            )
        )

    def quantiles(self, levels: Sequence[float], recorded: bool, samples: int) -> "pl.DataFrame":
        import polars as pl

        shares = np.unique(
            [check_share(each, "each of levels", 0.5) for each in np.ravel(levels).tolist()]
        )
        events, model, horizon = self.events, self.model, self.horizon
        kept = self.record.p[-horizon:].cpu().numpy() if recorded else 1.0
        if family_of(model).counted:
            drawn = [
                self.random.binomial(each.counts.astype(np.int64), kept).astype(np.float32)
                for each in self.paths(samples)
            ]
            values = np.quantile(np.concatenate(drawn), shares, 0, method="inverted_cdf")
            values = np.moveaxis(values, 0, -1)
        else:
            values = (1 - self.means(samples).cpu().numpy() * kept)[..., None] < shares

        ahead, nodes, ranks = np.indices(values.shape).reshape(3, -1)
        names = model.nodes if isinstance(model, Network) else events.nodes
        return pl.DataFrame(
            {
                "time": starts_at(events, len(events) + np.arange(horizon))[ahead],
                "horizon": ahead + 1,
                "node": pl.Series(names, dtype=pl.String).gather(nodes),
                "level": shares[ranks],
                "value": values.ravel().astype(float),
            }
        )


def _summary(counts: np.ndarray, tail: float) -> np.ndarray:
    """A count is inside if the middle of its own probability is (Lancaster, 1961).

    Whole quantiles would cover far more than they say wherever counts are small.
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
    particles: int = 1000,
    generator: torch.Generator | None = None,
) -> Tensor:
    """The chance of a true event in each of the next steps, with shape `(horizon, M)`.

    For counts, the expected number. It continues the last trial. The arguments are those of
    `filter_events`, except that `covariates` must cover the future too: `T + horizon` rows.
    """
    question = Question(process, z, p, check_count(horizon, "horizon"), covariates, generator)
    return question.means(check_count(particles, "particles"), method).to(process.A.dtype)


@torch.no_grad()
def forecast_totals(
    process: Model,
    z: Any,
    p: Any,
    horizon: int,
    *,
    level: float = 0.9,
    covariates: Any = None,
    samples: int = 4000,
    generator: torch.Generator | None = None,
) -> Totals:
    """Intervals on the number of true events ahead, from simulated futures.

    They allow for chance, for the missed events, for the background's course and for the error of
    the fitted rates.
    """
    question = Question(process, z, p, check_count(horizon, "horizon"), covariates, generator)
    return question.totals(level, samples)


@torch.no_grad()
def nowcast_totals(
    process: Model,
    z: Any,
    p: Any,
    steps: int,
    *,
    level: float = 0.9,
    covariates: Any = None,
    samples: int = 4000,
    generator: torch.Generator | None = None,
) -> Totals:
    """As `forecast_totals`, for the last `steps` of `z` itself.

    If `z` was read with `reported`, they count the events whose reports are still to come, and
    allow for the error of the learned delays.
    """
    question = Question(process, z, p, 0, covariates, generator)
    return question.totals(level, samples, check_count(steps, "steps"))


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
    samples: int = 4000,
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
    question = Question(network, z, p, check_count(horizon, "horizon"), covariates, generator)
    return question.quantiles(levels, recorded, samples)
