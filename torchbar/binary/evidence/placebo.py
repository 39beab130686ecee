"""Allows for shared input that is too fast for the background, by placebo lags.

An edge acts on later steps only. A shared cause also shows in the same step, at leads, and beyond
the last lag. From those, each pair's shared part at the real lags is predicted, with its error.
"Placebo lags" in docs/inference.md has the steps.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...data.windows import history_for
from ..solver.design import Design
from ..solver.solution import Solution
from .correlogram import Correlogram
from .mixture import Placebos
from .uncertainty import Tests

GROWTH = 1.2  # of the spans of lags
NOISIEST = 30.0  # a pair that expects under a thirtieth of a coincidence a lag has no curve
UNEVEN = 0.3  # how far a node's shared part may stray from what one cause gives, as a share
MOST_PAIRS = 600  # to learn from, and to predict at once
MANY_PAIRS = 100  # for their median to be known to a quarter
EVERY_PAIR_UP_TO = 5000  # beyond that, unremarkable pairs get the usual prediction, to save time


@dataclass(frozen=True)
class Shared:
    """Arrays are `(M, features)`, for a lag, in twice the square root of a ratio of odds less 2.

    On that scale the noise of a count does not depend on its size.

    Attributes:
        mean: What shared input adds.
        variance: That of its error.
        noise: The variance of a measured value.
        z: What is left of the measured value, in standard errors.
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
        edges.append(min(max(round(edges[-1] * GROWTH), edges[-1] + 1), limit))
    return list(pairwise(edges))


def measure_shared(fitted: Solution) -> Shared:
    design, M = fitted.design, fitted.design.num_nodes
    found = fitted.add_up(Correlogram(fitted, placebo_spans(design)))
    near, far = found.spans.T
    real, each_lag = (near > 0) & (near <= design.lags), np.arange(1, design.lags + 1)[:, None]
    members = (each_lag >= near[real]) & (each_lag < far[real])

    ratios, noise = found.ratios, found.noise(~real)
    held, free = (
        (members / members.sum(0)).T @ design.expand(each).reshape(M, -1, M)
        for each in (fitted.weights, _unpenalised(fitted))
    )
    # The unbiased errors carry a fitted source's thinning noise, so they cannot be set against it.
    tainted = (held != 0) & (fitted.rates.p < 1) & ~fitted.bounded[:, None, None]
    ratios[:, real] = np.where(tainted, 1, ratios[:, real]) * np.exp(
        np.where(tainted, free, held).clip(-20, 20)
    )
    curves = two_sided(root(ratios, noise[:, None] / (far - near)[:, None]))
    mean, variance = _predict(fitted, curves, noise, near, far)

    # A feature is an average over the lags.
    basis = np.eye(design.lags) if design.basis is None else abs(design.basis)
    shares = basis.T @ members
    measured, mean, spread = (
        (shares @ each.swapaxes(1, 2)).reshape(M, -1)
        for each in (ratios[:, real].swapaxes(1, 2), mean, np.sqrt(variance))
    )
    noise = ((basis**2).sum(0)[:, None] * noise[:, None]).reshape(M, -1)
    measured = root(measured, noise)
    variance = _calibrated(fitted, measured - mean, spread**2, noise)
    return Shared(mean, variance, noise, (measured - mean) / np.sqrt(variance + noise))


def _unpenalised(fitted: Solution) -> np.ndarray:
    """The non-zero weights after a Newton step each on the loss alone, of one logit at most."""
    rows, longest = fitted.rows, 1 / fitted.design.per_lag
    curvature = np.einsum("rkk->rk", rows.hessian)
    steps = np.divide(rows.gradient, curvature, np.zeros(curvature.shape), where=curvature > 0)
    return fitted.weights - fitted.by_feature(steps).clip(-longest, longest) * (fitted.weights != 0)


