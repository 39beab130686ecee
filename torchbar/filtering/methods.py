"""Chooses among the filters, and builds one."""

import torch

from ..checks import check_choice, check_count
from .exact import ExactFilter
from .marginals import MarginalFilter
from .particles import ParticleFilter
from .record import Record

MOST_PARTICLE_NODES = 30
MOST_PARTICLE_CELLS = 50_000


def choose_method(method: str, record: Record) -> str:
    check_choice(method, "method", ("auto", "exact", "particle", "marginal"))
    if method != "auto":
        return method
    if ExactFilter.suits(record):
        return "exact"
    # Particle weights collapse as nodes are added, and particles advance one step at a time.
    few = record.num_nodes <= MOST_PARTICLE_NODES and record.z.numel() <= MOST_PARTICLE_CELLS
    return "particle" if few else "marginal"


def seeded(generator: torch.Generator | None, record: Record) -> torch.Generator:
    return generator or torch.Generator(record.A.device).manual_seed(0)


def build_filter(
    method: str, record: Record, particles: int, generator: torch.Generator
) -> ExactFilter | ParticleFilter | MarginalFilter:
    if method == "particle":
        return ParticleFilter(record, check_count(particles, "particles"), generator)
    return ExactFilter(record) if method == "exact" else MarginalFilter(record)
