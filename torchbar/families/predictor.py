"""What turns a network of counts into a forecast: weights that were fitted to predict."""

from dataclasses import dataclass, replace

import numpy as np

from ..checks import InputError

TERMS = 3  # the baseline, the resting level and the network's input; then the fading averages


@dataclass(frozen=True, eq=False)
class Predictor:
    """A cell's mean is a weighted sum of terms, times a factor for the season.

    Attributes:
        weights: `(M, 3 + 2 * scales)`. The node's own fading averages come before everyone's.
        rest: Each node's mean count, which stands in for the steps before a trial.
        scales: In steps, over which the averages fade.
        dispersion: With `excess`, a count's variance is `mean * (1 + excess + dispersion * mean)`.
        season: The weights of the columns of `Timeline.season`, on the logarithm of the mean.
    """

    weights: np.ndarray
    rest: np.ndarray
    scales: np.ndarray
    dispersion: np.ndarray
    excess: np.ndarray
    season: np.ndarray

    def __post_init__(self) -> None:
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
