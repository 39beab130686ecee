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
from .sandwich import RETEST_ABOVE, sandwich_tests

RETEST_BELOW = 6.0  # standard errors: more than that settles it


@dataclass
class Tests:
    """Arrays of shape `(M, features)`."""

    estimates: np.ndarray
    errors: np.ndarray
    z: np.ndarray


@one_blas_thread()
def measure_edges(fitted: Solution) -> Tests:
    """Large weights have a lopsided loss, so the doubtful ones are tested in a fit without them."""
    design = fitted.design
    estimates, errors, z = sandwich_tests(fitted, outside=design.screened)
    weights = fitted.rows.theta[:, design.num_base :] * design.per_lag[fitted.rows.features]
    rows, slots = np.nonzero(abs(weights) > RETEST_ABOVE)
    features = fitted.rows.features[rows, slots]
    doubtful = abs(z[rows, features]) < RETEST_BELOW
    rows, slots, features = rows[doubtful], slots[doubtful], features[doubtful]
    group = max(design.num_nodes, 128)
    for part in (slice(start, start + group) for start in range(0, len(rows), group)):
        nulls = Solver.without(fitted, rows[part], slots[part])
        loose = bool(nulls.rows.bounded.any())  # slow to settle, and the test makes up for it
        retests = sandwich_tests(nulls.run(loose), outside=False)[2]
        z[rows[part], features[part]] = retests[np.arange(len(retests)), features[part]]
    return Tests(estimates, errors, z)


def as_uncertainty(fitted: Solution, tests: Tests, A: np.ndarray) -> LogitUncertainty:
    """From features to the lags of `A`."""
    problem, design, tested = fitted.problem, fitted.design, fitted.allowed
    estimates, errors = (
        np.where(tested, tests.estimates, 0),
        np.where(tested, tests.errors, PRIOR_SD / design.per_lag),
    )
    p_values = np.where(
        tested, 2 * special.ndtr(problem.rates.continuity() - abs(tests.z)), 1
    ).clip(max=1)
    if design.basis is not None:
        # Exact where basis functions do not overlap, and cautious where they do.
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
    """Where a weight takes the chance near 0 or 1, still more of it would change little."""
    rate = fitted.rates.rate
    after = fitted.family.mean(
        fitted.family.link(rate)[:, None] + A * (1 - np.resize(rate, A.shape[1]))
    )
    return (np.sign(A) * (2 * after - 1)).clip(0)
