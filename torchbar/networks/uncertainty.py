"""The uncertainty of every weight, with one class for each kind of confidence interval."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..support.lazy import scipy

MAX_SYMMETRIC_ERROR = 0.3  # in logits; a smaller standard error gives an almost symmetric interval
MIN_Z_UNSHRUNK = 5.0  # above this z-score, selecting the best window adds little bias


@dataclass(frozen=True)
class Uncertainty:
    """Wald intervals. Arrays are shaped like `A`, and an untested pair has a p-value of 1."""

    estimates: np.ndarray
    standard_errors: np.ndarray
    p_values: np.ndarray
    tested: np.ndarray

    @classmethod
    def untested(cls, A: np.ndarray, error: float) -> Self:
        return cls(A, np.full(A.shape, error), np.ones(A.shape), np.zeros(A.shape, bool))

    @property
    def z(self) -> np.ndarray:
        """The absolute z-scores that give the p-values."""

        return -scipy.special.ndtri(self.p_values.clip(1e-300) / 2)

    @property
    def listed(self) -> np.ndarray:
        """The entries of `A` that stand for an edge."""
        return np.ones(self.tested.shape, bool)

    def columns(self, mask: np.ndarray) -> dict[str, np.ndarray]:
        """Further columns that identify these entries, beside source, target and lag."""
        return {}

    def comparable(self) -> "Uncertainty":
        """In the form in which two fits can be compared, entry by entry."""
        return self

    def test_families(self) -> list[np.ndarray]:
        """Masks of the sets of tests within which the false discovery rate is controlled."""
        return [self.tested]

    def q_values(self) -> np.ndarray:
        q_values = np.where(self.tested, self.p_values, 1.0)
        for tests in self.test_families():
            q_values[tests] = np.maximum(q_values[tests], benjamini_hochberg(self.p_values[tests]))
        return q_values

    def limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        margin = normal_quantile(level) * self.standard_errors
        return self.estimates - margin, self.estimates + margin


@dataclass(frozen=True)
class LogitUncertainty(Uncertainty):
    """Approximate profile-likelihood intervals, derived under "Intervals" in docs/inference.md.

    Attributes:
        flatness: From 0 to 1, how much the loss flattens as a weight drives a chance to 0 or 1.
    """

    flatness: np.ndarray

    def limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        k, centre, errors = normal_quantile(level), self.estimates, self.standard_errors
        # The loss of a small Poisson count: steep towards a zero weight and flat away from it.
        skew = (self.flatness * (errors / MAX_SYMMETRIC_ERROR).clip(max=1) ** 2).clip(1e-4)
        x = skew * k * errors
        inward = np.log1p(x + x**2 / 2)
        for _ in range(4):  # Newton's method; SciPy's lambertw loses its digits for a small x
            inward -= (np.expm1(inward) - inward - x**2 / 2) / np.expm1(inward).clip(1e-100)
        with np.errstate(divide="ignore"):
            expanded = np.where(x < 3, x + x**2 / 4, np.inf)
            outward = np.where(centre > 0, -np.log1p(-x.clip(max=1)), expanded)
        inward, outward = inward / skew, outward / skew

        z = self.z  # the interval must exclude 0 exactly when the test rejects
        inward = np.where(
            self.p_values < 1 - level,
            np.minimum(inward, abs(centre) * np.minimum((k / z.clip(k)) ** 0.25, 1 - 1e-9)),
            np.maximum(inward, abs(centre) * (1 + (k - z) / (4 * k))),
        )
        below, above = np.where(centre > 0, [inward, outward], [outward, inward])
        return centre - below, centre + above


@dataclass(frozen=True)
class WindowUncertainty(LogitUncertainty):
    """For a fit in which each pair has one window of lags, and so one test.

    Attributes:
        widths: A window's width at its first lag, and 0 elsewhere.
    """

    widths: np.ndarray

    @property
    def listed(self) -> np.ndarray:
        return self.widths > 0

    def columns(self, mask: np.ndarray) -> dict[str, np.ndarray]:
        return {"width": self.widths[mask]}

    def test_families(self) -> list[np.ndarray]:
        return [self.listed]

    def comparable(self) -> Uncertainty:
        """Each pair's sum over its window, repeated at every lag.

        The best of many windows overstates a weak effect (the winner's curse), so that is shrunk.
        """
        M, estimates = len(self.widths), self.estimates * (self.z / MIN_Z_UNSHRUNK).clip(max=1)
        sums, errors, tested = (
            np.tile((each * self.widths).reshape(M, -1, M).sum(1), self.widths.shape[1] // M)
            for each in (estimates, self.standard_errors, self.tested)
        )
        return Uncertainty(sums, errors, self.p_values, tested > 0)


@dataclass(frozen=True)
class CountUncertainty(Uncertainty):
    """For weights that are never negative, and are known only up to a common factor.

    Attributes:
        common_error: The standard error of that factor. It is in the weights' standard errors but
            not in their p-values, since no factor moves a weight of 0.
        mapped: The pairs of the map, which share one test.
    """

    common_error: np.ndarray
    mapped: np.ndarray

    @classmethod
    def of(
        cls,
        estimates: np.ndarray,
        errors: np.ndarray,
        z: np.ndarray,
        tested: np.ndarray,
        common_error: float,
        mapped: np.ndarray,
    ) -> Self:
        """From standard errors that exclude the factor's. Negative estimates get p-values of 1."""

        estimates, errors = np.where(tested, estimates, 0), np.where(tested, errors, 1)
        positive = estimates.clip(0)
        p_values = 2 * scipy.special.ndtr(-z.clip(0) * tested)
        # The factor's error grows with the true weight, which may lie at the upper limit.
        largest = estimates + 2 * np.hypot(errors, common_error * positive)
        errors = np.hypot(errors, common_error * largest.clip(0, 2 * positive))
        return cls(estimates, errors, p_values, tested, np.array(common_error), mapped)

    def test_families(self) -> list[np.ndarray]:
        """Most self-weights and neighbours are non-null, and would loosen the FDR threshold."""
        single = self.tested & ~self.mapped
        return [single, single & ~np.eye(len(single), dtype=bool)]

    def limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The factor's error shrinks with the weight, so the lower limit is above Wald's."""
        k, centre, z = normal_quantile(level), self.estimates, self.z
        # A likelihood-ratio z can far exceed Wald's. Then it only keeps the limit above 0.
        least_variance = self.standard_errors**2 - (2 * self.common_error * centre) ** 2
        wald = abs(centre) / np.sqrt(least_variance.clip(1e-100))
        z = np.minimum(z, np.maximum(wald, k * (z / k) ** 0.25))
        low = centre * (1 - k / z.clip(1e-9)) / np.where(z > k, 1 + k * self.common_error, 1)
        wald_low, high = super().limits(level)
        return np.maximum(np.where(centre > 0, low, -np.inf), wald_low), high


@dataclass(frozen=True)
class OwnDelayUncertainty(CountUncertainty):
    """For counts, if the coincidences of some pair show a delay of its own.

    Attributes:
        lags: Each pair's median delay.
    """

    lags: np.ndarray

    def columns(self, mask: np.ndarray) -> dict[str, np.ndarray]:
        return {"lag": self.lags[mask]}


def from_fields(fields: dict[str, Any]) -> Uncertainty:
    """The kind that has just these fields. In old pickles, those of other kinds are None."""
    fields = {name: values for name, values in fields.items() if values is not None}
    kinds = Uncertainty, LogitUncertainty, WindowUncertainty, CountUncertainty, OwnDelayUncertainty
    for kind in kinds:
        if fields.keys() == kind.__dataclass_fields__.keys():
            return kind(**fields)
    raise KeyError(sorted(fields))


def normal_quantile(level: float) -> float:
    """The critical value of a two-sided normal interval at this confidence level."""

    return float(scipy.special.ndtri((1 + level) / 2))


def benjamini_hochberg(p_values: np.ndarray) -> np.ndarray:
    """Their q-values. SciPy has this too, in a module that takes a second to import."""
    order = np.argsort(-p_values)
    scaled = p_values[order] * len(order) / np.arange(len(order), 0, -1)
    return np.minimum.accumulate(scaled)[np.argsort(order)]
