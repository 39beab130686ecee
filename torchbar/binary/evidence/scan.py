"""Scans each pair's curve of coincidences for a short window that stands out from the rest.

All the other lags serve as its placebo lags. The steps are under "A window for each pair" in
docs/inference.md.
"""

import numpy as np
from scipy import special
from scipy.ndimage import maximum_filter1d

from ...support.threads import in_threads
from ..solver.lag_windows import grain_of
from ..solver.tuning import PRIOR_SD, threshold_among
from .mixture import Mixture, usual_curve
from .multiplicity import allow_for_choice, empirical_null, simes, where_edges_lie
from .placebo import EVERY_PAIR_UP_TO, MOST_PAIRS, two_sided_spans
from .shapes import SIZES, hump_shapes, smooth_shapes

MOST_SPANS = 4  # in a window: a longer one is hard to tell from a hump of shared input
FLANK = 3  # spans on each side of a window and its tails
FEWEST_PAIRS = 12  # for their median to be no edge's curve
MANY_PAIRS = 60  # for their quantiles to show what a pair with no edge looks like
REMARKABLE = 1.65  # standard errors: below that, among very many pairs, the first look is enough
CLEAR = 2.7  # standard errors, at least, for a peak not to count as shared input
PAIRS_AT_ONCE = 500


