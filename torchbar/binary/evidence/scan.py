"""A scan statistic: finds the short window of lags that departs most from each pair's curve.

All the other lags serve as its placebo lags. The steps are under "A window for each pair" in
docs/inference.md.
"""

import numpy as np
from scipy import special
from scipy.ndimage import maximum_filter1d

from ...support.threads import in_threads
from ..solver.lag_windows import grain_of
from ..solver.tuning import PRIOR_SD, threshold_among
from .covariances import AMPLITUDES, hump_shapes, smooth_shapes
from .mixture import Mixture, median_curve
from .multiplicity import adjust_z, empirical_null, simes, window_weights
from .placebo import EVERY_PAIR_UP_TO, MAX_PAIRS, two_sided_spans

MAX_SPANS = 4  # in a window: a longer one is hard to tell from a hump of shared input
FLANK_SPANS = 3  # on each side of a window, from which the curve is interpolated across it
MIN_PAIRS_FOR_MEDIAN = 12  # so that the median curve is that of a pair with no edge
MIN_PAIRS_FOR_NULL = 60  # to estimate the quantiles of an empirical null
MIN_Z_TO_RETEST = 1.65  # p = 0.1: among very many pairs, the others skip the second stage
MIN_PEAK_Z = 2.7  # a peak with a smaller z-score is never excluded from the shared part
PAIRS_AT_ONCE = 500


