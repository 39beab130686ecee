"""One-step estimates that undo the penalty, with sandwich variances from the loss's scores.

The formulas are derived under "One step" and "Small counts" in docs/inference.md.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from ...support.compiled import compiled
from ..solver.newton import positive_inverse
from ..solver.solution import Solution, Terms
from ..solver.transitions import Transitions
from ..solver.tuning import PRIOR_SD

NUMBERS_AT_ONCE = 2**23
TERMS_AT_ONCE = 2**19
MIN_RUNS_AT_ONCE = 4096
FEW_PATTERNS_UP_TO = 10  # coefficients: so small a row has few patterns of inputs
LARGE_WEIGHT = 1.5  # logits: beyond this the loss is too asymmetric for Wald's test


def sandwich_tests(fitted: Solution, outside: bool = True) -> np.ndarray:
    """The estimate, standard error and z-score of every feature of every row.

    Unless `outside` is set, only the results for a row's working set are valid.
    """
    design, rates, rows = fitted.design, fitted.rates, fitted.live
    results = np.zeros((3, len(fitted.rows.target), design.num_features))
    results[1] = PRIOR_SD / design.per_lag  # stays so for the rows that cannot be tested
    group = max(NUMBERS_AT_ONCE // (design.num_features * (2 * fitted.rows.theta.shape[1] + 4)), 1)
    for start in range(0, len(rows), group):
        sandwiches = {row: _Sandwich(fitted, row) for row in rows[start : start + group]}
        products = np.zeros(design.num_nodes)
        for window in fitted.windows():
            products += _lagged_products(window) if outside else 0
            for data, some in _parts(fitted, window, list(sandwiches)):
                add_own = partial(_add_own, sandwiches, data, outside)
                for measured in fitted.each_row(data, some, add_own, scores=True):
                    if outside:
                        _add_outside(data, measured)
        autocorrelation = products / rates.watched.clip(1) - design.lags * rates.rate**2
        autocorrelation /= fitted.family.variance(rates.rate, rates.p)
        by_feature = np.resize(autocorrelation, design.num_features)
        for sandwich in sandwiches.values():
            results[:, sandwich.row] = sandwich.test(by_feature)
    return results


def _parts(
    fitted: Solution, data: Transitions, rows: list[int]
) -> Iterator[tuple[Transitions, list[int]]]:
    """Terms are held for every pattern, so rows that have many go through a window in pieces."""
    sizes = {row: fitted.rows.size(row) for row in rows}

    def has_many(row: int) -> bool:
        if fitted.bounded[row] or sizes[row] <= FEW_PATTERNS_UP_TO:
            return bool(fitted.bounded[row])
        patterns = len(fitted.losses.table(data, fitted.rows, row).counts)
        return patterns * sizes[row] > 4 * TERMS_AT_ONCE

    many = [*filter(has_many, rows)]
    yield data, [row for row in rows if row not in many]
    if many:
        most_runs = max(TERMS_AT_ONCE // max(sizes[row] for row in many), MIN_RUNS_AT_ONCE)
        yield from ((piece, many) for piece in data.pieces(most_runs))


def _add_own(sandwiches: dict, data: Transitions, outside: bool, terms: Terms) -> tuple:
    sandwich, estimate = sandwiches[terms.row], terms.estimate
    sandwich.add_own(data, terms)
    if not outside:
        return ()
    # What each pattern adds to `_Sandwich.by_feature`, for a feature whose value is 1.
    (scores, curvatures), S = (estimate.scores, estimate.curvatures), sandwich.support
    errors = scores[:, :1]
    weights = errors, curvatures[:, :1], errors**2, curvatures[:, S], errors * scores[:, S]
    return sandwich, terms.listing, np.hstack(weights)


def _add_outside(data: Transitions, measured: list) -> None:
    sandwiches, listings, weights = zip(*measured, strict=True)
    plain = data.features.sums(listings, weights)
    curvature = data.true_squares.sums(listings, [each[:, 1:2] for each in weights])
    noise = data.squares.sums(listings, [each[:, 2:3] for each in weights])
    for sandwich, sums, *own in zip(sandwiches, plain, curvature, noise, strict=True):
        sums[1:3] = np.concatenate(own)
        sandwich.by_feature += sums


def _lagged_products(data: Transitions) -> np.ndarray:
    """For each node, the sum over steps and lags of its value times its own earlier value."""
    size, earlier, products = data.design.num_nodes, data.inputs + data.stand_ins, 0
    for start in range(0, earlier.shape[1], size):
        products += data.size @ data.targets.multiply(earlier[:, start : start + size])
    return np.asarray(products)


class _Sandwich:
    """The sums behind one row's tests. S is the base and the non-zero weights."""

    def __init__(self, fitted: Solution, row: int) -> None:
        design, self.fitted, self.bounded = fitted.design, fitted, fitted.bounded[row]
        self.row, self.target = row, fitted.rows.target[row]
        self.features, size = fitted.rows.working_set(row), fitted.rows.size(row)
        self.theta = fitted.rows.theta[row, :size]
        free = (self.theta != 0) | (np.arange(size) < design.num_base)
        free[0] = fitted.options.nu is None
        self.support = np.flatnonzero(free)

        # A bounded row's residuals are innovations, and so serially uncorrelated. So are those of
        # complete data under the model; with windows, the scan's test covers a misspecified one.
        self.correlated = not (self.bounded or (not design.screened and fitted.rates.p.min() == 1))
        self.gradient = np.zeros(size)
        self.hessian, self.meat, self.serial = np.zeros((3, size, size))
        # For each feature: its score, curvature and score variance, then those two crossed with S.
        self.by_feature = np.zeros((3 + 2 * len(self.support), design.num_features))

    def add_own(self, data: Transitions, terms: Terms) -> None:
        """Add the working set's sums."""
        estimate = terms.estimate
        scaled = estimate.scores * np.sqrt(terms.counts)[:, None]
        self.gradient += estimate.gradient
        self.hessian += estimate.hessian
        self.meat += scaled.T @ scaled
        if self.correlated:
            self.serial += _serial_sum(data, terms)

    def test(self, autocorrelation: np.ndarray) -> np.ndarray:
        """The row's tests, given each source's autocorrelation summed over the lags."""
        fitted, design, rates = self.fitted, self.fitted.design, self.fitted.rates
        S, C = self.support, design.num_base
        sums, own = self.by_feature, [self.gradient, self.hessian.diagonal(), self.meat.diagonal()]
        sums[:, self.features] = np.vstack([*own, self.hessian[S], self.meat[S]])[:, C:]
        attenuation = fitted.losses.attenuation(self.bounded)[self.features]
        sums[:, self.features] /= attenuation
        sums[2, self.features] /= attenuation  # a variance scales with the square
        score, curvature, noise = sums[:3]
        cross_curvature, cross_noise = np.split(sums[3:], 2)

        # A weak Gaussian prior keeps the standard errors finite where the data are uninformative.
        per_lag = design.per_lag
        unit, prior = np.r_[np.ones(C), per_lag[self.features]][S], PRIOR_SD**-2
        hessian = self.hessian[np.ix_(S, S)] + np.diag(prior * unit**2 * (S >= C))
        inverse = positive_inverse(hessian, abs(hessian.diagonal()) + prior * unit**2)
        meat = self.meat[np.ix_(S, S)]
        # With few events the empirical variance can be near zero. Thinning alone inflates by this.
        thinning = 1 / (rates.p[self.target] * rates.feature_p)

        # Outside S: the efficient score, which is what remains after projecting on the scores of S.
        projection = inverse @ cross_curvature
        score = score - self.gradient[S] @ projection
        curvature = np.maximum(curvature - (cross_curvature * projection).sum(0), 0)
        curvature += prior * per_lag**2
        noise = noise + (projection * (meat @ projection - 2 * cross_noise)).sum(0)
        serial_r = self.serial[0, 0] / max(self.meat[0, 0], prior) * autocorrelation / design.lags
        noise = noise * np.maximum(1 + 2 * serial_r, 0.5)
        noise = rates.score_noise(self.target, score, noise, curvature * thinning)
        estimates, errors = -score / curvature, np.sqrt(noise) / curvature
        z = estimates / errors
        # For a count, a Newton step estimates the rate ratio minus 1; the weight is the log ratio.
        recorded = rates.rate * rates.p
        skew = (1 - 2 * recorded[self.target]) * np.resize(1 - 2 * recorded, len(z)) * per_lag
        excess = np.maximum(skew * estimates, 1e-9)
        estimates, errors = np.array([estimates, errors]) * np.log1p(excess) / excess

        # Inside S: a Newton step without the penalty.
        weights = S >= C
        chosen = self.features[S[weights] - C]
        serial = self.serial[np.ix_(S, S)]
        variance = (inverse @ (meat + serial + serial.T) @ inverse).diagonal()[weights]
        step = -(inverse @ self.gradient[S]).clip(-2 / unit, 2 / unit)[weights]
        # As above, the step estimates a rate ratio, and the curvature changes by that ratio too.
        change = np.maximum(skew[chosen] * step, -0.9)
        inflation = rates.inflation[self.target] if self.bounded else thinning[chosen]
        ratio, modelled = 1 + change, inverse.diagonal()[weights] * inflation
        errors[chosen] = np.sqrt(np.maximum(variance / ratio**2, modelled / ratio))
        estimates[chosen] = self.theta[S][weights] + step / special.exprel(np.log1p(change))
        correction = _lr_over_wald(skew[chosen] * estimates[chosen])
        z[chosen] = estimates[chosen] / errors[chosen] * correction
        return np.array([estimates, errors, z])


