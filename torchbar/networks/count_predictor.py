"""The stored weights that adapt a count network's forecasts to recent counts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..checks import InputError

TERMS = 3  # the baseline, the long-run mean and the network's input; then the moving averages
MAX_COMMON_VARIANCE = 10.0
SHOCK_PERSISTENCE = 0.5  # the chance that a step's common shock is half that of the step before
SHIFT_CHANCE, SHIFT_SCALES = 0.3, 3  # of a level shift in a path; how many fast averages may set it


@dataclass(frozen=True, eq=False)
class Predictor:
    """A cell's mean is a weighted sum of terms, times a factor for the season.

    Attributes:
        weights: `(M, 3 + 2 * scales)`. The node's own averages come before those of all nodes.
        rest: Each node's mean count, which stands in for the steps before a trial.
        scales: The time constants of the averages, in steps.
        dispersion: With `excess`, a count's variance is `mean * (1 + excess + dispersion * mean)`.
        season: The weights of the columns of `Timeline.season`, on the logarithm of the mean.
        common: The part of the dispersion that all nodes share within a step.
    """

    weights: np.ndarray
    rest: np.ndarray
    scales: np.ndarray
    dispersion: np.ndarray
    excess: np.ndarray
    season: np.ndarray
    common: float = 0.0  # absent from files of format version 3

    def __post_init__(self) -> None:
        object.__setattr__(self, "common", float(self.common))  # a file holds it as an array
        size, parts = self.rest.shape, vars(self).values()
        shapes = self.weights.shape, self.dispersion.shape, self.excess.shape
        if shapes != ((*size, TERMS + 2 * len(self.scales)), size, size) or not all(
            np.isfinite(part).all() for part in parts
        ):
            raise InputError("The network's predictor is damaged: its parts do not fit together.")

    @classmethod
    def plain(cls, A: np.ndarray, p: float, dispersion: np.ndarray) -> "Predictor":
        """The unchanged model. Missed parents add to the variance of their offspring."""
        weights, none = np.tile([1.0, 0.0, 1.0], (len(A), 1)), np.zeros(0)
        return cls(weights, np.zeros(len(A)), none, dispersion, (1 - p) * (A**2).sum(1), none)

    def of_nodes(self, chosen: np.ndarray) -> "Predictor":
        by_node = "weights", "rest", "dispersion", "excess"
        return replace(self, **{name: getattr(self, name)[chosen] for name in by_node})

    def dispersion_at(self, means: np.ndarray) -> np.ndarray:
        return self.dispersion + self.excess / means

    def core(self) -> tuple[np.ndarray, ...]:
        """For the compiled filter."""
        parts = self.weights, self.rest, -np.expm1(-1 / self.scales), self.dispersion, self.excess
        return tuple(np.ascontiguousarray(part, float) for part in parts)


def common_variance(z: np.ndarray, means: np.ndarray, damping: Any = 1.0) -> float:
    """The moment estimate of the variance of a factor that multiplies all of a step's means.

    Two nodes' residuals covary by that variance times the product of their means. `damping` weights
    the cells, so that the largest counts do not dominate.
    """
    covariance, products = (
        np.square(each.sum(1)).sum() - np.vdot(each, each)
        for each in ((z - means) * damping, means * damping)
    )
    return float(np.clip(covariance / products, 0, MAX_COMMON_VARIANCE)) if products > 1e-9 else 0.0


def with_level_shifts(
    averages: np.ndarray, rates: np.ndarray, samples: int, random: np.random.Generator
) -> np.ndarray:
    """The moving averages for each path. Some paths assume a recent shift in the common level.

    There the slower averages move to a fast one's level, with positive-part James-Stein shrinkage.
    """
    totals, versions = averages.sum(1), [averages]
    for k, rate in enumerate(rates[:-1][:SHIFT_SCALES]):
        # Square roots of counts have the variance 1/4, and an average holds about 2 / rate steps.
        z_squared = (totals[k] ** 0.5 - totals**0.5) ** 2 * 8 / rate
        shrinkage = (1 - 1 / z_squared.clip(1)) * (np.arange(len(rates)) > k)
        versions.append(averages * (1 + shrinkage * (totals[k] / totals.clip(1e-100) - 1))[:, None])
    shifted = random.random(samples) < SHIFT_CHANCE * (len(versions) > 1)
    return np.array(versions)[shifted * random.integers(1, max(len(versions), 2), samples)]
