"""Selects each pair's window of lags under `lag_basis="auto"`, and adjusts its test for that."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...networks.uncertainty import WindowUncertainty
from ..solver.solution import Solution
from ..solver.tuning import PRIOR_SD, threshold_among
from .artefacts import in_curves
from .dependence import WindowDependence
from .leave_one_out import LeaveOneOut, design_of, within
from .multiplicity import adjust_z
from .placebo import MAX_NOISE, Shared, adjust_for_shared, as_curves
from .scan import MAX_SPANS, Scan
from .uncertainty import Tests, flatness_at

NEGLIGIBLE_SHARE = 0.05  # of the coincidences that a background explains
# Unrecorded neurons give pairs weak peaks, by passing spikes on or by driving both. So the null's
# SD is at least this share of the median height of the clear peaks; set on known synapses.
MIN_NULL_SD, CLEAR_Z = 0.15, 5.0
PSEUDO_COUNT = 0.1  # coincidences added to those expected, so that a ratio of tiny counts is 1


@dataclass(frozen=True)
class WindowSelection:
    """Each pair's best window. Arrays are indexed `[target, source]`.

    Attributes:
        windows: Each covers the lags from `near` to `far - 1`.
        shared: The shared part in each window, with a z-score that ignores the selection.
        log_factor: The logarithm of the factor by which selection multiplies a p-value.
        tested: The pairs that may have an edge, and have enough events to show one.
        threshold: The adjusted z-score above which a pair's weight is fitted.
        artefacts: The pairs that are not tested, since their trough is centred on lag 0.
    """

    windows: np.ndarray
    shared: Shared
    log_factor: np.ndarray
    tested: np.ndarray
    threshold: float
    artefacts: np.ndarray

    @property
    def z(self) -> np.ndarray:
        return adjust_z(self.shared.z, self.log_factor) * self.tested

    def above(self, factor: float = 1.0) -> np.ndarray:
        """The windows, emptied for the pairs whose z-score is below `factor` thresholds."""
        return self.windows * (abs(self.z) > factor * self.threshold)[..., None]

    def adjust(self, tests: Tests, fitted: Solution) -> Tests:
        """Adjust the tests of a fit of the selected windows for shared input and selection."""
        by_feature = design_of(fitted).by_feature
        shared = Shared(*map(by_feature, vars(self.shared).values()))
        tests = adjust_for_shared(shared, tests, fitted)
        z = np.sign(tests.z) * (abs(tests.z) - fitted.rates.continuity()).clip(0)
        return replace(tests, z=adjust_z(z, by_feature(self.log_factor)))

    def as_uncertainty(self, fitted: Solution, tests: Tests, A: np.ndarray) -> WindowUncertainty:
        """A pair's test holds at each lag of its window. Pairs with no weight keep the scan's."""
        design, shared = design_of(fitted), self.shared
        error = np.sqrt(shared.variance + shared.noise) / (1 + shared.mean / 2).clip(0.3)
        scanned = 2 * np.log1p((shared.z * error / 2).clip(-0.9)), error, self.z  # as a log ratio
        own = tests.estimates * design.per_lag, tests.errors * design.per_lag, tests.z
        by_pair = np.where(design.by_pair(fitted.allowed), [*map(design.by_pair, own)], scanned)
        estimates, errors, z = by_pair[:, :, None]

        lags, (near, far) = np.arange(1, design.lags + 1)[:, None], self.windows.T.mT[:, :, None]
        inside = self.tested[:, None] & (near <= lags) & (lags < far)
        estimates, errors, p_values, tested, widths = (
            np.where(inside, values, elsewhere).reshape(A.shape)
            for values, elsewhere in (
                (estimates, 0),
                (errors, PRIOR_SD),
                (2 * special.ndtr(-abs(z)), 1),
                (True, False),
                ((far - near) * (lags == near), 0),
            )
        )
        flatness = flatness_at(fitted, A)
        return WindowUncertainty(estimates, errors, p_values, tested, flatness, widths)


def select_windows(full: LeaveOneOut) -> WindowSelection:
    fitted, found = full.fitted, full.without_own_weights()
    M, live, options = len(fitted.nodes), ~fitted.rates.constant, fitted.options
    noise = found.noise(found.modelled).clip(max=2 * MAX_NOISE)
    usable = np.outer(live, live) & (noise < MAX_NOISE)
    tested = usable & options.permitted(fitted.nodes, M)
    # A pair's two rows absorb unequal parts of a shared hump, so rescale them to meet at lag 0.
    pseudo = found.jump * PSEUDO_COUNT
    rescale = np.sqrt((found.expected[:, :1] + pseudo) / (found.expected[:, :1] + pseudo).T)
    curves = as_curves(found.ratios * rescale, noise, found.spans)

    scan = Scan(found.spans, options.lags, curves, noise, usable)
    scan = scan.run(np.flatnonzero(tested)) if tested.any() else scan
    windows = scan.windows[scan.best].reshape(M, M, 2)
    results = scan.shared, scan.variance, scan.z, scan.log_factor
    mean, variance, z, log_factor = np.reshape(results, (4, M, M))
    links, adjusted = tested & ~np.eye(M, dtype=bool), adjust_z(z, log_factor)
    artefacts = usable & in_curves(curves, noise, (adjusted < -2) & (windows[..., 0] <= 2))
    tested = tested & ~artefacts
    clear = links & (adjusted > CLEAR_Z) & (not fitted.design.awaits_scan)
    if clear.any() and WindowDependence(full).widespread:
        least = (MIN_NULL_SD * np.median(scan.height[clear.ravel()])) ** 2
        indirect = max(least - np.median(variance[links]), 0) * (links & (z > 0))
        z, variance = z / np.sqrt(1 + indirect / variance), variance + indirect
    # The source's autocorrelation raises a pair's curve at every lag, which is not shared input.
    nearby = slice(np.count_nonzero(found.spans[:, 0] <= options.lags) + MAX_SPANS)
    added = (found.surplus - full.surplus) / (found.slope + pseudo)
    own = 1 + np.median(added[:, nearby], axis=1)
    mean = (2 + mean) / np.sqrt(own.clip(0.1) * rescale[:, 0]) - 2
    noise = noise / np.diff(windows)[..., 0]
    threshold = threshold_among(abs(adjust_z(z, log_factor))[tested], M * M) * options.strictness
    shared = Shared(mean, (variance - noise).clip(0), noise, z)
    return WindowSelection(windows, shared, log_factor, tested, threshold, artefacts)


def edges_are_negligible(found: LeaveOneOut, windows: np.ndarray) -> bool:
    """Whether these edges explain a negligible share of the coincidences that a background does."""
    inside = within(windows, found.spans)
    by_chance = found.totals.sum() * found.fitted.rates.rate.sum() * found.spans.max()
    return abs(found.surplus * inside).sum() < NEGLIGIBLE_SHARE * (found.expected.sum() - by_chance)
