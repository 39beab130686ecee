"""The automatic penalty level and radius."""

import math

import numpy as np

from ...options import Options
from .rates import Rates

PRIOR_SD = 5.0  # of a weight: weak, and only there to keep it finite under complete separation
LEAST_THRESHOLD = 2.0  # standard errors: below that, one pair in twenty would enter by chance
KNEE = 1.6  # times the weight at which an edge enters
ADMITTED = 8, 3  # features at once into an empty row, at a fixed level and at an automatic one


class Tuning:
    def __init__(self, options: Options, rates: Rates, allowed: np.ndarray) -> None:
        self.options, self.rates, self.allowed = options, rates, allowed
        self.ridge = 1 / (rates.num_steps * PRIOR_SD**2) if options.penalty == "auto" else 0.0
        self.radius = self._choose_radius()

    def _choose_radius(self) -> np.ndarray:
        """The noise of the loss grows with the weights, so the ball grows with the evidence."""
        rates = self.rates
        if self.options.radius != "auto":
            return np.full(len(rates.rate), float(self.options.radius))
        live = ~rates.constant if (~rates.constant).any() else rates.constant
        efficiency = 1 / rates.inflation
        evidence = rates.num_steps * rates.target_variance * efficiency * efficiency[live].mean()
        missed = 1 - rates.p[live].mean()
        # A rare node needs larger weights to fire at all, and long memory repeats them at each lag.
        room = np.maximum(abs(rates.family.link(rates.rate)) / 2, 1) * math.sqrt(rates.design.lags)
        return room * np.maximum(np.sqrt(evidence / max(missed, 1e-12)), 1.0)

    def choose_threshold(
        self, targets: np.ndarray, scores: np.ndarray, variances: np.ndarray
    ) -> float:
        """In standard errors, from the scores of the first screening."""
        rates = self.rates
        noise = rates.score_noise(targets, scores, variances, rates.null_noise(targets))
        z = abs(scores) * np.sqrt(rates.num_steps / noise)
        z = z[self.allowed[targets]]
        if self.options.lam != "auto" or not len(z):
            return 0.0
        return threshold_among(z, len(targets))

    def levels(
        self, targets: np.ndarray, scores: np.ndarray, variances: np.ndarray, threshold: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The penalty's `lam` and `knee` for every feature of some rows."""
        rates = self.rates
        null_noise = rates.null_noise(targets)
        if self.options.lam == "auto":
            noise = rates.score_noise(targets, scores, variances, null_noise)
            lam = self.options.strictness * threshold * np.sqrt(noise / rates.num_steps)
        else:
            noise = null_noise
            lam = np.full(variances.shape, self.options.strictness * self.options.lam)
        if self.options.penalty == "l1" or self.options.lam == 0:
            return lam, np.full(lam.shape, math.inf)
        curvature = rates.target_variance[targets, None] * rates.feature_variance
        entry = lam / (curvature * noise / null_noise) / rates.overlap[targets]
        # Towards a count of zero the loss flattens, so the same score stands for a larger weight.
        skew = rates.target_skew(targets) * rates.feature_skew * rates.p[targets, None]
        fall = np.clip(np.sign(scores) * skew * rates.feature_p * entry, 1e-6, 0.99)
        return lam, KNEE * entry * -np.log1p(-fall) / fall

    def admissions(self, used: int) -> int:
        """How many features may join a working set at once."""
        # An automatic level is fixed on entry, and is more accurate once the stronger edges are in.
        return max(used, ADMITTED[self.options.lam == "auto"])


def threshold_among(z: np.ndarray, most: int) -> float:
    """`sqrt(2 log(pairs / edges))` standard errors, with up to `most` edges counted from `z`.

    That is the threshold of Abramovich, Benjamini, Donoho and Johnstone (2006).
    """
    if not (most := min(most, len(z))):
        return LEAST_THRESHOLD
    largest = -np.sort(np.partition(-z, most - 1)[:most])
    counts = np.arange(1, most + 1)
    found = counts[largest > np.sqrt(2 * np.log(len(z) / counts))].max(initial=0)
    # For each edge above the threshold, about one more is expected just below it.
    return max(math.sqrt(2 * math.log(len(z) / np.clip(2 * found, 1, most))), LEAST_THRESHOLD)
