"""Chooses among the filters, and builds one."""

import torch

from ..checks import check_choice, check_count
from .exact import ExactFilter
from .marginals import MarginalFilter
from .particles import ParticleFilter
from .record import Record


def choose_method(method: str, record: Record) -> str:
    check_choice(method, "method", ("auto", "exact", "particle", "marginal"))
    if method != "auto":
        return method
    return "exact" if ExactFilter.suits(record) else "marginal"


def seeded(generator: torch.Generator | None, record: Record) -> torch.Generator:
    return generator or torch.Generator(record.A.device).manual_seed(0)


def build_filter(
    method: str, record: Record, particles: int, generator: torch.Generator
) -> ExactFilter | ParticleFilter | MarginalFilter:
    if method == "particle":
        return ParticleFilter(record, check_count(particles, "particles"), generator)
    return ExactFilter(record) if method == "exact" else MarginalFilter(record)
