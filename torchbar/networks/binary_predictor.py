"""The stored weights that adapt a binary network's forecasts to recent events."""

from dataclasses import dataclass, replace

import numpy as np

from ..checks import InputError

LEVEL, INPUT, KNOWN, CYCLES, TERMS = range(5)  # columns; the moving averages start at TERMS


@dataclass(frozen=True, eq=False)
class LogitPredictor:
    """A weighted sum of terms is added to each logit. Zero weights leave the network unchanged.

    The terms are 1, the network's input, the effect of covariates and response, the cycles, and
    the logarithms of exponential moving averages of the events, relative to `rest`.

    Attributes:
        weights: `(M, 4 + 2 * scales)`. The node's own averages come before those of all nodes.
        rest: Each node's long-run chance of an event, at which the averages start a trial.
        scales: The time constants of the averages, in steps.
        frequencies: Of the cycles, in radians a step.
        amplitudes: Of the cycles, complex, `(M, cycles)`.
        prior_events: A pseudo-count added to each average, which keeps its logarithm finite.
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
