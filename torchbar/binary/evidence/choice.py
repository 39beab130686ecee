"""The window of lags that each pair gets under `lag_basis="auto"`, and its one test."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...networks.uncertainty import WindowUncertainty
from ..solver.solution import Solution
from ..solver.tuning import PRIOR_SD, threshold_among
from .apart import PairsApart, design_of, within
from .multiplicity import allow_for_choice
from .placebo import NOISIEST, Shared, allow_for, root, two_sided
from .scan import MOST_SPANS, Scan
from .uncertainty import Tests, flatness_at

SLIGHT = 0.05  # of the coincidences that a background explains
FEW_COINCIDENCES = 0.1  # added to those expected, so that a ratio of next to none is 1


@dataclass(frozen=True)
class Choice:
    """Each pair's best window. Arrays are indexed `[target, source]`.

    Attributes:
        windows: The lags `near` up to `far`.
        shared: The shared part of each, and a z that does not allow for the choice.
        cost: The logarithm of the factor by which the choice raises a p-value.
        tested: The pairs that may have an edge, and enough events to show one.
        threshold: The z that a pair needs, after that allowance, to be fitted.
    """

    windows: np.ndarray
    shared: Shared
    cost: np.ndarray
    tested: np.ndarray
    threshold: float

    @property
    def z(self) -> np.ndarray:
        return allow_for_choice(self.shared.z, self.cost) * self.tested

    def above(self, factor: float = 1.0) -> np.ndarray:
        """The windows of the pairs that pass so many times the threshold. The others are empty."""
        return self.windows * (abs(self.z) > factor * self.threshold)[..., None]

    def allow_for(self, tests: Tests, fitted: Solution) -> Tests:
        """For the shared part and the choice, in a fit of the windows that pass."""
        by_feature = design_of(fitted).by_feature
        tests = allow_for(Shared(*map(by_feature, vars(self.shared).values())), tests, fitted)
        z = np.sign(tests.z) * (abs(tests.z) - fitted.rates.continuity()).clip(0)
        return replace(tests, z=allow_for_choice(z, by_feature(self.cost)))

    def as_uncertainty(self, fitted: Solution, tests: Tests, A: np.ndarray) -> WindowUncertainty:
        """A pair's test holds at each lag of its window. Pairs with no weight keep the scan's."""
        design, shared = design_of(fitted), self.shared
        error = np.sqrt(shared.variance + shared.noise) / (1 + shared.mean / 2).clip(0.3)
        scanned = 2 * np.log1p((shared.z * error / 2).clip(-0.9)), error, self.z  # from `root`
        own = tests.estimates * design.per_lag, tests.errors * design.per_lag, tests.z
        by_pair = np.where(design.by_pair(fitted.allowed), [*map(design.by_pair, own)], scanned)
        estimates, errors, z = by_pair[:, :, None]

        lags, (near, far) = np.arange(1, design.lags + 1)[:, None], self.windows.T.mT[:, :, None]
        inside = self.tested[:, None] & (near <= lags) & (lags < far)
        by_lag = (
            np.where(inside, estimates, 0),
            np.where(inside, errors, PRIOR_SD),
            np.where(inside, 2 * special.ndtr(-abs(z)), 1),
            inside,
            (far - near) * (inside & (lags == near)),
        )
        estimates, errors, p_values, tested, widths = (each.reshape(A.shape) for each in by_lag)
        return WindowUncertainty(
            estimates, errors, p_values, tested, flatness_at(fitted, A), widths
        )


def choose_windows(whole: PairsApart) -> Choice:
    fitted, (near, far), found = whole.fitted, whole.spans.T, whole.apart()
    M, live, options = len(fitted.nodes), ~fitted.rates.constant, fitted.options
    noise = found.noise((near > 0) & (near <= options.lags)).clip(max=2 * NOISIEST)
    usable = np.outer(live, live) & (noise < NOISIEST)
    tested = usable & options.permitted(fitted.nodes, M)
    # Two rows that take up unlike parts of a shared hump would leave a step at lag 0.
    few = found.jump * FEW_COINCIDENCES
    joining = np.sqrt((found.expected[:, :1] + few) / (found.expected[:, :1] + few).T)
    ratios = found.ratios * joining
    curves = two_sided(root(ratios, noise[:, None] / (far - near)[:, None]))

    scan = Scan(found.spans, options.lags, curves, noise, usable)
    scan = scan.run(np.flatnonzero(tested)) if tested.any() else scan
    windows = scan.windows[scan.best].reshape(M, M, 2)
    mean, variance, z, cost = np.reshape([scan.shared, scan.variance, scan.z, scan.cost], (4, M, M))
    # The source's other events add to a pair's level at every lag, and that is no shared input.
    nearby = slice(np.count_nonzero(near <= options.lags) + MOST_SPANS)
    own = 1 + np.median(((found.surplus - whole.surplus) / (found.slope + few))[:, nearby], axis=1)
    mean = (2 + mean) / np.sqrt(own.clip(0.1) * joining[:, 0]) - 2
    noise = noise / np.diff(windows)[..., 0]
    threshold = threshold_among(abs(allow_for_choice(z, cost))[tested], M * M) * options.strictness
    return Choice(
        windows, Shared(mean, (variance - noise).clip(0), noise, z), cost, tested, threshold
    )


def is_slight(found: PairsApart, windows: np.ndarray) -> bool:
    """Whether a background explains far more coincidences than these edges can have lent it."""
    inside = within(windows, found.spans)
    by_chance = found.totals.sum() * found.fitted.rates.rate.sum() * found.spans.max()
    return abs(found.surplus * inside).sum() < SLIGHT * (found.expected.sum() - by_chance)
