"""The interface of a distribution, as the background, checks, forecasts and report use it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

MIN_PROBABILITY = 1e-12  # keeps log scores finite


class Family(ABC):
    """A mean is the expected value of a true cell. Methods act on arrays, cell by cell.

    Attributes:
        counted: Whether a cell's value is its number of events, and not just whether it has any.
        largest_mean: The cap on a mean that the background raises.
        poisson_residuals: Whether a fit weights its residuals to vary as Poisson counts do.
        unit: The unit of a weight.
        mean_name: The template of a column name, filled with "true", "recorded" or "missed".
    """

    name: str
    counted: bool
    largest_mean: float
    least_weight: float
    poisson_residuals: bool
    unit: str
    mean_name: str

    @abstractmethod
    def link(self, mean: Any) -> np.ndarray:
        """From a mean to the scale on which offsets add."""

    @abstractmethod
    def mean(self, linked: Any) -> np.ndarray:
        """The inverse link."""

    @abstractmethod
    def dispersion(self, mean: Any, p: Any) -> np.ndarray:
        """The variance of the unbiased value, over its mean."""

    @abstractmethod
    def unbiased(self, counts: np.ndarray, p: np.ndarray) -> np.ndarray:
        """From recorded counts, a value whose mean is that of the true cell."""

    def variance(self, mean: Any, p: Any = 1) -> np.ndarray:
        """Of the unbiased value, which at p = 1 is the true cell."""
        return mean * self.dispersion(mean, p)

    def offsets(self, multipliers: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The offsets on the link scale that multiply the means so, up to `largest_mean`."""
        mean = mean.clip(1e-12, self.largest_mean)
        return self.link((multipliers * mean).clip(1e-300, self.largest_mean)) - self.link(mean)

    @abstractmethod
    def spectrum_values(self, counts: np.ndarray) -> np.ndarray | None:
        """Each occupied cell's value in the periodogram. None means 1 for all."""

    def background_effort(self, num_nodes: int) -> float:
        """The fraction of the usual budget of cells and trees for estimating the background."""
        return 1.0

    @abstractmethod
    def stored_offsets(self, offsets: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, float]:
        """The offsets as stored levels, and their unit. `shares` weight the rows by duration."""

    @abstractmethod
    def log_score(self, z: np.ndarray, means: np.ndarray, dispersion: Any) -> np.ndarray:
        """The negative log-likelihood of `z`, under an equal mixture along the first axis."""

    @abstractmethod
    def quantiles(
        self, levels: Sequence[float], means: np.ndarray, dispersion: Any, draws: Any = None
    ) -> Iterator[np.ndarray]:
        """Of that mixture. With several components, `draws()` must give a sample from each."""
