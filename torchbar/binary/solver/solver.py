"""A full-batch solver that sees the data only through sums, so that any driver can feed it.

A pass adds every window to `solver.plan()`, and hands that to `solver.update`.
Each row keeps a working set of features and takes proximal Newton steps on it. Near its solution
the row is screened, and the features that break the optimality condition join the set.
"""

import math
from dataclasses import replace

import numpy as np

from .losses import Losses
from .newton import newton_step
from .penalty import Penalty
from .problem import Problem
from .rows import Rows
from .solution import Solution
from .sums import Pass

SCREEN_BELOW = 1e-2  # the residual at which the scores outside the working set have settled
LARGEST_START = 3.0  # logits: from further out, the bounded loss is too flat to come back
MAX_RESTART_BASE = 15.0  # logits: a larger base has diverged, and is not used as a starting value
LOOSE_TOLERANCE = 0.2  # standard errors: how well to solve a loss that is about to change


class Solver:
    """Minimises each row's loss and penalty.

    Attributes:
        selects: Whether features may join the working sets.
        threshold: The score that they need, in standard errors. The first screening sets it.
    """

    def __init__(
        self, losses: Losses, rows: Rows | None = None, threshold: float = math.nan
    ) -> None:
        """Start from no edges. Given `rows`, refit those on their working sets alone."""
        self.problem, self.design, self.losses = losses.problem, losses.problem.design, losses
        self.selects = rows is None and self.design.screened
        self.rows = rows or self._first_rows()
        self.threshold = threshold

    @classmethod
    def restricted(cls, fitted: Solution, problem: Problem, support: np.ndarray) -> "Solver":
        """An unpenalised refit of just these features of a similar problem, warm-started."""
        state = Rows.empty(fitted.base, ~problem.rates.constant)
        state.hold(support, fitted.design.carry(fitted.weights, problem.design))
        state.bounded[:] = fitted.bounded
        state.theta[~state.working, 0] = problem.first_nu()[~state.working]  # they take no step
        state.trial[:] = state.theta
        same = problem is fitted.problem  # then the tables that are kept still hold
        losses = fitted.losses if same else replace(fitted.losses, problem=problem)
        return cls(losses, state, fitted.threshold)

    @classmethod
    def without(cls, fitted: Solution, rows: np.ndarray, slots: np.ndarray) -> "Solver":
        """For a copy of each given row, in which the given weight is held at zero."""
        state, each = fitted.rows.take(rows), np.arange(len(rows))
        state.theta[each, state.num_base + slots] = 0
        state.lam[each, slots], state.knee[each, slots] = 1e30, math.inf
        state.remeasure(each)
        return cls(fitted.losses, state)

    def solution(self) -> Solution:
        return Solution(self.losses, self.rows, self.threshold)

    def _first_rows(self) -> Rows:
        base = np.zeros((self.design.num_nodes, self.design.num_base))
        base[:, 0] = self.problem.first_nu()
        rows = Rows.empty(base, ~self.problem.rates.constant)
        if not self.design.screened:  # those were chosen by their tests
            rows.hold(self.problem.allowed, np.zeros(self.problem.allowed.shape))
        return rows

    def restart(self, losses: Losses) -> None:
        """Drop every edge. Covariates keep their weights, or a background would take their part."""
        fitted = self.solution()
        self.losses, self.rows, self.threshold = losses, self._first_rows(), math.nan
        self.selects = self.design.screened
        if self.design.num_base > 1:
            base = fitted.base.copy()
            base[:, 0] += fitted.weights @ fitted.rates.feature_mean
            sound = abs(base).max(1) < MAX_RESTART_BASE
            self.rows.theta[sound] = self.rows.trial[sound] = base[sound]

    def bound(self, rows: np.ndarray) -> None:
        """Move rows to the bounded loss. They start afresh, unless their sets are fixed."""
        state = self.rows
        if self.selects:
            state.put(rows, self._first_rows())
        largest = LARGEST_START / self._units(rows, state.features.shape[1])[:, 1:]
        state.theta[rows, 1:] = state.theta[rows, 1:].clip(-largest, largest)
        state.theta[rows, 0] = state.theta[rows, 0].clip(-30, LARGEST_START)
        state.bounded[rows] = True
        state.remeasure(rows)

    @property
    def finished(self) -> bool:
        return not self.rows.working.any()

    def run(self, loose: bool) -> Solution:
        for _ in range(self.problem.options.max_passes):
            if self.finished:
                break
            self.update(self.losses.add_up(self.plan()), loose)
        return self.solution()

    def plan(self) -> Pass:
        rows = np.flatnonzero(self.rows.working)
        screened = (self.rows.residual[rows] < SCREEN_BELOW) & self.selects
        return Pass(self.losses, self.rows, rows, screened)

    def update(self, plan: Pass, loose: bool) -> np.ndarray:
        """Take in a whole pass, and choose the next trial point. Returns which rows improved."""
        state, C = self.rows, self.design.num_base
        rows, screened, width = plan.rows, plan.screened, plan.features.shape[1]
        loss, gradient, hessian, _, _, scores, variances = (
            values / self.problem.num_steps for values in plan.arrays()
        )
        if self.problem.options.nu is not None:
            gradient[:, 0], hessian[:, 0], hessian[:, :, 0], hessian[:, 0, 0] = 0, 0, 0, 1
        if self.selects and math.isnan(self.threshold):
            self.threshold = self.problem.tuning.choose_threshold(rows, scores, variances)

        size, penalty = C + width, self.losses.penalty(state, rows, width)
        value = loss + penalty.value(plan.trial[:, C:])
        finite = np.isfinite(value + gradient.sum(1) + hessian.sum((1, 2)))
        if (lost := ~finite & np.isinf(state.objective[rows])).any():
            raise FloatingPointError(self.problem.explain_overflow(state.target[rows[lost]]))
        rounding = 1e-11 * (abs(value) + self.problem.rates.target_variance[state.target[rows]])
        negligible = self.losses.negligible_gain(state)[rows]
        moved = (state.trial != state.theta).any(1)[rows]
        stalled = (abs(state.objective[rows] - value) < negligible) & moved
        better = finite & (value <= state.objective[rows] + rounding) | stalled

        kept, damping = rows[better], state.damping[rows]
        state.theta[kept], state.loss[kept] = state.trial[kept], loss[better]
        state.objective[kept], state.gradient[kept, :size] = value[better], gradient[better]
        state.hessian[kept, :size, :size] = hessian[better]
        # Levenberg and Marquardt's rule: less damping after a step that helped, else more.
        state.damping[rows] = np.where(better, damping / 5 * (damping > 1e-3), 4 * damping + 0.25)
        state.residual[rows] = self._residual(rows, width, penalty) * ~stalled

        near = better & (state.residual[rows] < SCREEN_BELOW)
        checked = near[screened]
        grown = self._grow(rows[screened][checked], scores[checked], variances[checked])
        solved = near & (screened | (not self.selects))
        solved &= state.residual[rows] <= self._tolerance(loose)[rows]
        state.working[rows[solved | state.diverged()[rows]]] = False
        state.working[grown] = True
        self._propose(np.setdiff1d(np.flatnonzero(state.working), grown, assume_unique=True))
        return better

    def _tolerance(self, loose: bool) -> np.ndarray:
        rates = self.problem.rates
        error = 1 / np.sqrt(rates.num_steps * rates.target_variance[self.rows.target])
        return np.maximum(LOOSE_TOLERANCE * error * loose, self.problem.options.tolerance)

    def _units(self, rows: np.ndarray, width: int) -> np.ndarray:
        """What a unit of each coefficient adds to a logit. A block spreads it over its lags."""
        per_lag = self.design.per_lag[self.rows.features[rows, :width]]
        return np.c_[np.ones((len(rows), self.design.num_base)), per_lag]

    def _scale(self, rows: np.ndarray, width: int) -> np.ndarray:
        """The curvature of each coefficient with no edges. Its first column is the target's."""
        features = self.rows.features[rows, :width]
        spread = np.where(features >= 0, self.problem.rates.feature_variance[features], 1)
        spread = np.concatenate([np.ones((len(rows), self.design.num_base)), spread], axis=1)
        return spread * self.problem.rates.target_variance[self.rows.target[rows], None]

    def _residual(self, rows: np.ndarray, width: int, penalty: Penalty) -> np.ndarray:
        """The largest change to a logit's spread that one scaled proximal step would make."""
        C, scale = self.design.num_base, self._scale(rows, width)
        theta, gradient = self.rows.theta[rows, : C + width], self.rows.gradient[rows, : C + width]
        moves = abs(gradient) / scale
        moves[:, C:] = penalty.residual(theta[:, C:], gradient[:, C:], scale[:, C:])
        return (moves * np.sqrt(scale / scale[:, :1])).max(1)

    def _grow(self, rows: np.ndarray, scores: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Admit the features that most violate optimality. Returns the rows that gained any."""
        state, problem, C = self.rows, self.problem, self.design.num_base
        targets = state.target[rows]
        threshold = self.losses.thresholds(state, self.threshold)[rows, None]
        lam, knee = problem.tuning.levels(targets, scores, variances, threshold)
        # On the surface of the l1 ball, a score must also exceed the ball's Lagrange multiplier.
        weights = state.theta[rows, C:]
        penalty = self.losses.penalty(state, rows, weights.shape[1])
        slopes = abs(state.gradient[rows, C:] + penalty.smooth_gradient(weights)) - penalty.lam
        multiplier = np.where(weights != 0, slopes, 0).max(1, initial=0) * penalty.binds(weights)

        unit = problem.rates.target_variance[targets, None] * problem.rates.feature_variance**0.5
        excess = (abs(scores) - lam - multiplier[:, None]) / unit * problem.allowed[targets]
        holders, slots = np.nonzero(state.features[rows] >= 0)
        excess[holders, state.features[rows[holders], slots]] = 0

        gaining = np.flatnonzero((excess > problem.options.tolerance).any(1))
        for position in gaining.tolist():
            row = rows[position]
            used = len(state.working_set(row))
            violating = np.flatnonzero(excess[position] > problem.options.tolerance)
            order = np.argsort(-excess[position, violating], kind="stable")
            new = self.design.with_overlaps(violating[order[: problem.tuning.admissions(used)]])
            if (extra := used + len(new) - state.features.shape[1]) > 0:
                state.widen(extra)
            taken = row, slice(used, used + len(new))
            state.features[taken], state.knee[taken] = new, knee[position, new]
            state.lam[taken] = lam[position, new] * self.losses.attenuation(state.bounded[row])[new]
            state.residual[row] = max(excess[position].max(), SCREEN_BELOW)
        grown = rows[gaining]  # evaluate them again at the same point, perhaps by another route
        state.trial[grown], state.objective[grown] = state.theta[grown], math.inf
        return grown

    def _propose(self, rows: np.ndarray) -> None:
        if not len(rows):
            return
        state, width = self.rows, int((self.rows.features[rows] >= 0).sum(1).max())
        size, scale = self.design.num_base + width, self._scale(rows, width)
        theta, residual = state.theta[rows, :size], state.residual[rows]
        # Solving more exactly as the residual falls keeps the convergence quadratic.
        accuracy = np.maximum(np.minimum(residual, 0.1) * residual, self.problem.options.tolerance)
        goal = newton_step(
            theta,
            state.gradient[rows, :size],
            state.hessian[rows, :size, :size],
            scale,
            state.damping[rows],
            self.losses.penalty(state, rows, width),
            0.01 * accuracy * np.sqrt(scale[:, 0]),
        )
        if self.design.q not in (2, 3):
            # Curvature changes by a factor of e for each unit of logit, so long steps overshoot.
            length = (abs(goal - theta) * self._units(rows, width)).max(1)
            far = length > 1
            shrink = (1 + np.log(length[far])) / length[far]
            goal[far] = theta[far] + shrink[:, None] * (goal - theta)[far]
        state.trial[rows, :size] = goal

    def reopen(self, loose: bool) -> None:
        """Resume the rows that converged under a looser tolerance than the current one."""
        state = self.rows
        unsolved = ~state.working & (state.residual > self._tolerance(loose)) & ~state.diverged()
        state.working |= unsolved
        self._propose(np.flatnonzero(unsolved))
