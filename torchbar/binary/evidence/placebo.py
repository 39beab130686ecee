"""Adjusts for shared input: confounding that is too fast for the background to absorb.

An edge acts on later steps only. A shared cause also shows in the same step, at leads, and beyond
the last lag. These placebo lags predict each pair's shared part at the modelled lags.
"Placebo lags" in docs/inference.md has the steps.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...data.windows import history_for
from ..solver.design import Design
from ..solver.solution import Solution
from .correlogram import Correlogram
from .mixture import PlaceboModel
from .uncertainty import Tests

SPAN_GROWTH = 1.2  # the ratio of the ends of a span of lags
MAX_NOISE = 30.0  # a pair that expects under a thirtieth of a coincidence a lag has no curve
SELF_RELATIVE_SD = 0.3  # of a node's own shared part about what one common factor implies
MAX_PAIRS = 600  # in the sample that a mixture is fitted to, and in a batch of predictions
MIN_PAIRS_TO_CALIBRATE = 100  # for their median square to be known to a quarter
EVERY_PAIR_UP_TO = 5000  # pairs: among more, those with small z-scores get a cheaper estimate


@dataclass(frozen=True)
class Shared:
    """What shared input adds to each feature's coincidences at one lag. Arrays are `(M, features)`.

    The scale is `2 sqrt(odds ratio) - 2`, on which a count's variance does not depend on its mean.

    Attributes:
        mean: The predicted shared part.
        variance: The variance of the prediction's error.
        noise: The sampling variance of the measured value.
        z: The measured value minus the prediction, in standard errors.
    """

    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    z: np.ndarray


def placebo_spans(design: Design) -> list[tuple[int, int]]:
    """Spans of lags that grow in length. None crosses the end of a block, unless those are many."""
    ends = [*design.lag_breaks, history_for(design.lags) + 1]
    edges = [0, 1]
    while edges[-1] < ends[-1]:
        limit = min(end for end in ends if end > edges[-1])
        edges.append(min(max(round(edges[-1] * SPAN_GROWTH), edges[-1] + 1), limit))
    return list(pairwise(edges))


def estimate_shared(fitted: Solution) -> Shared:
    design, M = fitted.design, fitted.design.num_nodes
    found = fitted.add_up(Correlogram(fitted, placebo_spans(design)))
    near, far = found.spans.T
    modelled, each_lag = found.modelled, np.arange(1, design.lags + 1)[:, None]
    members = (each_lag >= near[modelled]) & (each_lag < far[modelled])

    ratios, noise = found.ratios, found.noise(~modelled)
    penalised, unpenalised = (
        (members / members.sum(0)).T @ design.expand(each).reshape(M, -1, M)
        for each in (fitted.weights, _unpenalised(fitted))
    )
    # An unbiased residual shares a fitted source's thinning noise, so use that pair's weight alone.
    biased = (penalised != 0) & (fitted.rates.p < 1) & ~fitted.bounded[:, None, None]
    log_odds = np.where(biased, unpenalised, penalised).clip(-20, 20)
    ratios[:, modelled] = np.where(biased, 1, ratios[:, modelled]) * np.exp(log_odds)
    mean, variance = _predict(found, as_curves(ratios, noise, found.spans), noise)

    # A feature is an average over the lags.
    basis = np.eye(design.lags) if design.basis is None else abs(design.basis)
    shares = basis.T @ members
    measured, mean, spread = (
        (shares @ each.swapaxes(1, 2)).reshape(M, -1)
        for each in (ratios[:, modelled].swapaxes(1, 2), mean, np.sqrt(variance))
    )
    noise = ((basis**2).sum(0)[:, None] * noise[:, None]).reshape(M, -1)
    measured = anscombe(measured, noise)
    variance = _calibrated(fitted, measured - mean, spread**2, noise)
    return Shared(mean, variance, noise, (measured - mean) / np.sqrt(variance + noise))


def _unpenalised(fitted: Solution) -> np.ndarray:
    """The non-zero weights after a Newton step each on the loss alone, of one logit at most."""
    rows, longest = fitted.rows, 1 / fitted.design.per_lag
    curvature = np.einsum("rkk->rk", rows.hessian)
    steps = np.divide(rows.gradient, curvature, np.zeros(curvature.shape), where=curvature > 0)
    return fitted.weights - fitted.by_feature(steps).clip(-longest, longest) * (fitted.weights != 0)


def anscombe(ratios: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Anscombe's variance-stabilising transform, shifted so that a ratio of 1 gives about 0."""
    return 2 * np.sqrt((ratios + 0.375 * noise) / (1 + noise / 8)) - 2


