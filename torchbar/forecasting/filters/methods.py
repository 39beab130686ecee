"""Chooses among the filters, and builds one."""

import torch

from ...checks import check_choice, check_draws
from .exact import ExactFilter
from .marginals import MarginalFilter
from .particles import ParticleFilter
from .record import Record


def build_filter(
    record: Record, method: str, particles: int = 1, generator: torch.Generator | None = None
) -> ExactFilter | ParticleFilter | MarginalFilter:
    check_choice(method, "method", ("auto", "exact", "particle", "marginal"))
    if method == "particle":
        return ParticleFilter(record, check_draws(particles, "particles"), record.seeded(generator))
    exact = method == "exact" or (method == "auto" and ExactFilter.suits(record))
    return (ExactFilter if exact else MarginalFilter)(record)


def build_smoother(record: Record, method: str) -> ExactFilter | MarginalFilter:
    check_choice(method, "method", ("auto", "exact", "marginal"))
    exact = method == "exact" or (method == "auto" and ExactFilter.suits(record, smoothing=True))
    return (ExactFilter if exact else MarginalFilter)(record)
