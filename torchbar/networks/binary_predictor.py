"""What turns a binary network into a forecast: weights that were fitted to predict."""

from dataclasses import dataclass, replace

import numpy as np

from ..checks import InputError

LEVEL, INPUT, KNOWN, CYCLES, TERMS = range(5)  # then come the fading averages


@dataclass(frozen=True, eq=False)
class LogitPredictor:
    """A weighted sum of terms is added to each logit. With no weights, the network is as it stands.

    The terms are 1, the network's input, the effect of covariates and response, the cycles, and
    the logarithms of fading averages over the resting level.

    Attributes:
        weights: `(M, 4 + 2 * scales)`. The node's own fading averages come before everyone's.
        rest: Each node's usual chance, at which the averages start a trial.
        scales: In steps, over which the averages fade.
        frequencies: Of the cycles, in radians a step.
        amplitudes: Theirs, complex, `(M, cycles)`.
        prior_events: Added to the events in an average, which keeps its logarithm finite.
        common: The variance of a factor that all nodes share within a step.
    """

    weights: np.ndarray
    rest: np.ndarray
    scales: np.ndarray
    frequencies: np.ndarray
    amplitudes: np.ndarray
    prior_events: float = 1.0
    common: float = 0.0

    def __post_init__(self) -> None:
        for name in ("prior_events", "common"):  # a file holds them as arrays
            object.__setattr__(self, name, float(getattr(self, name)))
        size, parts = self.rest.shape, vars(self).values()
        wanted = (*size, TERMS + 2 * len(self.scales)), (*size, len(self.frequencies))
        if (self.weights.shape, self.amplitudes.shape) != wanted or not all(
            np.isfinite(part).all() for part in parts
        ):
            raise InputError("The network's predictor is damaged: its parts do not fit together.")

    @classmethod
    def plain(cls, size: int) -> "LogitPredictor":
        none, amplitudes = np.zeros(0), np.zeros((size, 0), complex)
        return cls(np.zeros((size, TERMS)), np.zeros(size), none, none, amplitudes)

    @property
    def rates(self) -> np.ndarray:
        return -np.expm1(-1 / self.scales)

    def of_nodes(self, chosen: np.ndarray) -> "LogitPredictor":
        by_node = "weights", "rest", "amplitudes"
        return replace(self, **{name: getattr(self, name)[chosen] for name in by_node})
