"""Standard errors and p-values for every pair, whether or not the fit chose it.

Each pair gets a one-step estimate that undoes the penalty, with a sandwich variance from the
scores of the unbiased loss. `docs/method.md` explains the parts.
"""

import numpy as np
from scipy import special

from ..network import Uncertainty
from ..solver.newton import positive_inverse
from ..solver.patterns import PatternTable, table_of
from ..solver.problem import Problem
from ..solver.solver import Solver
from ..solver.transitions import Transitions, Weighting
from ..solver.tuning import PRIOR_SD

NUMBERS_AT_ONCE = 2**23
RETEST_ABOVE = 1.5  # weights this large have a lopsided loss...
RETEST_BELOW = 6.0  # ...so unless this many standard errors settle it, they are tested at zero


def measure_uncertainty(solver: Solver) -> Uncertainty:
    problem, design = solver.problem, solver.design
    estimates, errors, z = _test_rows(solver)

    rows, slots = np.nonzero(abs(solver.rows.theta[:, design.num_base :]) > RETEST_ABOVE)
    features = solver.rows.features[rows, slots]
    doubtful = abs(z[rows, features]) < RETEST_BELOW
    rows, slots, features = rows[doubtful], slots[doubtful], features[doubtful]
    group = max(NUMBERS_AT_ONCE // problem.stream.window_length * 4, design.num_nodes)
    for part in (slice(start, start + group) for start in range(0, len(rows), group)):
        nulls = solver.without(rows[part], slots[part])
        nulls.run(problem.stream)
        z[rows[part], features[part]] = _test_rows(nulls)[2][
            np.arange(len(rows[part])), features[part]
        ]

    tested = problem.allowed
    estimates, errors = np.where(tested, estimates, 0), np.where(tested, errors, PRIOR_SD)
    p_values = np.where(tested, 2 * special.ndtr(problem.rates.continuity() - abs(z)), 1).clip(
        max=1
    )
    if design.basis is None:
        return Uncertainty(estimates, errors, p_values, tested)

    # Exact where basis functions do not overlap, and cautious where they do.
    by_function = p_values.reshape(design.num_nodes, -1, design.num_nodes)
    by_lag = [
        by_function[:, used].min(1, initial=1) * max(used.sum(), 1) for used in design.basis != 0
    ]
    return Uncertainty(
        design.expand(estimates),
        design.expand(errors, abs(design.basis)),
        np.concatenate(by_lag, axis=1).clip(max=1),
        design.expand(tested, abs(design.basis)) > 0,
    )


def _test_rows(solver: Solver) -> np.ndarray:
    """The estimate, standard error and z-score of every feature of every row."""
    problem, design = solver.problem, solver.design
    results = np.zeros((3, len(solver.rows.target), design.num_features))
    rows = np.flatnonzero(~problem.rates.constant[solver.rows.target])
    group = max(NUMBERS_AT_ONCE // (design.num_features * (2 * solver.rows.theta.shape[1] + 4)), 1)
    for start in range(0, len(rows), group):
        sandwiches = [_Sandwich(solver, row) for row in rows[start : start + group].tolist()]
        echoes = np.zeros(design.num_nodes)
        for data in problem.stream:
            echoes += _echoes(data)
            weightings = [sandwich.add_own(data) for sandwich in sandwiches]
            for sandwich, sums in zip(sandwiches, data.weighted_sums(weightings), strict=True):
                sandwich.add_outside(sums)
        memory = (
            echoes / problem.stream.num_steps - design.lags * problem.rates.rate**2
        ) / problem.rates.target_noise
        memory = np.resize(memory, design.num_features)
        for sandwich in sandwiches:
            results[:, sandwich.row] = sandwich.test(problem, memory)
    return results


def _echoes(data: Transitions) -> np.ndarray:
    """For each node, the sum over steps and lags of its value times its own earlier value."""
    size, earlier = data.design.num_nodes, data.inputs_by_column
    lags = (earlier[:, start : start + size] for start in range(0, earlier.shape[1], size))
    return sum(data.targets.multiply(lag).sum(0) for lag in lags) / data.design.p**2


class _Sandwich:
    """The sums behind one row's tests. S is the base and the non-zero weights."""

    def __init__(self, solver: Solver, row: int) -> None:
        design = solver.design
        self.row, self.target, self.lags = row, solver.rows.target[row], design.lags
        self.features, size = solver.working_set(row)
        self.theta, self.num_base = solver.rows.theta[row, :size], design.num_base
        free = (self.theta != 0) | (np.arange(size) < design.num_base)
        free[0] = solver.problem.options.nu is None
        self.support = np.flatnonzero(free)

        self.gradient = np.zeros(size)
        self.hessian, self.meat, self.serial = np.zeros((3, size, size))
        # For each feature: its score, curvature and noise, then its curvature and noise with S.
        self.outside = np.zeros((3 + 2 * len(self.support), design.num_features))

    def add_own(self, data: Transitions) -> Weighting:
        """Add the working set's sums, and return the pattern weights that the rest need."""
        table = table_of(data, self.row, self.target, self.features)
        estimate = table.estimate(self.theta, detail=True)
        scores, curvatures = estimate.scores.T, estimate.curvatures.T
        self.gradient += estimate.gradient
        self.hessian += estimate.hessian
        self.meat += scores * table.counts @ scores.T
        self.serial += _serial_sum(data, table, estimate.scores)
        own = [scores[0], curvatures[0], scores[0] ** 2]
        shared = curvatures[self.support], scores[0] * scores[self.support]
        return table.weighting(np.vstack([*own, *shared]))

    def add_outside(self, sums: np.ndarray) -> None:
        plain, squared, true_squared = sums
        plain[1], plain[2] = true_squared[1], squared[2]
        self.outside += plain

    def test(self, problem: Problem, memory: np.ndarray) -> np.ndarray:
        """`memory` is each source's autocorrelation, summed over the lags."""
        S, C, design = self.support, self.num_base, problem.design
        own = [self.gradient, self.hessian.diagonal(), self.meat.diagonal()]
        self.outside[:, self.features] = np.vstack([*own, self.hessian[S], self.meat[S]])[:, C:]
        score, curvature, noise = self.outside[:3]
        shared_curvature, shared_noise = np.split(self.outside[3:], 2)

        # A faint prior keeps the errors finite where the data says nothing.
        prior = PRIOR_SD**-2
        hessian = self.hessian[np.ix_(S, S)] + np.diag(prior * (S >= C))
        inverse = positive_inverse(hessian, abs(hessian.diagonal()) + prior)
        meat = self.meat[np.ix_(S, S)]
        # With a handful of events the measured noise can be near zero; thinning alone gives this.
        least = 1 / (design.p[self.target] * design.feature_p)

        # Outside S: the score, less what the coefficients in S can absorb.
        absorbed = inverse @ shared_curvature
        score = score - self.gradient[S] @ absorbed
        curvature = np.maximum(curvature - (shared_curvature * absorbed).sum(0), 0) + prior
        noise = noise + (absorbed * (meat @ absorbed - 2 * shared_noise)).sum(0)
        echo = self.serial[0, 0] / max(self.meat[0, 0], prior) * memory / self.lags
        noise = noise * np.maximum(1 + 2 * echo, 0.5)
        noise = problem.rates.score_noise(self.target, score, noise, curvature * least)
        estimates, errors = -score / curvature, np.sqrt(noise) / curvature
        z = estimates / errors
        # A count far above its expectation is a ratio, and the weight is its logarithm.
        recorded = problem.rates.rate * design.p
        skew = (1 - 2 * recorded[self.target]) * np.resize(1 - 2 * recorded, len(z))
        excess = np.maximum(skew * estimates, 1e-9)
        estimates, errors = np.array([estimates, errors]) * np.log1p(excess) / excess

        # Inside S: a Newton step without the penalty.
        weights = S >= C
        chosen = self.features[S[weights] - C]
        serial = self.serial[np.ix_(S, S)]
        variance = (inverse @ (meat + serial + serial.T) @ inverse).diagonal()[weights]
        step = -(inverse @ self.gradient[S]).clip(-2, 2)[weights]
        # As above, the step stands for a ratio of counts, by which the curvature changes too.
        change = np.maximum(skew[chosen] * step, -0.9)
        ratio, modelled = 1 + change, inverse.diagonal()[weights] * least[chosen]
        errors[chosen] = np.sqrt(np.maximum(variance / ratio**2, modelled / ratio))
        estimates[chosen] = self.theta[S][weights] + step / special.exprel(np.log1p(change))
        lopsided = _lopsidedness(skew[chosen] * estimates[chosen])
        z[chosen] = estimates[chosen] / errors[chosen] * lopsided
        return np.array([estimates, errors, z])


def _lopsidedness(x: np.ndarray) -> np.ndarray:
    """The likelihood-ratio z of a count over its Wald z, for a log rate ratio `x`."""
    x = np.where(abs(x) < 1e-4, 1e-4, x.clip(min=-RETEST_ABOVE))
    return np.sqrt(2 * (x + np.expm1(-x))) / abs(x)


def _serial_sum(data: Transitions, table: PatternTable, scores: np.ndarray) -> np.ndarray:
    """The sum over steps of the centred score times those of the next L, which share its inputs."""
    n, steps, lags = len(data), data.times[table.steps], data.design.lags
    deviations = (scores - scores[0]).take(table.index, axis=0)
    running = np.zeros((len(steps) + 1, scores.shape[1]))
    np.cumsum(deviations, axis=0, out=running[1:])
    ahead = running.take(np.searchsorted(steps, steps + lags, side="right"), axis=0) - running[1:]

    # Centring: near the ends of the window a step has fewer than L neighbours.
    mean, pairs = running[-1] / n, np.maximum(n - np.arange(1, lags + 1), 0).sum()
    leading, trailing = (
        np.minimum(n - 1 - steps, lags) @ deviations,
        np.minimum(steps, lags) @ deviations,
    )
    return deviations.T @ ahead - np.outer(leading - pairs * mean, mean) - np.outer(mean, trailing)