def as_curves(ratios: np.ndarray, noise: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Transformed ratios as `(M, M, leads and lags)`. A pair's leads are its reverse's lags."""
    curves = anscombe(ratios, noise[:, None] / np.diff(spans)).swapaxes(1, 2)
    return np.concatenate([curves.swapaxes(0, 1)[..., :0:-1], curves], axis=2)


def two_sided_spans(near: np.ndarray, far: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle lag and the width of each span of such a curve."""
    lags, widths = (near + far - 1) / 2, far - near
    return np.r_[-lags[:0:-1], lags], np.r_[widths[:0:-1], widths]


def _predict(found: Correlogram, curves: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The mean and variance of each pair's shared part over the modelled spans."""
    fitted, modelled, (near, far) = found.fitted, found.modelled, found.spans.T
    M, last, live = fitted.design.num_nodes, fitted.design.lags, ~fitted.rates.constant
    predicted = np.zeros((2, M, M, modelled.sum()))
    usable = np.outer(live, live) & ~np.eye(M, dtype=bool) & (noise < MAX_NOISE)
    if not usable.any():
        return predicted
    measured = curves[..., -len(modelled) :][..., modelled]
    large = (abs(measured) * np.sqrt((far - near)[modelled])).max(2) > 3 * np.sqrt(noise)
    sample = tuple(np.random.default_rng(0).permutation(np.argwhere(usable))[:MAX_PAIRS].T)
    model = PlaceboModel(*two_sided_spans(near, far), last, curves[sample], noise[sample])

    # Among very many pairs, those within 3 standard errors of 0 keep the median prediction.
    predicted[0] = model.median[model.modelled]
    predicted[1] = np.median(model.predict(curves[sample], noise[sample])[1], 0)
    wanted = np.argwhere(usable & (large | (M * M <= EVERY_PAIR_UP_TO)))
    for start in range(0, len(wanted), MAX_PAIRS):
        pairs = tuple(wanted[start : start + MAX_PAIRS].T)
        predicted[0][pairs], predicted[1][pairs] = model.predict(curves[pairs], noise[pairs])
    if fitted.options.refinements.shared_input_tests:
        predicted[:, live, live] = _on_itself(predicted, usable, measured)[:, live]
    return predicted


def _on_itself(predicted: np.ndarray, usable: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """A node's effect on itself has no placebo, so its shared part comes from those of its pairs.

    With one shared cause, pair (m, j) has `a[m] a[j]` and the node `a[m]**2`, which is never
    negative. It may cancel a positive weight, but is too uncertain to establish a negative one.
    """
    (mean, variance), weights = predicted, usable[..., None] / usable.sum(1).clip(1)[:, None, None]
    squares = (weights * (mean**2 + mean.swapaxes(0, 1) ** 2) / 2).sum(1)
    own = squares / np.sqrt(squares.mean(0)).clip(1e-9)
    own_variance = (weights * variance).sum(1) + (own * SELF_RELATIVE_SD) ** 2
    return np.array([np.minimum(own, measured.diagonal().T.clip(0)), own_variance])


def _calibrated(
    fitted: Solution, residual: np.ndarray, variance: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Among many pairs, a common variance under which the median residual is that of noise."""
    if (used := fitted.allowed).sum() < MIN_PAIRS_TO_CALIBRATE:
        return variance
    tried = np.median(variance[used]) * np.geomspace(1, 5, 16)
    squares, noise = residual[used] ** 2, noise[used]
    medians = np.array([np.median(squares / (noise + each)) for each in tried])
    common = np.interp(-0.5, -medians, tried)  # chi-squared's median is 0.45; some pairs are edges
    # A pair whose prediction is far less certain keeps part of its own variance.
    return np.maximum(common, variance / np.where(fitted.design.on_itself, 1, 5))


def adjust_for_shared(shared: Shared, tests: Tests, fitted: Solution) -> Tests:
    """Tests of each weight minus its shared part."""
    unit = fitted.design.squared_norms
    shared_root, residual = (1 + shared.mean / 2).clip(0.3), shared.z
    z = abs(shared.z) + fitted.rates.continuity()
    shift = 2 * np.log(shared_root) / unit
    # Only a shared part of the opposite sign may raise a z-score above its unadjusted value.
    cap = np.sign(residual) * tests.z + (-np.sign(residual) * shift).clip(0) / tests.errors
    errors = np.sqrt(tests.errors**2 + shared.variance / (unit * shared_root) ** 2)
    return Tests(tests.estimates - shift, errors, np.sign(residual) * np.minimum(z, cap.clip(0)))
