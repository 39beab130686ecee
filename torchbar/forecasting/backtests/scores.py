"""Proper scores of forecasts of recorded events, cell by cell."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...families.base import Family
from ..forecast import HUB_LEVELS

INTERVAL = 0.05, 0.95
Scores = dict[str, np.ndarray]


@dataclass(frozen=True)
class Forecast:
    """An equal mixture, along the first axis, of the family's distributions.

    Attributes:
        draws: Samples one count from each component. Not needed for a single component.
    """

    family: Family
    means: np.ndarray
    dispersion: Any = 0.0
    draws: Callable[[], Any] | None = None

    def log_score(self, z: np.ndarray) -> np.ndarray:
        return self.family.log_score(z, self.means, self.dispersion)

    def scores(self, z: np.ndarray, intervals: bool = True) -> Scores:
        """The weighted interval score is twice the mean pinball loss (Bracher et al., 2021)."""
        found = {"expected": self.means.mean(0), "log_score": self.log_score(z)}
        if intervals:
            total, limits = np.zeros(z.shape), []
            quantiles = self.family.quantiles(HUB_LEVELS, self.means, self.dispersion, self.draws)
            for level, values in zip(HUB_LEVELS, quantiles, strict=True):
                total += ((z < values) - level) * (values - z)
                limits += [values] * (level in INTERVAL)
            found |= {"wis": 2 * total / len(HUB_LEVELS), "low": limits[0], "high": limits[1]}
        return found
