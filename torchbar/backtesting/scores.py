"""Proper scores of forecasts of recorded events, cell by cell."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..filtering.forecast import HUB_LEVELS

LEAST_CHANCE = 1e-12
INTERVAL = 0.05, 0.95

Scores = dict[str, np.ndarray]


@dataclass(frozen=True)
class Forecast:
    """An equal mixture, along the first axis, of coins or of negative binomials.

    Attributes:
        dispersion: None for coins.
        draws: A count from each part. A single part needs none.
    """

    means: np.ndarray
    dispersion: np.ndarray | None = None
    draws: np.ndarray | None = None

    def log_score(self, z: np.ndarray) -> np.ndarray:
        """The negative logarithm of the chance of `z`."""
        if self.dispersion is None:
            chance = self.means.mean(0).clip(LEAST_CHANCE, 1 - LEAST_CHANCE)
            return -np.log(np.where(z, chance, 1 - chance))
        from scipy.special import logsumexp

        from ..families.filters.linear import log_chance  # it loads Numba

        logs = log_chance(*np.broadcast_arrays(z, self.means.clip(LEAST_CHANCE), self.dispersion))
        return -logs[0] if len(logs) == 1 else np.log(len(logs)) - logsumexp(logs, axis=0)

    def quantiles(self) -> Iterator[np.ndarray]:
        """At each of `HUB_LEVELS`."""
        if self.dispersion is None:
            none = 1 - self.means.mean(0)
            yield from ((none < level) * 1.0 for level in HUB_LEVELS)
        elif self.draws is not None:
            yield from np.quantile(self.draws, HUB_LEVELS, 0, method="inverted_cdf") * 1.0
        else:
            from scipy.stats import nbinom

            means, size = np.broadcast_arrays(self.means, 1 / self.dispersion.clip(1e-7))
            size, chance = size[0], (size / (size + means))[0]
            none = chance**size
            for level in HUB_LEVELS:
                values, some = np.zeros(size.shape), none < level
                values[some] = nbinom.ppf(level, size[some], chance[some])
                yield values

    def scores(self, z: np.ndarray, intervals: bool = True) -> Scores:
        """The weighted interval score is twice the mean pinball loss (Bracher et al., 2021)."""
        found = {"expected": self.means.mean(0), "log_score": self.log_score(z)}
        if intervals:
            total, limits = np.zeros(z.shape), []
            for level, values in zip(HUB_LEVELS, self.quantiles(), strict=True):
                total += ((z < values) - level) * (values - z)
                limits += [values] * (level in INTERVAL)
            found |= {"wis": 2 * total / len(HUB_LEVELS), "low": limits[0], "high": limits[1]}
        return found
