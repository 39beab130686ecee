"""What happens next, and what was missed: filtering, smoothing and forecasts."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..checks import Fraction, check_choice, check_count, check_share
from ..network import Network
from ..process import BARProcess
from .exact import ExactFilter
from .marginals import MarginalFilter
from .particles import ParticleFilter
from .record import Record, prepare

__all__ = [
    "FilterResult",
    "Totals",
    "filter_events",
    "forecast_events",
    "forecast_totals",
    "smooth_events",
]

MOST_PARTICLE_NODES = 30
MOST_PARTICLE_CELLS = 50_000


@dataclass(frozen=True)
class FilterResult:
    """The result of `filter_events`. Probabilities are of true events, not recorded ones.

    Attributes:
        predicted: `P(X[t] = 1 | z before t)`, with shape `(T, M)`.
        filtered: `P(X[t] = 1 | z up to and including t)`, with shape `(T, M)`.
        step_log_likelihood: `log P(z[t] | z before t)`, with shape `(T,)`.
        method: The method that was used.
    """

    predicted: Tensor
    filtered: Tensor
    step_log_likelihood: Tensor
    method: str

    @property
    def log_likelihood(self) -> Tensor:
        """`log P(z)`, with the missed events summed out."""
        return self.step_log_likelihood.sum()


@dataclass(frozen=True)
class Totals:
    """From `forecast_totals`: numbers of true events, as (mean, low, high) on the last axis.

    Attributes:
        by_node: Over the horizon, with shape `(M, 3)`.
        by_step: Over the nodes, with shape `(horizon, 3)`.
        overall: Over both, with shape `(3,)`.
    """

    by_node: Tensor
    by_step: Tensor
    overall: Tensor


def _choose(method: str, record: Record) -> str:
    check_choice(method, "method", ("auto", "exact", "particle", "marginal"))
    if method != "auto":
        return method
    if ExactFilter.suits(record):
        return "exact"
    # Particle weights collapse as nodes are added, and particles advance one step at a time.
    few = record.num_nodes <= MOST_PARTICLE_NODES and record.z.numel() <= MOST_PARTICLE_CELLS
    return "particle" if few else "marginal"


def _seeded(generator: torch.Generator | None, record: Record) -> torch.Generator:
    return generator or torch.Generator(record.A.device).manual_seed(0)


def _build(
    method: str, record: Record, particles: int, generator: torch.Generator
) -> ExactFilter | ParticleFilter | MarginalFilter:
    if method == "particle":
        return ParticleFilter(record, check_count(particles, "particles"), generator)
    return ExactFilter(record) if method == "exact" else MarginalFilter(record)


@torch.no_grad()
def filter_events(
    process: BARProcess | Network,
    z: Any,
    p: Fraction,
    *,
    covariates: Any = None,
    method: str = "auto",
    particles: int = 1000,
    generator: torch.Generator | None = None,
) -> FilterResult:
    """Follow the true events through time, given the recorded ones.

    Each trial starts after a quiet spell, and the results of trials lie end to end.

    Arguments:
        process: A process, or a network if it has covariates or calendar terms.
        z: The recorded events, in any form that `fit_network` takes.
        p: The fraction recorded.
        covariates: Those that the network was fitted with, for the steps of `z`.
        method: `"exact"`, `"particle"`, `"marginal"`, or `"auto"` to choose by size.
        particles: How many the particle filter uses.
        generator: Its source of noise. By default a fixed seed, so that results repeat.

    Example:
        >>> process = BARProcess.from_parameters([[0.0]], [0.0])
        >>> filter_events(process, torch.tensor([[1], [0]]), p=0.5).filtered
        tensor([[1.0000],
                [0.3333]])
    """
    record = prepare(process, z, p, covariates)
    method = _choose(method, record)
    outputs = _build(method, record, particles, _seeded(generator, record)).run()
    predicted, filtered, log_likelihood = (output.to(process.A.dtype) for output in outputs)
    return FilterResult(predicted, filtered, log_likelihood, method)


@torch.no_grad()
def smooth_events(
    process: BARProcess | Network,
    z: Any,
    p: Fraction,
    *,
    covariates: Any = None,
    method: str = "auto",
) -> Tensor:
    """`P(X[t] = 1 | all of z)` with shape `(T, M)`: 1 where recorded, else the chance of a miss.

    The arguments are those of `filter_events`. The methods are `"exact"` and `"marginal"`.
    """
    check_choice(method, "method", ("auto", "exact", "marginal"))
    record = prepare(process, z, p, covariates)
    exact = method == "exact" or (method == "auto" and ExactFilter.suits(record, smoothing=True))
    return (ExactFilter if exact else MarginalFilter)(record).smooth().to(process.A.dtype)


@torch.no_grad()
def forecast_events(
    process: BARProcess | Network,
    z: Any,
    p: Fraction,
    horizon: int,
    *,
    covariates: Any = None,
    method: str = "auto",
    particles: int = 1000,
    generator: torch.Generator | None = None,
) -> Tensor:
    """The chance of a true event in each of the next steps, with shape `(horizon, M)`.

    It continues the last trial. The arguments are those of `filter_events`, except that
    `covariates` must cover the future too: `T + horizon` rows.
    """
    record = prepare(process, z, p, covariates, check_count(horizon, "horizon")).last_trial()
    engine = _build(_choose(method, record), record, particles, _seeded(generator, record))
    return engine.run()[0][-horizon:].to(process.A.dtype)


@torch.no_grad()
def forecast_totals(
    process: BARProcess | Network,
    z: Any,
    p: Fraction,
    horizon: int,
    *,
    level: float = 0.9,
    covariates: Any = None,
    samples: int = 4000,
    generator: torch.Generator | None = None,
) -> Totals:
    """Intervals on the number of true events ahead, from simulated futures.

    They allow for chance and for the missed events, and take the network as known.
    """
    check_share(level, "level", 0.9)
    record = prepare(process, z, p, covariates, check_count(horizon, "horizon")).last_trial()
    past, generator = record[: len(record) - horizon], _seeded(generator, record)
    engine = _build(_choose("auto", past), past, samples, generator)
    engine.run()
    history = engine.draw(check_count(samples, "samples"), generator)

    by_node, by_step = history.new_zeros(samples, record.num_nodes), []
    for base in record.base[-horizon:]:
        events = torch.bernoulli(torch.sigmoid(base + history @ record.A.T), generator=generator)
        history = torch.cat([events, history[:, : -record.num_nodes]], dim=1)
        by_node += events
        by_step.append(events.sum(1))

    def summarise(counts: Tensor) -> Tensor:
        ordered, tail = counts.sort(dim=0).values, int(samples * (1 - level) / 2)
        return torch.stack([counts.mean(0), ordered[tail], ordered[-1 - tail]], -1).to(
            process.A.dtype
        )

    return Totals(*map(summarise, (by_node, torch.stack(by_step, dim=1), by_node.sum(1))))