def _lr_over_wald(x: np.ndarray) -> np.ndarray:
    """The likelihood-ratio z of a count over its Wald z, for a log rate ratio `x`."""
    x = np.where(abs(x) < 1e-4, 1e-4, x.clip(min=-LARGE_WEIGHT))
    return np.sqrt(2 * (x + np.expm1(-x))) / abs(x)


def _serial_sum(data: Transitions, terms: Terms) -> np.ndarray:
    """The sum over steps of the centred score times those of the next L, which share its inputs.

    A step's score is that of its context's pattern with no events, plus a departure that few have.
    The former is taken as constant over the L steps, which fails only where the background changes.
    """
    (runs, own, quiet), scores, counts = terms.listing, terms.estimate.scores, terms.counts
    mean, lags = terms.estimate.gradient / len(data), data.design.lags
    if len(runs) == len(data.size) or data.design.num_base > 1:
        runs, own, departures = data.every_run, terms.listing.by_run(data.context), scores - mean
        lasting = np.zeros((len(mean),) * 2)
    else:
        usual, order = np.arange(len(scores)), np.argsort(runs)
        usual[own] = quiet[data.context[runs]]
        runs, own, departures = runs[order], own[order], scores - scores[usual]
        centred = scores - mean
        lasting = (centred.T * counts) @ centred - (departures.T * counts) @ departures
    behind = _earlier_scores(runs, own, data.bounds, data.size, lags, departures)
    return behind.T @ departures + lags * lasting


