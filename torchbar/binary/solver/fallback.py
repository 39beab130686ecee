"""Fallbacks from the unbiased loss: for noisy rows, and for rows with too few complete steps."""

import numpy as np

from .bounded import Pilot
from .solution import Solution
from .solver import Solver
from .sums import Pass

NOISY_ERROR = 0.3  # a weight's standard error, beyond which the loss is far from quadratic...
NOISY_INFLATION = 1.5  # ...if thinning also inflates its variance more than it does a rare edge's
MOST_CROWDED_STEPS = 200  # with too many events for a sum over subsets, which makes them slow
MOST_CROWDED_SHARE = 0.01  # of the runs: each costs the bounded likelihood a hundredth as much
RARE_BELOW = -1.5  # logits: rarer rows stay unbiased, as moving them triples the time for no gain
COMMON = 0.15  # of the rows: if so many are noisy, the rest are close to it
CHEAP_CELLS = 10_000_000  # up to which the bounded loss of every row takes seconds
PRIOR_SD_RANGE = 0.8, 5.0  # for a bounded row; with no prior, too low a p triples the error
LEAST_THRESHOLD = 1.3  # standard errors, for a feature to join such a row


def noisy_rows(solver: Solver, plan: Pass, improved: np.ndarray) -> np.ndarray:
    """The rows to move to the bounded loss. A Hessian counts only if its row `improved`."""
    problem, C, sums = solver.problem, solver.design.num_base, plan.sums
    used, rates = plan.features >= 0, problem.rates
    kept = rates.p[plan.target, None] * rates.feature_p[plan.features]
    thinned = ((kept < 1) & used).any(1) & ~solver.rows.bounded[plan.rows]
    if problem.options.as_published or not thinned.any():
        return plan.rows[:0]

    padding = np.eye(plan.trial.shape[1]) * (1e-9 + np.c_[np.zeros((len(used), C)), ~used])[:, None]
    hessian = np.nan_to_num(sums.hessian) + padding
    curvature = np.einsum("rkk->rk", hessian)[:, C:]
    complete = np.einsum("rkk->rk", np.linalg.pinv(hessian, hermitian=True))[:, C:]
    inflation = sums.noise[:, C:] / curvature
    unit = solver.design.per_lag[plan.features]
    unstable = inflation * kept > NOISY_INFLATION
    unstable &= inflation * complete * unit**2 > NOISY_ERROR**2
    unstable |= (curvature < 0) | (complete < 0)
    # While events stay rare, the loss is as well behaved as that of complete data.
    intercept = problem.family.link(rates.rate[plan.target, None])
    unstable &= intercept + (plan.trial[:, C:] * unit).clip(0) > RARE_BELOW
    noisy = improved & (unstable & (plan.trial[:, C:] != 0)).any(1)
    noisy |= sums.crowded > max(MOST_CROWDED_STEPS, MOST_CROWDED_SHARE * rates.num_runs)
    noisy |= solver.rows.diverged()[plan.rows]
    if problem.options.radius == "auto":
        noisy |= solver.losses.on_the_ball(solver.rows)[plan.rows]
    chosen, live = plan.rows[noisy & thinned], ~rates.constant
    # Where many rows are noisy, the rest gain too, and one change costs fewer passes than many.
    cheap = min(rates.num_steps, 3 * len(problem.events.cells)) * len(live) <= CHEAP_CELLS
    many = len(chosen) + solver.rows.bounded.sum() > max(COMMON * live.sum(), 2)
    if cheap and many and len(chosen):
        return np.flatnonzero(live & ~solver.rows.bounded)
    return chosen


def pilot_from(fitted: Solution) -> Pilot:
    design = fitted.design
    sizes = abs(fitted.weights * design.per_lag)[fitted.weights != 0]
    usual = np.clip(np.median(sizes), *PRIOR_SD_RANGE) if len(sizes) else PRIOR_SD_RANGE[1]
    # The rule of `Tuning`, now that the edges can be counted.
    threshold = np.sqrt(2 * np.log(max(fitted.allowed.sum() / max(2 * len(sizes), 1), 1)))
    threshold = np.fmin(max(threshold, LEAST_THRESHOLD), fitted.threshold)
    weights = design.by_input(fitted.weights).copy()
    return Pilot(fitted.base.clip(-30, 30), weights, float(usual), float(threshold))


def needed_inputs(fitted: Solution) -> np.ndarray | None:
    """A row skips the steps that lack one of its parents, unless that leaves it too few."""
    seen, design = fitted.observations, fitted.design
    if not len(gaps := seen.events.gaps):
        return None
    needed = design.by_input(fitted.weights) != 0
    for row in np.flatnonzero(needed.any(1)).tolist():
        parents = np.flatnonzero(needed[row]) % len(needed)
        theirs = gaps[np.isin(gaps[:, 0], parents)] + [0, 1, design.lags]
        theirs[:, 0] = row
        remaining = seen.hiding(theirs.clip(max=[row, len(seen), len(seen)])).watched_steps()[row]
        enough = remaining >= fitted.rates.together[row, parents].min() / 2
        needed[row] &= len(theirs) > 0 and enough
    return needed