class Scan:
    """Pairs are numbered as in a flat `(M, M)` array, and heights are on the scale of `root`.

    Attributes:
        windows: All that are tried, as lags `near` up to `far`, once for each shape of `peaks`.
        best: Each pair's. The arrays below are of that one.
        height: How far it stands above the shared part, with a `variance` and a `z`.
        shared: The level of that part.
        cost: The logarithm of the factor by which the choice raises the p-value.
    """

    def __init__(
        self,
        spans: np.ndarray,
        last: int,
        curves: np.ndarray,
        noise: np.ndarray,
        usable: np.ndarray,
    ) -> None:
        """`curves` is `(M, M, leads and lags)`, and the two after it are `(M, M)`."""
        (near, far), M = spans.T, len(curves)
        self.last, self.curves, self.noise = last, curves.reshape(M * M, -1), noise.ravel()
        self.lags, self.widths = two_sided_spans(near, far)

        limits = np.r_[near[(near > 0) & (near <= last)], last + 1]
        lengths = range(1, min(MOST_SPANS + 1, len(limits)))
        by_length = [np.c_[limits[:-length], limits[length:]] for length in lengths]
        self.windows = np.concatenate(by_length * 2)
        even = np.concatenate([np.full(len(each), 1 / len(each)) for each in by_length * 2])
        self.prior = np.tile(even / even.sum() / 2, 2)  # of the peaks, and then of the troughs
        first, stop = self.windows.T[..., None]
        self.averages = ((first <= self.lags) & (self.lags < stop)) * self.widths / (stop - first)
        # Each is tried as it is and, since delays jitter, as a bell of half the height at its ends.
        bells = 0.5 ** ((2 * self.lags + 1 - first - stop) / (stop - first)) ** 2 * (self.lags > 0)
        peaks = np.where(np.arange(len(bells))[:, None] < len(bells) / 2, self.averages > 0, bells)
        self.peaks = peaks / np.vecdot(peaks, self.averages)[:, None]

        self.reverse = np.arange(M * M).reshape(M, M).T.ravel()
        apart = np.flatnonzero(usable & ~np.eye(M, dtype=bool))
        self.sample = np.random.default_rng(0).permutation(apart)[:MOST_PAIRS]
        self.best, self.variance = np.zeros(M * M, int), np.full(M * M, PRIOR_SD**2)
        self.height, self.shared, self.z, self.cost, self.clear = np.zeros((5, M * M))

    def run(self, pairs: np.ndarray) -> "Scan":
        """First under one smooth process. Then, with the clear peaks off, under a mixture."""
        lags, everything = self.lags / grain_of(self.last), np.ones(len(self.lags), bool)
        smooth, humps = (
            [size**2 * shape for shape in shapes(lags) for size in SIZES]
            for shapes in (smooth_shapes, hump_shapes)
        )
        processes = Mixture([[0 * smooth[0], *smooth, *humps]], self.widths, everything)
        rest, noise, usual = self._sample()
        model = processes.likeliest(rest, noise, among=1 + len(smooth))
        null = self._null(model, usual)

        def first_stage(some: np.ndarray) -> None:
            self._test(some, model, usual, null)
            self.shared[some] = self._level(some, model, usual)

        in_threads(first_stage, np.array_split(pairs, len(pairs) // PAIRS_AT_ONCE + 1))

        sure = abs(allow_for_choice(self.z, self.cost))
        bar = max(threshold_among(sure[pairs], len(pairs)), CLEAR)
        # A strong edge bends its reverse's curve, so only the surer of the two counts.
        self.clear = self.height * ((sure > bar) & (sure >= sure[self.reverse]))
        rest, noise, usual = self._sample()
        model = processes.learn(rest, noise)
        pairs = pairs[(sure[pairs] > REMARKABLE) | (len(sure) <= EVERY_PAIR_UP_TO)]
        null = self._null(model, usual)
        self._test(pairs, model, usual, null, learning=True)
        # Once more without the reverse's new peak, so that a pair's two edges do not mask each other.
        self.clear = self.height * (abs(allow_for_choice(self.z, self.cost)) > bar)
        self._test(pairs, model, usual, null, learning=True)
        self.shared[pairs] = self._level(pairs, model, usual)
        return self

    def _peak(self, pairs: np.ndarray, heights: np.ndarray) -> np.ndarray:
        return self.peaks[self.best[pairs]] * heights[pairs, None]

    def _curves(self, pairs: np.ndarray) -> np.ndarray:
        """Without the clear peaks of their reverses."""
        curves = self.curves[pairs] - self._peak(self.reverse[pairs], self.clear)[:, ::-1]
        # A node meets itself in the same step whatever drives it, so that lag says nothing.
        itself, centre = self.reverse[pairs] == pairs, len(self.lags) // 2
        curves[itself, centre] = curves[itself, centre - 3 : centre].mean(1)
        return curves

    def _sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Some pairs' shared parts less the usual one, their noise, and that usual one."""
        rest = self._curves(self.sample) - self._peak(self.sample, self.clear)
        noise, usual = self.noise[self.sample], np.zeros(len(self.lags))
        if len(rest) >= FEWEST_PAIRS:
            usual = usual_curve(self.lags, self.last, rest, noise)
        return rest - usual, noise, usual

    def _null(self, model: Mixture, usual: np.ndarray) -> np.ndarray:
        if len(self.sample) < MANY_PAIRS:
            return np.array([0.0, 1.0, 1.0])
        heights, variances, _ = self._contrasts(self.sample, model, usual)
        return empirical_null(heights / np.sqrt(variances))

    def _contrasts(self, pairs: np.ndarray, model: Mixture, usual: np.ndarray) -> np.ndarray:
        """The noise of a count is set so that it gives the z of the likelihood ratio.

        For a ratio R that is `sqrt(2 (R log R - R + 1))`, where the root gives `2 (sqrt(R) - 1)`.
        """
        curves, noise = self._curves(pairs), self.noise[pairs]
        heights, variances, _ = found = model.contrasts(curves - usual, noise, self.peaks)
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
        usual: np.ndarray,
        null: np.ndarray,
        learning: bool = False,
    ) -> None:
        heights, variances, gains = self._contrasts(pairs, model, usual)
        centre, below, above = null
        heights -= centre * np.sqrt(variances)
        variances *= np.square(np.where(heights > 0, above, below))
        z = heights / np.sqrt(variances)
        z = np.c_[z, -z]
        prior = np.broadcast_to(self.prior, z.shape)
        if learning:  # a node's effect on itself is of another kind, so it neither learns nor tells
            prior, apart = prior.copy(), self.reverse[pairs] != pairs
            prior[apart] = where_edges_lie(z[apart], self.prior)
        best = (np.tile(gains, 2) * (z > 0) + np.log(prior)).argmax(1) % len(self.windows)
        chosen = np.arange(len(pairs)), best
        self.best[pairs], self.z[pairs] = best, z[chosen]
        self.height[pairs], self.variance[pairs] = heights[chosen], variances[chosen]
        own = np.log(2) + special.log_ndtr(-abs(z[chosen]))
        self.cost[pairs] = (simes(z, prior) - own).clip(0)

    def _level(self, pairs: np.ndarray, model: Mixture, usual: np.ndarray) -> np.ndarray:
        """The shared part in each one's window. No shape fits a tall peak, so it is bridged."""
        rest, averages = self._curves(pairs) - usual, self.averages[self.best[pairs]]
        gap, wider = (maximum_filter1d(averages > 0, 1 + 2 * reach) for reach in (1, 1 + FLANK))
        flanks = np.average(rest, 1, (wider & ~gap) * self.widths, keepdims=True)
        return np.vecdot(
            usual + model.smooth(np.where(gap, flanks, rest), self.noise[pairs]), averages
        )
