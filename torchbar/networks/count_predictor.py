"""What turns a network of counts into a forecast: weights that were fitted to predict."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..checks import InputError

TERMS = 3  # the baseline, the resting level and the network's input; then the fading averages
LARGEST_COMMON = 10.0
LASTING = 0.5  # the chance that a step's common shock is that of the step before
CHANGED, FAST_LEVELS = 0.3, 3  # the share of such paths, and the averages that they may take


@dataclass(frozen=True, eq=False)
class Predictor:
    """A cell's mean is a weighted sum of terms, times a factor for the season.

    Attributes:
        weights: `(M, 3 + 2 * scales)`. The node's own fading averages come before everyone's.
        rest: Each node's mean count, which stands in for the steps before a trial.
        scales: In steps, over which the averages fade.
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
    common: float = 0.0  # version 3 has none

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
        """The model as it stands. Each missed input adds to the variance of what it brings on."""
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
    """Of a factor on all of a step's means: two nodes' errors then covary by it times their means.

    `damping` weighs the cells, so that the largest counts do not decide alone.
    """
    covariance, products = (
        np.square(each.sum(1)).sum() - np.vdot(each, each)
        for each in ((z - means) * damping, means * damping)
    )
    return float(np.clip(covariance / products, 0, LARGEST_COMMON)) if products > 1e-9 else 0.0


def after_changes(
    averages: np.ndarray, rates: np.ndarray, samples: int, random: np.random.Generator
) -> np.ndarray:
    """Fading averages for each path. In some, the common level has only just changed.

    The slower averages then take a fast one's level, as far as the two differ beyond noise.
    """
    totals, versions = averages.sum(1), [averages]
    for k, rate in enumerate(rates[:-1][:FAST_LEVELS]):
        # Square roots of counts have the variance 1/4, and an average holds about 2 / rate steps.
        squares = (totals[k] ** 0.5 - totals**0.5) ** 2 * 8 / rate
        moved = (1 - 1 / squares.clip(1)) * (np.arange(len(rates)) > k)
        versions.append(averages * (1 + moved * (totals[k] / totals.clip(1e-100) - 1))[:, None])
    changed = random.random(samples) < CHANGED * (len(versions) > 1)
    return np.array(versions)[changed * random.integers(1, max(len(versions), 2), samples)]
