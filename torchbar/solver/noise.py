"""Spots the rows for which the unbiased loss is too noisy, too costly, or has no minimum."""

import numpy as np
from scipy import special

from .solver import Solver
from .sums import Pass

NOISY_ERROR = 0.3  # a weight's standard error, beyond which the loss is far from quadratic...
NOISY_INFLATION = 1.5  # ...if thinning also inflates its variance more than it does a rare edge's
MOST_CROWDED_STEPS = 200
MOST_CROWDED_SHARE = 0.01  # of the runs: each costs the bounded likelihood a hundredth as much
RARE_BELOW = -1.5  # logits
COMMON = 0.15
CHEAP_CELLS = 10_000_000


def noisy_rows(solver: Solver, plan: Pass, improved: np.ndarray) -> np.ndarray:
    """Of the rows in a pass. Those that `improved` are judged by their sums."""
    problem, C, sums = solver.problem, solver.design.num_base, plan.sums
    used, rates = plan.features >= 0, problem.rates
    kept = rates.p[plan.target, None] * rates.feature_p[plan.features]
    thinned = ((kept < 1) & used).any(1) & (plan.gain == 0)
    if problem.options.as_published or not thinned.any():
        return plan.rows[:0]

    padding = np.eye(plan.trial.shape[1]) * (1e-9 + np.c_[np.zeros((len(used), C)), ~used])[:, None]
    hessian = np.nan_to_num(sums.hessian) + padding
    curvature = np.einsum("rkk->rk", hessian)[:, C:]
    complete = np.einsum("rkk->rk", np.linalg.pinv(hessian, hermitian=True))[:, C:]
    inflation = sums.noise[:, C:] / curvature
    unit = solver.design.per_lag[plan.features]
    wild = (inflation * kept > NOISY_INFLATION) & (inflation * complete * unit**2 > NOISY_ERROR**2)
    wild |= (curvature < 0) | (complete < 0)
    # While events stay rare, the loss is as well behaved as that of complete data.
    wild &= (
        special.logit(rates.rate[plan.target, None]) + (plan.trial[:, C:] * unit).clip(0)
        > RARE_BELOW
    )
    noisy = improved & (wild & (plan.trial[:, C:] != 0)).any(1)
    noisy |= sums.crowded > max(MOST_CROWDED_STEPS, MOST_CROWDED_SHARE * rates.num_runs)
    noisy |= solver.diverged()[plan.rows]
    if problem.options.radius == "auto":
        noisy |= solver.bound_rows()[plan.rows]
    chosen, live = plan.rows[noisy & thinned], ~rates.constant
    # Where many rows are noisy, the rest gain too, and one change costs fewer passes than many.
    cheap = min(rates.num_steps, 3 * len(problem.stream.events.cells)) * len(live) <= CHEAP_CELLS
    if (
        cheap
        and len(chosen)
        and len(chosen) + np.count_nonzero(solver.rows.gain) > max(COMMON * live.sum(), 2)
    ):
        return np.flatnonzero(live & (solver.rows.gain == 0))
    return chosen
