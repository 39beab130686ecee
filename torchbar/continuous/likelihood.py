"""The likelihood of complete sequences: the log rates at the events, less the integrated rate."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from .batch import Intervals
from .runner import Runner

POINTS = 24  # in each interval
FINER = 8  # than a short gap: the time scale below which the points are evenly spaced
LEAST_RATE = 1e-30  # added before a logarithm


@cache
def _gauss_legendre() -> tuple[Tensor, Tensor]:
    """On the unit interval."""
    points, weights = np.polynomial.legendre.leggauss(POINTS)
    return torch.from_numpy((points + 1) / 2), torch.from_numpy(weights / 2)


def quadrature(lengths: Tensor, grain: Tensor) -> tuple[Tensor, Tensor]:
    """Offsets into each interval and their weights, on a new last axis.

    It is Gauss-Legendre in `log(offset + scale)`, since rates change fastest just after an event.
    """
    points, weights = (x.to(lengths.dtype).to(lengths.device) for x in _gauss_legendre())
    scale = (torch.minimum(grain, lengths) / FINER).where(lengths > 0, 1)[..., None]
    span = (lengths[..., None] / scale).log1p()
    offsets = scale * (span * points).expm1()
    return offsets, (offsets + scale) * span * weights


def interval_terms(runner: Runner, data: Intervals) -> tuple[Tensor, Tensor]:
    """For each scored interval: every node's integrated rate, and the closing event's rate.

    That rate is 1 where no event closes the interval.
    """
    offsets, weights = quadrature(data.lengths, data.grain())
    rates = runner.intensities_along(data, torch.cat([offsets, data.lengths[..., None]], 2))
    weights = torch.nn.functional.pad(weights[data.scored], (0, 1))
    at_event = rates[:, -1].gather(1, data.next_nodes[data.scored][:, None])[:, 0]
    return (weights[..., None] * rates).sum(1), at_event.where(data.closed[data.scored], 1)
