"""The uncertainty of every weight, and confidence limits that agree with the p-values."""

from dataclasses import dataclass

import numpy as np

NEARLY_QUADRATIC = 0.3  # standard errors below this leave an interval almost symmetric
BEYOND_CHANCE = 5.0  # standard errors, from which the choice of a window adds little to a weight


@dataclass(frozen=True)
class Uncertainty:
    """Arrays shaped like `A`. Pairs that could not be tested have a p-value of 1.

    Attributes:
        flatness: From 0 to 1, how the loss levels off as a weight takes a chance to 0 or 1.
            Version 1 has none, and keeps the symmetric limits that it was published with.
        common_error: For counts, that of a factor on all weights. It is in the standard errors
            but not in the p-values, since no factor moves a weight of 0.
        mapped: For counts, the pairs of the map, which share one test.
        widths: If each pair has one window of lags, its width at its first lag, and 0 elsewhere.
    """

    estimates: np.ndarray
    standard_errors: np.ndarray
    p_values: np.ndarray
    tested: np.ndarray
    flatness: np.ndarray | None = None
    common_error: np.ndarray | None = None
    mapped: np.ndarray | None = None
    widths: np.ndarray | None = None

    def q_values(self) -> np.ndarray:
        groups = [self.tested if self.widths is None else self.widths > 0]
        if self.mapped is not None:
            # Most own weights and neighbours are real, and would lower the bar for the links.
            single = self.tested & ~self.mapped
            groups = [single, single & ~np.eye(len(single), dtype=bool)]
        q_values = np.where(self.tested, self.p_values, 1.0)
        for group in groups:
            adjusted = benjamini_hochberg(self.p_values[group])
            q_values[group] = np.maximum(q_values[group], adjusted)
        return q_values

    def over_windows(self) -> "Uncertainty":
        """With a pair's sum over its window at all of its lags, so that unlike windows compare.

        The best of many windows overstates a weight that is near the noise, so that is shrunk.
        """
        from scipy.special import ndtri

        if self.widths is None:
            return self
        M, z = len(self.widths), -ndtri(self.p_values.clip(1e-300) / 2)
        estimates = self.estimates * (z / BEYOND_CHANCE).clip(max=1)
        sums, errors, tested = (
            np.tile((each * self.widths).reshape(M, -1, M).sum(1), self.widths.shape[1] // M)
            for each in (estimates, self.standard_errors, self.tested)
        )
        return Uncertainty(sums, errors, self.p_values, tested > 0)

    def limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Derived under "Intervals" in docs/inference.md."""
        from scipy.special import ndtri

        k, centre, errors = ndtri((1 + level) / 2), self.estimates, self.standard_errors
        if self.common_error is not None:  # below, the factor's error shrinks with the limit
            z = -ndtri(self.p_values.clip(1e-300) / 2)
            low = centre * (1 - k / z.clip(1e-9)) / np.where(z > k, 1 + k * self.common_error, 1)
            low = np.where(centre > 0, low, -np.inf)
            return np.maximum(low, centre - k * errors), centre + k * errors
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


def benjamini_hochberg(p_values: np.ndarray) -> np.ndarray:
    """Their q-values. SciPy has this too, in a module that takes a second to import."""
    order = np.argsort(-p_values)
    scaled = p_values[order] * len(order) / np.arange(len(order), 0, -1)
    return np.minimum.accumulate(scaled)[np.argsort(order)]