def root(ratios: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """With Anscombe's allowance for small counts."""
    return 2 * np.sqrt((ratios + 0.375 * noise) / (1 + noise / 8)) - 2


def two_sided(by_span: np.ndarray) -> np.ndarray:
    """From `(M, spans, M)` to curves `(M, M, leads and lags)`. Leads are the reverse's lags."""
    curves = by_span.swapaxes(1, 2)
    return np.concatenate([curves.swapaxes(0, 1)[..., :0:-1], curves], axis=2)


def two_sided_spans(near: np.ndarray, far: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle lag and the width of each span of such a curve."""
    lags, widths = (near + far - 1) / 2, far - near
    return np.r_[-lags[:0:-1], lags], np.r_[widths[:0:-1], widths]


def _predict(
    fitted: Solution, curves: np.ndarray, noise: np.ndarray, near: np.ndarray, far: np.ndarray
) -> np.ndarray:
    """The mean and variance of each pair's shared part over the real spans."""
    M, last = fitted.design.num_nodes, fitted.design.lags
    real, live = (near > 0) & (near <= last), ~fitted.rates.constant
    predicted = np.zeros((2, M, M, real.sum()))
    usable = np.outer(live, live) & ~np.eye(M, dtype=bool) & (noise < NOISIEST)
    if not usable.any():
        return predicted
    measured = curves[..., -len(real) :][..., real]
    large = (abs(measured) * np.sqrt((far - near)[real])).max(2) > 3 * np.sqrt(noise)
    sample = tuple(np.random.default_rng(0).permutation(np.argwhere(usable))[:MOST_PAIRS].T)
    model = Placebos(*two_sided_spans(near, far), last, curves[sample], noise[sample])

    # Unremarkable pairs get the usual one's.
    predicted[0], predicted[1] = (
        model.usual[model.real],
        np.median(model.predict(curves[sample], noise[sample])[1], 0),
    )
    wanted = np.argwhere(usable & (large | (M * M <= EVERY_PAIR_UP_TO)))
    for start in range(0, len(wanted), MOST_PAIRS):
        pairs = tuple(wanted[start : start + MOST_PAIRS].T)
        predicted[0][pairs], predicted[1][pairs] = model.predict(curves[pairs], noise[pairs])
    if fitted.options.refinements.shared_input_tests:
        predicted[:, live, live] = _on_itself(predicted, usable, measured)[:, live]
    return predicted


def _on_itself(predicted: np.ndarray, usable: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """A node's effect on itself has no placebo, so its shared part comes from those of its pairs.

    With one shared cause, pair (m, j) has `a[m] a[j]` and the node `a[m]**2`, which is never
    negative. It can explain a positive weight away, but is too unsure to show a negative one.
    """
    (mean, variance), weights = predicted, usable[..., None] / usable.sum(1).clip(1)[:, None, None]
    squares = (weights * (mean**2 + mean.swapaxes(0, 1) ** 2) / 2).sum(1)
    own = squares / np.sqrt(squares.mean(0)).clip(1e-9)
    unsure = (weights * variance).sum(1) + (own * UNEVEN) ** 2
    return np.array([np.minimum(own, measured.diagonal().T.clip(0)), unsure])


def _calibrated(
    fitted: Solution, left: np.ndarray, variance: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Among many pairs, a common variance that makes what is left of most look like noise."""
    if (used := fitted.allowed).sum() < MANY_PAIRS:
        return variance
    tried = np.median(variance[used]) * np.geomspace(1, 5, 16)
    squares, noise = left[used] ** 2, noise[used]
    medians = np.array([np.median(squares / (noise + each)) for each in tried])
    common = np.interp(-0.5, -medians, tried)  # pure noise has 0.45, and some pairs are edges
    # A pair with much shared input keeps some of its own.
    return np.maximum(common, variance / np.where(fitted.design.on_itself, 1, 5))


def allow_for(shared: Shared, tests: Tests, fitted: Solution) -> Tests:
    """Tests of what the shared part leaves of each weight."""
    unit = fitted.design.squared_norms
    shared_root, left = (1 + shared.mean / 2).clip(0.3), shared.z
    z = abs(shared.z) + fitted.rates.continuity()
    shift = 2 * np.log(shared_root) / unit
    # Only a shared part of the other sign can make a finding surer than it was.
    ceiling = np.sign(left) * tests.z + (-np.sign(left) * shift).clip(0) / tests.errors
    errors = np.sqrt(tests.errors**2 + shared.variance / (unit * shared_root) ** 2)
    return Tests(tests.estimates - shift, errors, np.sign(left) * np.minimum(z, ceiling.clip(0)))
