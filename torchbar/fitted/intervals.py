"""The uncertainty of every weight, and confidence limits that agree with the p-values."""

from dataclasses import dataclass

import numpy as np

NEARLY_QUADRATIC = 0.3  # standard errors below this leave an interval almost symmetric


@dataclass(frozen=True)
class Uncertainty:
    """Arrays shaped like `A`. Pairs that could not be tested have a p-value of 1.

    Attributes:
        flatness: From 0 to 1, how the loss levels off as a weight takes a chance to 0 or 1.
            Version 1 has none, and keeps the symmetric limits that it was published with.
    """

    estimates: np.ndarray
    standard_errors: np.ndarray
    p_values: np.ndarray
    tested: np.ndarray
    flatness: np.ndarray | None = None

    def limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Derived under "Intervals" in docs/inference.md."""
        from scipy.special import ndtri

        k, centre, errors = ndtri((1 + level) / 2), self.estimates, self.standard_errors
        if self.flatness is None:
            return centre - k * errors, centre + k * errors

        # The loss of a small count: steep towards a weight of zero, and flat away from it.
        bend = (self.flatness * (errors / NEARLY_QUADRATIC).clip(max=1) ** 2).clip(1e-4)
        x = bend * k * errors
        inward = np.log1p(x + x**2 / 2)
        for _ in range(4):  # Newton's method; SciPy's lambertw loses its digits for a small x
            inward -= (np.expm1(inward) - inward - x**2 / 2) / np.expm1(inward).clip(1e-300)
        with np.errstate(divide="ignore"):
            outward = np.where(
                centre > 0, -np.log1p(-x.clip(max=1)), np.where(x < 3, x + x**2 / 4, np.inf)
            )
        inward, outward = inward / bend, outward / bend

        z = -ndtri(self.p_values.clip(1e-300) / 2)
        inward = np.where(
            self.p_values < 1 - level,
            np.minimum(inward, abs(centre) * np.minimum((k / z.clip(k)) ** 0.25, 1 - 1e-9)),
            np.maximum(inward, abs(centre) * (1 + (k - z) / (4 * k))),
        )
        below, above = np.where(centre > 0, [inward, outward], [outward, inward])
        return centre - below, centre + above
