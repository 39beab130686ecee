"""The reproduction number over time."""

from dataclasses import dataclass

import numpy as np

from ..checks import InputError


@dataclass(frozen=True, eq=False)
class Transmission:
    """How transmission moved over the fitted steps, apart from the day of the week.

    Attributes:
        gain: `(T, M)`: the factor on each row of `A`.
        overall: `(T,)`: the events that were transmitted, for each earlier event of any node.
        gain_errors, overall_errors: The standard errors of their logarithms.
    """

    gain: np.ndarray
    gain_errors: np.ndarray
    overall: np.ndarray
    overall_errors: np.ndarray

    def __post_init__(self) -> None:
        shapes = [part.shape for part in vars(self).values()]
        if shapes != [self.gain.shape] * 2 + [self.gain.shape[:1]] * 2 or self.gain.ndim != 2:
            raise InputError("The network's course is damaged: its parts do not fit together.")


def by_node(
    A: np.ndarray, errors: np.ndarray, gain: np.ndarray, gain_errors: np.ndarray, k: float
) -> np.ndarray:
    """`(T, M, 3)`: the events that one event leads to, anywhere, with limits at `k` errors.

    The gains' errors are mostly shared, so they add up. Those of the weights add in squares.
    """
    estimates = gain @ A
    relative = (gain * gain_errors) @ A / estimates.clip(1e-100)
    spread = k * np.sqrt(gain**2 @ errors**2)
    below, above = (np.hypot(estimates * np.expm1(s * k * relative), spread) for s in (-1, 1))
    return np.stack([estimates, (estimates - below).clip(0), estimates + above], -1)