@compiled
def _earlier_scores(
    runs: np.ndarray,
    patterns: np.ndarray,
    bounds: np.ndarray,
    size: np.ndarray,
    lags: int,
    scores: np.ndarray,
) -> np.ndarray:
    """For each pattern, the sum over its steps of the scores of the `lags` steps before.

    The sum over the last `lags` steps slides along the runs, which are in order.
    """
    behind, recent = np.zeros(scores.shape), np.zeros(scores.shape[1])
    newest, oldest, step = 0, 0, 0
    while newest < len(runs):
        enters, leaves = bounds[runs[newest]], bounds[runs[oldest]] + lags
        entered, left = bounds[runs[newest] + 1], bounds[runs[oldest] + 1] + lags
        stop = min(entered if enters <= step else enters, left if leaves <= step else leaves)
        entering = 1.0 * (enters <= step and size[runs[newest]] > 0)
        leaving = 1.0 * (leaves <= step and size[runs[oldest]] > 0)
        new = scores[patterns[newest]]
        old = scores[patterns[oldest]]
        total = behind[patterns[newest]]
        steps = float(stop - step)
        for k in range(len(recent)):
            change = entering * new[k] - leaving * old[k]
            total[k] += entering * steps * (recent[k] + change * (steps - 1) / 2)
            recent[k] += steps * change
        step, newest, oldest = stop, newest + (stop == entered), oldest + (stop == left)
    return behind
