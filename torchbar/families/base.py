"""What the background, the checks, the forecasts and the report ask of a distribution."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

LEAST_CHANCE = 1e-12


class Family(ABC):
    """A mean is the expected value of a true cell. Methods act on arrays, cell by cell.

    Attributes:
        counted: Whether a cell's value is its number of events, and not just whether it has any.
        largest_mean: What a background may raise a mean to.
        poisson_residuals: Whether a fit weights its residuals to vary as Poisson counts do.
        unit: That of a weight.
        mean_name: What a table calls the mean of a kind of events, such as "true".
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
        """What multiplies a mean by so much, as far as it can grow."""
        mean = mean.clip(1e-12, self.largest_mean)
        return self.link((multipliers * mean).clip(1e-300, self.largest_mean)) - self.link(mean)

    @abstractmethod
    def spectrum_values(self, counts: np.ndarray) -> np.ndarray | None:
        """What each occupied cell counts for in the search for cycles. None is 1 for all."""

    def background_effort(self, num_nodes: int) -> float:
        """The fraction of the usual budget of cells and trees for estimating the background."""
        return 1.0

    @abstractmethod
    def stored_offsets(self, offsets: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, float]:
        """A background's levels, and the size of one. `shares` are the cells' shares of time."""

    @abstractmethod
    def log_score(self, z: np.ndarray, means: np.ndarray, dispersion: Any) -> np.ndarray:
        """The negative log-likelihood of `z`, under an equal mixture along the first axis."""

    @abstractmethod
    def quantiles(
        self, levels: Sequence[float], means: np.ndarray, dispersion: Any, draws: Any = None
    ) -> Iterator[np.ndarray]:
        """Of that mixture. If it has several parts, `draws()` must give a sample from each."""
