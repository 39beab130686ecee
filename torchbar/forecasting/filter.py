"""Filtering and smoothing: the posterior of the true events, given the recorded ones."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..data.sources import as_events
from ..networks.network import Model
from .inputs import like_weights
from .models import forecaster_of


@dataclass(frozen=True)
class FilterResult:
    """The result of `filter_events`. Probabilities are of true events, not recorded ones.

    For counts, `predicted` and `filtered` are expected true counts.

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


@torch.no_grad()
def filter_events(
    process: Model,
    z: Any,
    p: Any,
    *,
    covariates: Any = None,
    method: str = "auto",
    particles: int = 1000,
    generator: torch.Generator | None = None,
) -> FilterResult:
    """Follow the true events through time, given the recorded ones.

    Each trial starts from an empty history, and the results of trials are concatenated.

    Arguments:
        process: A process, or a network. A network's background is followed through `z`.
        z: The recorded events, in any form that `fit_network` takes.
        p: The fraction recorded, likewise.
        covariates: Those that the network was fitted with, for the steps of `z`.
        method: `"exact"`, `"particle"`, `"marginal"`, or `"auto"` to choose by size.
        particles: How many the particle filter uses.
        generator: Its random numbers. By default a fixed seed, so that results repeat.

    Example:
        >>> from torchbar import BARProcess
        >>> process = BARProcess.from_parameters([[0.0]], [0.0])
        >>> filter_events(process, torch.tensor([[1], [0]]), p=0.5).filtered
        tensor([[1.0000],
                [0.3333]])
    """
    model = forecaster_of(process)
    engine = model.filter(model.prepare(as_events(z), p, covariates), method, particles, generator)
    predicted, filtered, log_likelihood = (like_weights(process, x) for x in engine.run())
    return FilterResult(predicted, filtered, log_likelihood, engine.method)


@torch.no_grad()
def smooth_events(
    process: Model, z: Any, p: Any, *, covariates: Any = None, method: str = "auto"
) -> Tensor:
    """`P(X[t] = 1 | all of z)` with shape `(T, M)`: 1 where recorded, else the chance of a miss.

    The arguments are those of `filter_events`. The methods are `"exact"` and `"marginal"`.
    For counts, it gives the expected true counts.
    """
    model = forecaster_of(process, method)
    return like_weights(process, model.smooth(model.prepare(as_events(z), p, covariates)))
