"""The family of counts: a negative binomial, whose baseline the offsets multiply."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..support.lazy import scipy
from .base import MIN_PROBABILITY, Family

MIN_DISPERSION = 1e-7  # below it, the Poisson formula is numerically more accurate


def log_chance(counts: np.ndarray, means: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """The negative binomial log-probability. Thinning changes the mean, not the dispersion."""

    size = 1 / dispersion.clip(MIN_DISPERSION)
    scores = np.where(dispersion > MIN_DISPERSION, -size * np.log1p(means / size), -means)
    k, mean, size = counts[seen := counts > 0], means[seen], size[seen]
    extra = -np.log(k) - scipy.special.betaln(size, k) - k * np.log(size + mean)
    scores[seen] += scipy.special.xlogy(k, mean) + np.where(
        size < 1 / MIN_DISPERSION, extra, -scipy.special.gammaln(k + 1)
    )
    return scores


class NegativeBinomial(Family):
    name, unit, mean_name = "counts", "events brought on", "expected_{}_events"
    counted = poisson_residuals = True
    largest_mean, least_weight = np.inf, 0.0

    def link(self, mean: Any) -> np.ndarray:
        return np.log(mean)

    def mean(self, linked: Any) -> np.ndarray:
        return np.exp(np.minimum(linked, 80))

    def dispersion(self, mean: Any, p: Any) -> np.ndarray:
        return np.ones_like(mean) / p

    def unbiased(self, counts: np.ndarray, p: np.ndarray) -> np.ndarray:
        return counts / p

    def spectrum_values(self, counts: np.ndarray) -> np.ndarray:
        return np.log2(1 + counts)  # factors on large counts add in their logarithms

    def stored_offsets(self, offsets: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, float]:
        """Not rounded, since large counts would resolve the rounding error."""
        return offsets.clip(-30, 30).astype(np.float32), 1.0

    def log_score(self, z: np.ndarray, means: np.ndarray, dispersion: Any) -> np.ndarray:

        logs = log_chance(*np.broadcast_arrays(z, means.clip(MIN_PROBABILITY), dispersion))
        return (
            -logs[0]
            if len(logs) == 1
            else np.log(len(logs)) - scipy.special.logsumexp(logs, axis=0)
        )

    def quantiles(
        self, levels: Sequence[float], means: np.ndarray, dispersion: Any, draws: Any = None
    ) -> Iterator[np.ndarray]:
        if draws is not None:
            yield from np.quantile(draws(), levels, 0, method="inverted_cdf") * 1.0
            return

        means, size = np.broadcast_arrays(means, 1 / np.maximum(dispersion, MIN_DISPERSION))
        size, chance = size[0], (size / (size + means))[0]
        none = chance**size
        for level in levels:
            values, some = np.zeros(size.shape), none < level
            values[some] = scipy.stats.nbinom.ppf(level, size[some], chance[some])
            yield values


COUNTS = NegativeBinomial()