class Scan:
    """Pairs are numbered as in a flat `(M, M)` array, and heights are on Anscombe's scale.

    Attributes:
        windows: The candidates, as lags `near` to `far - 1`, once for each shape of `peaks`.
        best: The index of each pair's selected window, which the arrays below describe.
        height: Its height above the shared part, with a `variance` and a `z`.
        significant: The height where it is significant, and 0 elsewhere.
        shared: The level of the shared part.
        log_factor: The logarithm of the factor by which selection multiplies the p-value.
    """

    def __init__(
        self,
        spans: np.ndarray,
        last: int,
        curves: np.ndarray,
        noise: np.ndarray,
        usable: np.ndarray,
    ) -> None:
        """`last` is the last lag, `curves` is from `as_curves`, and the others are `(M, M)`."""
        (near, far), M = spans.T, len(curves)
        self.last, self.curves, self.noise = last, curves.reshape(M * M, -1), noise.ravel()
        self.lags, self.widths = two_sided_spans(near, far)

        limits = np.r_[near[(near > 0) & (near <= last)], last + 1]
        lengths = range(1, min(MAX_SPANS + 1, len(limits)))
        by_length = [np.c_[limits[:-length], limits[length:]] for length in lengths]
        self.windows = np.concatenate(by_length * 2)
        even = np.concatenate([np.full(len(each), 1 / len(each)) for each in by_length * 2])
        self.prior = np.tile(even / even.sum() / 2, 2)  # of the peaks, and then of the troughs
        first, stop = self.windows.T[..., None]
        self.averages = ((first <= self.lags) & (self.lags < stop)) * self.widths / (stop - first)
        # Each is tried as a box and, since delays jitter, as a bell at half height at its ends.
        bells = 0.5 ** ((2 * self.lags + 1 - first - stop) / (stop - first)) ** 2 * (self.lags > 0)
        peaks = np.where(np.arange(len(bells))[:, None] < len(bells) / 2, self.averages > 0, bells)
        self.peaks = peaks / np.vecdot(peaks, self.averages)[:, None]

        self.reverse = np.arange(M * M).reshape(M, M).T.ravel()
        links = np.flatnonzero(usable & ~np.eye(M, dtype=bool))
        self.sample = np.random.default_rng(0).permutation(links)[:MAX_PAIRS]
        self.best, self.variance = np.zeros(M * M, int), np.full(M * M, PRIOR_SD**2)
        self.height, self.shared, self.z, self.log_factor, self.significant = np.zeros((5, M * M))

    def run(self, pairs: np.ndarray) -> "Scan":
        """Test under one smooth process, then under a mixture fitted without significant peaks."""
        lags, everything = self.lags / grain_of(self.last), np.ones(len(self.lags), bool)
        smooth, humps = (
            [size**2 * shape for shape in shapes(lags) for size in AMPLITUDES]
            for shapes in (smooth_shapes, hump_shapes)
        )
        processes = Mixture([[0 * smooth[0], *smooth, *humps]], self.widths, everything)
        rest, noise, median = self._sample()
        model = processes.best_for_median(rest, noise, among=1 + len(smooth))
        null = self._null(model, median)

        def first_stage(some: np.ndarray) -> None:
            self._test(some, model, median, null)
            self.shared[some] = self._level(some, model, median)

        in_threads(first_stage, np.array_split(pairs, len(pairs) // PAIRS_AT_ONCE + 1))

        abs_z = abs(adjust_z(self.z, self.log_factor))
        threshold = max(threshold_among(abs_z[pairs], len(pairs)), MIN_PEAK_Z)
        # A strong edge distorts its reverse's curve, so only the larger z-score of the two counts.
        self.significant = self.height * ((abs_z > threshold) & (abs_z >= abs_z[self.reverse]))
        rest, noise, median = self._sample()
        model = processes.learn(rest, noise)
        pairs = pairs[(abs_z[pairs] > MIN_Z_TO_RETEST) | (len(abs_z) <= EVERY_PAIR_UP_TO)]
        null = self._null(model, median)
        self._test(pairs, model, median, null, learn_prior=True)
        # Again, less the reverse's new peak, so that a pair's two edges do not mask each other.
        self.significant = self.height * (abs(adjust_z(self.z, self.log_factor)) > threshold)
        self._test(pairs, model, median, null, learn_prior=True)
        self.shared[pairs] = self._level(pairs, model, median)
        return self

    def _peak(self, pairs: np.ndarray, heights: np.ndarray) -> np.ndarray:
        return self.peaks[self.best[pairs]] * heights[pairs, None]

    def _curves(self, pairs: np.ndarray) -> np.ndarray:
        """These pairs' curves, minus the significant peaks of their reverses."""
        curves = self.curves[pairs] - self._peak(self.reverse[pairs], self.significant)[:, ::-1]
        # A node always coincides with itself at lag 0, so replace that uninformative value.
        itself, centre = self.reverse[pairs] == pairs, len(self.lags) // 2
        curves[itself, centre] = curves[itself, centre - 3 : centre].mean(1)
        return curves

    def _sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sample's shared parts minus their median curve, their noise, and that median."""
        rest = self._curves(self.sample) - self._peak(self.sample, self.significant)
        noise, median = self.noise[self.sample], np.zeros(len(self.lags))
        if len(rest) >= MIN_PAIRS_FOR_MEDIAN:
            median = median_curve(self.lags, self.last, rest, noise)
        return rest - median, noise, median

    def _null(self, model: Mixture, median: np.ndarray) -> np.ndarray:
        if len(self.sample) < MIN_PAIRS_FOR_NULL:
            return np.array([0.0, 1.0, 1.0])
        heights, variances, _ = self._contrasts(self.sample, model, median)
        return empirical_null(heights / np.sqrt(variances))

    def _contrasts(self, pairs: np.ndarray, model: Mixture, median: np.ndarray) -> np.ndarray:
        """`Mixture.contrasts`, with the count's variance scaled to give the likelihood-ratio z.

        For a ratio R that z is `sqrt(2 (R log R - R + 1))`, where Anscombe's is `2 (sqrt(R) - 1)`.
        """
        curves, noise = self._curves(pairs), self.noise[pairs]
        heights, variances, _ = found = model.contrasts(curves - median, noise, self.peaks)
        measured = 2 + curves @ self.averages.T
        rise = (measured / (measured - heights).clip(0.3)).clip(1e-3)
        rise[abs(rise - 1) < 1e-3] = 1.001
        factor = 2 * (rise - 1) ** 2 / (rise**2 * (2 * np.log(rise) - 1) + 1)
        variances += (factor - 1) * noise[:, None] / (self.peaks**2 @ self.widths)
        return found

    def _test(
        self,
        pairs: np.ndarray,
        model: Mixture,
        median: np.ndarray,
        null: np.ndarray,
        learn_prior: bool = False,
    ) -> None:
        heights, variances, gains = self._contrasts(pairs, model, median)
        centre, below, above = null
        heights -= centre * np.sqrt(variances)
        variances *= np.square(np.where(heights > 0, above, below))
        z = heights / np.sqrt(variances)
        z = np.c_[z, -z]
        prior = np.broadcast_to(self.prior, z.shape)
        if learn_prior:  # self-edges have other delays, so they take no part in this
            prior, links = prior.copy(), self.reverse[pairs] != pairs
            prior[links] = window_weights(z[links], self.prior)
        best = (np.tile(gains, 2) * (z > 0) + np.log(prior)).argmax(1) % len(self.windows)
        chosen = np.arange(len(pairs)), best
        self.best[pairs], self.z[pairs] = best, z[chosen]
        self.height[pairs], self.variance[pairs] = heights[chosen], variances[chosen]
        own = np.log(2) + special.log_ndtr(-abs(z[chosen]))
        self.log_factor[pairs] = (simes(z, prior) - own).clip(0)

    def _level(self, pairs: np.ndarray, model: Mixture, median: np.ndarray) -> np.ndarray:
        """The shared part in each pair's window, with the peak replaced by its flanks' mean."""
        rest, averages = self._curves(pairs) - median, self.averages[self.best[pairs]]
        gap = maximum_filter1d(averages > 0, 3)  # the window, and one span on each side
        wider = maximum_filter1d(averages > 0, 3 + 2 * FLANK_SPANS)
        flanks = np.average(rest, 1, (wider & ~gap) * self.widths, keepdims=True)
        smoothed = model.smooth(np.where(gap, flanks, rest), self.noise[pairs])
        return np.vecdot(median + smoothed, averages)
