"""The Bernoulli family: a cell holds an event or none, and weights add to its log-odds."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .base import MIN_PROBABILITY, Family

MAX_TERM = 8.0  # of `occupancy`: larger ones would add more variance than they remove bias
LEVELS_PER_SD = 4  # rounding then adds half a percent to the variance of the offsets
LEVEL_SIZE_BOUNDS = 0.02, 0.125  # in logits; the largest lets int8 reach 16 logits
MIN_NODES_FOR_FULL_EFFORT = 5  # with fewer, the background's fixed cost would dominate the fit


def exact_counts(p: np.ndarray) -> np.ndarray:
    """Up to how many events in a cell `occupancy` is unbiased. Below p = 1/2 its terms diverge."""
    growth = np.log(np.maximum(1 / p - 1, 1 + 1e-12))
    return np.maximum(np.floor(math.log(MAX_TERM) / growth), 1)


def occupancy(counts: np.ndarray, p: np.ndarray) -> np.ndarray:
    """`1 - (1 - 1/p)^k`, with the terms past `exact_counts` halved once and then left out.

    For `k ~ Binomial(n, p)` the mean of `s^k` is `(1 - p + p s)^n`, which is 0 at `s = 1 - 1/p`.
    """
    most = exact_counts(p)
    weight = (most + 2 - counts).clip(0, 2) / 2
    return 1 - weight * (1 - 1 / p) ** np.minimum(counts, most + 1)


class Bernoulli(Family):
    name, unit, mean_name = "binary", "log odds", "probability_{}_event"
    counted = poisson_residuals = False
    largest_mean, least_weight = 0.99, -math.inf

    def link(self, mean: Any) -> np.ndarray:
        return np.log(mean / (1 - mean))

    def mean(self, linked: Any) -> np.ndarray:
        return 1 / (1 + np.exp(-np.maximum(linked, -80)))

    def dispersion(self, mean: Any, p: Any) -> np.ndarray:
        return 1 / p - mean  # Z / p has the mean square `mean / p`

    def unbiased(self, counts: np.ndarray, p: np.ndarray) -> np.ndarray:
        return occupancy(counts, p)

    def spectrum_values(self, counts: np.ndarray) -> None:
        return None

    def background_effort(self, num_nodes: int) -> float:
        return min(num_nodes / MIN_NODES_FOR_FULL_EFFORT, 1) ** 3  # pairs are fitted in bulk

    def stored_offsets(self, offsets: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, float]:
        """Rounded, since the solver's cost grows with the number of distinct offsets."""
        step = np.clip(np.sqrt((shares @ offsets**2).max()) / LEVELS_PER_SD, *LEVEL_SIZE_BOUNDS)
        return (offsets / step).round().clip(-127, 127).astype(np.int8, order="C"), step

    def log_score(self, z: np.ndarray, means: np.ndarray, dispersion: Any) -> np.ndarray:
        chance = means.mean(0).clip(MIN_PROBABILITY, 1 - MIN_PROBABILITY)
        return -np.log(np.where(z, chance, 1 - chance))

    def quantiles(
        self, levels: Sequence[float], means: np.ndarray, dispersion: Any, draws: Any = None
    ) -> Iterator[np.ndarray]:
        none = 1 - means.mean(0)
        return ((none < level) * 1.0 for level in levels)


BINARY = Bernoulli()
