"""What the background, the checks, the filters and the report ask of a distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Curve = Callable[[Any], np.ndarray]


@dataclass(frozen=True)
class Family:
    """A mean is the expected value of a true cell. Functions act on arrays, cell by cell.

    Attributes:
        link: From a mean to the scale on which weights and offsets add.
        mean: Its inverse.
        largest_mean: What a background may raise a mean to.
        dispersion: From a mean and p, the variance of the unbiased value over that mean.
        unbiased: From recorded counts and p, a value whose mean is that of the true cell.
        process: The sampler, from `A` and `nu`.
        filter: From a `Record`, a method, a number of particles and a generator.
        smoother: From a `Record` and a method.
        paths: From a `Record` and a method. Its `simulate(steps, origin, factors, random)` gives
            means and true events, `(samples, steps, M)`. Steps before the origin agree with the
            record, and a path's `factors` multiply the nodes' means, or their odds.
        unit: That of a weight.
    """

    link: Curve
    mean: Curve
    largest_mean: float
    dispersion: Callable[[Any, Any], np.ndarray]
    unbiased: Callable[[np.ndarray, np.ndarray], np.ndarray]
    process: Callable[..., Any]
    filter: Callable[..., Any]
    smoother: Callable[..., Any]
    paths: Callable[..., Any]
    unit: str

    @property
    def counted(self) -> bool:
        return self.largest_mean > 1

    def variance(self, mean: Any, p: Any = 1) -> np.ndarray:
        """Of the unbiased value, which at p = 1 is the true cell."""
        return mean * self.dispersion(mean, p)

    def offsets(self, multipliers: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """What multiplies a mean by so much, as far as it can grow."""
        mean = mean.clip(1e-12, self.largest_mean)
        return self.link((multipliers * mean).clip(1e-300, self.largest_mean)) - self.link(mean)
