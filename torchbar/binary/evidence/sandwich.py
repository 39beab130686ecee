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
FEWEST_RUNS = 4096
FEW_PATTERNS_UP_TO = 10  # coefficients
RETEST_ABOVE = 1.5  # weights this large have a lopsided loss


def sandwich_tests(fitted: Solution, outside: bool = True) -> np.ndarray:
    """The estimate, standard error and z-score of every feature of every row.

    Without `outside`, only those of a row's working set mean anything.
    """
    design, rates, rows = fitted.design, fitted.rates, fitted.live
    results = np.zeros((3, len(fitted.rows.target), design.num_features))
    results[1] = PRIOR_SD / design.per_lag  # stays so for the rows that cannot be tested
    group = max(NUMBERS_AT_ONCE // (design.num_features * (2 * fitted.rows.theta.shape[1] + 4)), 1)
    for start in range(0, len(rows), group):
        sandwiches = {row: _Sandwich(fitted, row) for row in rows[start : start + group]}
        echoes = np.zeros(design.num_nodes)
        for window in fitted.windows():
            echoes += _echoes(window) if outside else 0
            for data, some in _parts(fitted, window, list(sandwiches)):
                add_own = partial(_add_own, sandwiches, data, outside)
                for measured in fitted.each_row(data, some, add_own, scores=True):
                    if outside:
                        _add_outside(data, measured)
        memory = echoes / rates.watched.clip(1) - design.lags * rates.rate**2
        memory /= fitted.family.variance(rates.rate, rates.p)
        for sandwich in sandwiches.values():
            results[:, sandwich.row] = sandwich.test(np.resize(memory, design.num_features))
    return results


def _parts(
    fitted: Solution, data: Transitions, rows: list[int]
) -> Iterator[tuple[Transitions, list[int]]]:
    """Terms are held for every pattern, so rows that have many go through a window in pieces."""
    sizes = {row: fitted.rows.size(row) for row in rows}

    def has_many(row: int) -> bool:
        if fitted.bounded[row] or sizes[row] <= FEW_PATTERNS_UP_TO:
            return bool(fitted.bounded[row])
        return (
            len(fitted.losses.table(data, fitted.rows, row).counts) * sizes[row] > 4 * TERMS_AT_ONCE
        )

    many = [*filter(has_many, rows)]
    yield data, [row for row in rows if row not in many]
    if many:
        most_runs = max(TERMS_AT_ONCE // max(sizes[row] for row in many), FEWEST_RUNS)
        yield from ((piece, many) for piece in data.pieces(most_runs))


def _add_own(sandwiches: dict, data: Transitions, outside: bool, terms: Terms) -> tuple:
    sandwich, estimate = sandwiches[terms.row], terms.estimate
    sandwich.add_own(data, terms)
    if not outside:
        return ()
    # What each pattern adds to the rows of `_Sandwich.outside`, for a feature of 1.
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
        sandwich.outside += sums


def _echoes(data: Transitions) -> np.ndarray:
    """For each node, the sum over steps and lags of its value times its own earlier value."""
    size, earlier, echoes = data.design.num_nodes, data.inputs + data.stand_ins, 0
    for start in range(0, earlier.shape[1], size):
        echoes += data.size @ data.targets.multiply(earlier[:, start : start + size])
    return np.asarray(echoes)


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

        # A bounded row's errors are news, which earlier ones do not foretell. So are those of
        # complete data if the model is right, and a scan for windows judges where it is not.
        self.echoes = not (self.bounded or (not design.screened and fitted.rates.p.min() == 1))
        self.gradient = np.zeros(size)
        self.hessian, self.meat, self.serial = np.zeros((3, size, size))
        # For each feature: its score, curvature and noise, then its curvature and noise with S.
        self.outside = np.zeros((3 + 2 * len(self.support), design.num_features))

    def add_own(self, data: Transitions, terms: Terms) -> None:
        """Add the working set's sums."""
        estimate = terms.estimate
        scaled = estimate.scores * np.sqrt(terms.counts)[:, None]
        self.gradient += estimate.gradient
        self.hessian += estimate.hessian
        self.meat += scaled.T @ scaled
        if self.echoes:
            self.serial += _serial_sum(data, terms)

    def test(self, memory: np.ndarray) -> np.ndarray:
        """`memory` is each source's autocorrelation, summed over the lags."""
        fitted, design, rates = self.fitted, self.fitted.design, self.fitted.rates
        S, C = self.support, design.num_base
        own = [self.gradient, self.hessian.diagonal(), self.meat.diagonal()]
        self.outside[:, self.features] = np.vstack([*own, self.hessian[S], self.meat[S]])[:, C:]
        attenuation = fitted.losses.attenuation(self.bounded)[self.features]
        self.outside[:, self.features] /= attenuation
        self.outside[2, self.features] /= attenuation  # the noise is a square
        score, curvature, noise = self.outside[:3]
        shared_curvature, shared_noise = np.split(self.outside[3:], 2)

        # A faint prior keeps the errors finite where the data says nothing.
        per_lag = design.per_lag
        unit, prior = np.r_[np.ones(C), per_lag[self.features]][S], PRIOR_SD**-2
        hessian = self.hessian[np.ix_(S, S)] + np.diag(prior * unit**2 * (S >= C))
        inverse = positive_inverse(hessian, abs(hessian.diagonal()) + prior * unit**2)
        meat = self.meat[np.ix_(S, S)]
        # With a handful of events the measured noise can be near zero; thinning alone gives this.
        least = 1 / (rates.p[self.target] * rates.feature_p)

        # Outside S: the score, less what the coefficients in S can absorb.
        absorbed = inverse @ shared_curvature
        score = score - self.gradient[S] @ absorbed
        curvature = np.maximum(curvature - (shared_curvature * absorbed).sum(0), 0)
        curvature += prior * per_lag**2
        noise = noise + (absorbed * (meat @ absorbed - 2 * shared_noise)).sum(0)
        echo = self.serial[0, 0] / max(self.meat[0, 0], prior) * memory / design.lags
        noise = noise * np.maximum(1 + 2 * echo, 0.5)
        noise = rates.score_noise(self.target, score, noise, curvature * least)
        estimates, errors = -score / curvature, np.sqrt(noise) / curvature
        z = estimates / errors
        # A count far above its expectation is a ratio, and the weight is its logarithm.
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
        # As above, the step stands for a ratio of counts, by which the curvature changes too.
        change = np.maximum(skew[chosen] * step, -0.9)
        inflation = rates.inflation[self.target] if self.bounded else least[chosen]
        ratio, modelled = 1 + change, inverse.diagonal()[weights] * inflation
        errors[chosen] = np.sqrt(np.maximum(variance / ratio**2, modelled / ratio))
        estimates[chosen] = self.theta[S][weights] + step / special.exprel(np.log1p(change))
        lopsided = _lopsidedness(skew[chosen] * estimates[chosen])
        z[chosen] = estimates[chosen] / errors[chosen] * lopsided
        return np.array([estimates, errors, z])


def _lopsidedness(x: np.ndarray) -> np.ndarray:
    """The likelihood-ratio z of a count over its Wald z, for a log rate ratio `x`."""
    x = np.where(abs(x) < 1e-4, 1e-4, x.clip(min=-RETEST_ABOVE))
    return np.sqrt(2 * (x + np.expm1(-x))) / abs(x)


def _serial_sum(data: Transitions, terms: Terms) -> np.ndarray:
    """The sum over steps of the centred score times those of the next L, which share its inputs.

    A step's score is that of its context's quiet pattern plus a departure, which few steps have.
    The first is taken to last for the L steps, as it does but at the ends of a background's cells.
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
        lasting = ((scores - mean).T * counts) @ (scores - mean) - (
            departures.T * counts
        ) @ departures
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
    """For each pattern, the summed scores of the steps that its own look back on.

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
