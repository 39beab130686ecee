"""The Bernoulli family: a cell holds an event or none, and weights add to its log-odds."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..process import BARProcess
from .base import Family
from .filters.methods import build_filter, build_smoother
from .filters.record import Record

if TYPE_CHECKING:
    from .filters.paths import BinaryPaths

LARGEST_TERM = 8.0  # of `occupancy`: larger ones would add more noise than they remove bias


def exact_counts(p: np.ndarray) -> np.ndarray:
    """Up to how many events in a cell `occupancy` is unbiased. Below p = 1/2 its terms explode."""
    growth = np.log(np.maximum(1 / p - 1, 1 + 1e-12))
    return np.maximum(np.floor(math.log(LARGEST_TERM) / growth), 1)


def occupancy(counts: np.ndarray, p: np.ndarray) -> np.ndarray:
    """`1 - (1 - 1/p)^k`, with the terms past `exact_counts` halved once and then left out.

    For `k ~ Binomial(n, p)` the mean of `s^k` is `(1 - p + p s)^n`, which is 0 at `s = 1 - 1/p`.
    """
    most = exact_counts(p)
    weight = (most + 2 - counts).clip(0, 2) / 2
    return 1 - weight * (1 - 1 / p) ** np.minimum(counts, most + 1)


def build_paths(record: Record, method: str) -> "BinaryPaths":
    from .filters.paths import BinaryPaths  # it loads Numba

    return BinaryPaths(record, method)


BINARY = Family(
    link=lambda chance: np.log(chance / (1 - chance)),
    mean=lambda logit: 1 / (1 + np.exp(-np.maximum(logit, -80))),
    largest_mean=0.99,
    dispersion=lambda chance, p: 1 / p - chance,  # Z / p has the mean square chance / p
    unbiased=occupancy,
    process=BARProcess.from_parameters,
    filter=build_filter,
    smoother=build_smoother,
    paths=build_paths,
    unit="log odds",
)
