"""Standard errors and p-values for every pair, whether or not the fit chose it.

Each pair gets a one-step estimate that undoes the penalty, with a sandwich variance from the
scores of the unbiased loss. docs/inference.md derives the parts.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...networks.uncertainty import LogitUncertainty
from ...support.threads import one_blas_thread
from ..solver.solution import Solution
from ..solver.solver import Solver
from ..solver.tuning import PRIOR_SD
from .sandwich import LARGE_WEIGHT, sandwich_tests

MAX_Z_TO_RETEST = 6.0  # a larger z-score is significant under either test


@dataclass
class Tests:
    """One-step estimates, their standard errors and z-scores, each `(M, features)`."""

    estimates: np.ndarray
    errors: np.ndarray
    z: np.ndarray


@one_blas_thread()
def edge_tests(fitted: Solution) -> Tests:
    """Sandwich tests. A large weight with a modest z gets a score test, in a refit without it."""
    design = fitted.design
    estimates, errors, z = sandwich_tests(fitted, outside=design.screened)
    weights = fitted.rows.theta[:, design.num_base :] * design.per_lag[fitted.rows.features]
    rows, slots = np.nonzero(abs(weights) > LARGE_WEIGHT)
    features = fitted.rows.features[rows, slots]
    modest = abs(z[rows, features]) < MAX_Z_TO_RETEST
    rows, slots, features = rows[modest], slots[modest], features[modest]
    group = max(design.num_nodes, 128)
    for part in (slice(start, start + group) for start in range(0, len(rows), group)):
        nulls = Solver.without(fitted, rows[part], slots[part])
        loose = bool(nulls.rows.bounded.any())  # slow to converge; the one-step test corrects that
        retests = sandwich_tests(nulls.run(loose), outside=False)[2]
        z[rows[part], features[part]] = retests[np.arange(len(retests)), features[part]]
    return Tests(estimates, errors, z)


def as_uncertainty(fitted: Solution, tests: Tests, A: np.ndarray) -> LogitUncertainty:
    """Expand the tests from features to the lags of `A`."""
    design, tested = fitted.design, fitted.allowed
    estimates = np.where(tested, tests.estimates, 0)
    errors = np.where(tested, tests.errors, PRIOR_SD / design.per_lag)
    tails = special.ndtr(fitted.rates.continuity() - abs(tests.z))
    p_values = np.where(tested, 2 * tails, 1).clip(max=1)
    if design.basis is not None:
        # Bonferroni's bound over the basis functions at a lag: exact where they do not overlap.
        by_function = p_values.reshape(design.num_nodes, -1, design.num_nodes)
        by_lag = [
            by_function[:, used].min(1, initial=1) * max(used.sum(), 1)
            for used in design.basis != 0
        ]
        estimates, errors = design.expand(estimates), design.expand(errors, abs(design.basis))
        p_values = np.concatenate(by_lag, axis=1).clip(max=1)
        tested = design.expand(tested, abs(design.basis)) > 0
    return LogitUncertainty(estimates, errors, p_values, tested, flatness_at(fitted, A))


def flatness_at(fitted: Solution, A: np.ndarray) -> np.ndarray:
    """The loss's asymmetry in each weight, from 0 to 1: `c` under "Intervals" in inference.md."""
    rate, family = fitted.rates.rate, fitted.family
    after = family.mean(family.link(rate)[:, None] + A * (1 - np.resize(rate, A.shape[1])))
    return (np.sign(A) * (2 * after - 1)).clip(0)
