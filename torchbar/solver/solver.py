"""A full-batch solver that sees the data only through sums, so that any driver can feed it.

A pass adds every window to `solver.plan()`, and hands that to `solver.update`.
Each row keeps a working set of features and takes proximal Newton steps on it. Near its solution
the row is screened, and the features that break the optimality condition join the set.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..threads import in_threads
from .frame import Frame, Table
from .newton import newton_step
from .penalty import Penalty
from .problem import Problem
from .rows import Rows
from .scoring import Scorer
from .sums import Pass
from .transitions import Transitions

SCREEN_BELOW = 1e-2
LARGEST_BASE = 60.0
LARGEST_START = 3.0
ROUGH = 0.2  # standard errors
SLIGHT_GAIN = 0.003  # of the log-likelihood


class Solver:
    """Minimises each row's objective against one frame.

    Attributes:
        rough: Whether to stop within a fraction of a standard error, since the frame will change.
    """

    def __init__(
        self, problem: Problem, rows: Rows | None = None, frame: Frame | None = None
    ) -> None:
        """Start from no edges. Given `rows`, refit those on their working sets alone."""
        self.problem, self.design, self.frame = problem, problem.design, frame or Frame()
        self.rows = self._first_rows() if rows is None else rows
        self.growing, self.rough = rows is None, False
        self.threshold = math.nan  # in standard errors; the first screening sets it

    def _first_rows(self) -> Rows:
        base = np.zeros((self.design.num_nodes, self.design.num_base))
        base[:, 0] = self.problem.first_nu()
        return Rows.empty(base, ~self.problem.rates.constant)

    def restart(self) -> None:
        """Drop every edge, and keep the covariates' weights."""
        effects = self.rows.theta[:, 1 : self.design.num_base]
        self.rows, self.threshold = self._first_rows(), math.nan
        self.rows.theta[:, 1:] = self.rows.trial[:, 1:] = effects * (abs(effects) < 10)

    def bound(self, rows: np.ndarray) -> None:
        """Move rows to the bounded likelihood. They start afresh, unless their sets are fixed."""
        state, rates = self.rows, self.problem.rates
        if self.growing:
            state.put(rows, self._first_rows())
        largest = LARGEST_START / self._units(rows, state.features.shape[1])[:, 1:]
        state.theta[rows, 1:] = state.theta[rows, 1:].clip(-largest, largest)
        state.theta[rows, 0] = state.theta[rows, 0].clip(-30, LARGEST_START)
        state.gain[rows] = (rates.target_noise / rates.target_variance)[state.target[rows]]
        state.remeasure(rows)

    @property
    def finished(self) -> bool:
        return not self.rows.working.any()

    def run(self) -> None:
        for _ in range(self.problem.options.max_passes):
            if self.finished:
                break
            plan = self.plan()
            for data in self.transitions():
                plan.add(data)
            self.update(plan)

    def transitions(self) -> Iterator[Transitions]:
        return self.problem.stream.over(self.frame.cell_starts)

    def table(self, data: Transitions, row: int) -> tuple[Table, np.ndarray]:
        """A row's loss on a window, and its best coefficients so far."""
        (features, size), state = self.working_set(row), self.rows
        table = self.frame.table(data, row, state.target[row], features, state.gain[row])
        return table, state.theta[row, :size]

    def each_row(
        self, data: Transitions, rows: Sequence[int], use: Callable[[int, Table, np.ndarray], Any]
    ) -> Iterator[list]:
        """`use(row, table, coefficients)` for each, a group at a time."""
        work = data.entries.nnz / data.entries.shape[1] + len(data.cell)
        work = (len(data.size) if self.rows.gain.any() else work) * self.rows.theta.shape[1]
        for group in self.frame.groups(data, rows, -(-self.rows.theta.shape[1] // 4)):
            yield in_threads(lambda row: use(row, *self.table(data, row)), group, work)

    def working_set(self, row: int) -> tuple[np.ndarray, int]:
        """A row's features, and how many coefficients it has with its base."""
        features = self.rows.features[row]
        features = features[features >= 0]
        return features, self.design.num_base + len(features)

    def plan(self) -> Pass:
        rows, state = np.flatnonzero(self.rows.working), self.rows
        width = (state.features[rows] >= 0).sum(1).max(initial=0)
        return Pass(
            self.problem,
            self.frame,
            rows,
            screened=(state.residual[rows] < SCREEN_BELOW) & self.growing,
            target=state.target[rows],
            gain=state.gain[rows],
            features=state.features[rows, :width],
            trial=state.trial[rows, : self.design.num_base + width],
            fallback=state.theta[rows, : self.design.num_base + width],
        )

    def update(self, plan: Pass) -> np.ndarray:
        """Take in a whole pass, and choose the next trial point. Returns which rows improved."""
        state, C = self.rows, self.design.num_base
        rows, screened, width = plan.rows, plan.screened, plan.features.shape[1]
        loss, gradient, hessian, _, _, scores, variances = (
            values / self.problem.stream.num_steps for values in plan.arrays()
        )
        if self.problem.options.nu is not None:
            gradient[:, 0], hessian[:, 0], hessian[:, :, 0], hessian[:, 0, 0] = 0, 0, 0, 1
        if self.growing and math.isnan(self.threshold):
            self.threshold = self.problem.tuning.choose_threshold(rows, scores, variances)

        size, penalty = C + width, self.penalty(rows, width)
        value = loss + penalty.value(plan.trial[:, C:])
        finite = np.isfinite(value + gradient.sum(1) + hessian.sum((1, 2)))
        if (lost := ~finite & np.isinf(state.objective[rows])).any():
            raise FloatingPointError(self.problem.explain_overflow(state.target[rows[lost]]))
        rounding = 1e-11 * (abs(value) + self.problem.rates.target_variance[state.target[rows]])
        # A bounded row's curvature is approximate, so it is done once a step gains very little.
        slight = (
            state.gain[rows]
            * SLIGHT_GAIN
            * (10 if self.rough else 1)
            / self.problem.stream.num_steps
        )
        stalled = (abs(state.objective[rows] - value) < slight) & (plan.trial != plan.fallback).any(
            1
        )
        better = finite & (value <= state.objective[rows] + rounding) | stalled

        kept, damping = rows[better], state.damping[rows]
        state.theta[kept], state.loss[kept] = state.trial[kept], loss[better]
        state.objective[kept], state.gradient[kept, :size] = value[better], gradient[better]
        state.hessian[kept, :size, :size] = hessian[better]
        state.damping[rows] = np.where(better, damping / 5 * (damping > 1e-3), 4 * damping + 0.25)
        state.residual[rows] = self._residual(rows, width, penalty) * ~stalled

        near = better & (state.residual[rows] < SCREEN_BELOW)
        checked = near[screened]
        grown = self._grow(rows[screened][checked], scores[checked], variances[checked])
        solved = near & (screened | (not self.growing))
        solved &= state.residual[rows] <= self._tolerance()[rows]
        state.working[rows[solved | self.diverged()[rows]]] = False
        state.working[grown] = True
        self._propose(np.setdiff1d(np.flatnonzero(state.working), grown, assume_unique=True))
        return better

    def _tolerance(self) -> np.ndarray:
        rates = self.problem.rates
        rough = ROUGH / np.sqrt(rates.num_steps * rates.target_variance[self.rows.target])
        return np.maximum(rough * self.rough, self.problem.options.tolerance)

    def penalty(self, rows: np.ndarray, width: int) -> Penalty:
        lam, knee = self.rows.lam[rows, :width], self.rows.knee[rows, :width]
        tuning, state = self.problem.tuning, self.rows
        unit = self._units(rows, width)[:, self.design.num_base :]
        ridge = tuning.ridge * unit**2
        if self.frame.guide is not None:
            prior = unit / self.frame.guide.usual_size
            ridge = np.maximum(
                ridge, state.gain[rows, None] * prior**2 / self.problem.stream.num_steps
            )
        # A bounded row needs no ball, so it keeps only one that was asked for.
        free = (state.gain[rows] > 0) & (self.problem.options.radius == "auto")
        return Penalty(
            lam, knee, ridge, np.where(free, math.inf, tuning.radius[state.target[rows]])
        )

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
        """Admit the features that most want to move. Returns the rows that gained any."""
        state, problem, C = self.rows, self.problem, self.design.num_base
        guide = self.frame.guide
        threshold = np.where(
            state.gain[rows, None], guide.threshold if guide else 0, self.threshold
        )
        lam, knee = problem.tuning.levels(state.target[rows], scores, variances, threshold)
        # On the surface of the ball a newcomer must also outbid the weights already there.
        weights, penalty = state.theta[rows, C:], self.penalty(rows, state.features.shape[1])
        pull = abs(state.gradient[rows, C:] + penalty.smooth_gradient(weights)) - penalty.lam
        toll = np.where(weights != 0, pull, 0).max(1, initial=0) * penalty.binds(weights)

        unit = (
            problem.rates.target_variance[state.target[rows], None]
            * problem.rates.feature_variance**0.5
        )
        excess = (abs(scores) - lam - toll[:, None]) / unit * problem.allowed[state.target[rows]]
        holders, slots = np.nonzero(state.features[rows] >= 0)
        excess[holders, state.features[rows[holders], slots]] = 0

        # An input's expected value follows its record only so far, and the bounded score with it.
        damped = problem.rates.feature_variance / problem.rates.feature_noise
        gaining = np.flatnonzero((excess > problem.options.tolerance).any(1))
        for position in gaining.tolist():
            row = rows[position]
            used = len(self.working_set(row)[0])
            wanting = np.flatnonzero(excess[position] > problem.options.tolerance)
            order = np.argsort(-excess[position, wanting], kind="stable")
            new = self.design.with_overlaps(wanting[order[: problem.tuning.admissions(used)]])
            if (extra := used + len(new) - state.features.shape[1]) > 0:
                state.widen(extra)
            taken = row, slice(used, used + len(new))
            state.features[taken], state.knee[taken] = new, knee[position, new]
            state.lam[taken] = lam[position, new] * (damped[new] if state.gain[row] else 1)
            state.residual[row] = max(excess[position].max(), SCREEN_BELOW)
        grown = rows[gaining]  # they are measured again where they stand, perhaps by another route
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
            self.penalty(rows, width),
            0.01 * accuracy * np.sqrt(scale[:, 0]),
        )
        if self.design.q not in (2, 3):
            # Curvature changes by a factor of e for each unit of logit, so long steps overshoot.
            length = (abs(goal - theta) * self._units(rows, width)).max(1)
            far = length > 1
            shrink = (1 + np.log(length[far])) / length[far]
            goal[far] = theta[far] + shrink[:, None] * (goal - theta)[far]
        state.trial[rows, :size] = goal

    def diverged(self) -> np.ndarray:
        return abs(self.rows.theta[:, : self.design.num_base]).max(1) > LARGEST_BASE

    def bound_rows(self) -> np.ndarray:
        """The rows that lie on the surface of their ball."""
        penalty = self.penalty(np.arange(len(self.rows.target)), self.rows.features.shape[1])
        return penalty.binds(self.rows.theta[:, self.design.num_base :])

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The base `(R, C)` and the weights of all the features `(R, B*M)`."""
        theta, C = self.rows.theta, self.design.num_base
        weights = np.zeros((len(theta), self.design.num_features))
        rows, slots = np.nonzero(self.rows.features >= 0)
        weights[rows, self.rows.features[rows, slots]] = theta[rows, C + slots]
        return theta[:, :C], weights

    def parameters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`A`, `nu`, and the weights of the covariates in their own units."""
        base, weights = self.coefficients()
        effects = base[:, 1:] / self.design.covariate_scale
        nu = base[:, 0] - effects @ self.design.covariate_centre
        return self.design.expand(weights), nu, effects

    def scorer(self) -> Scorer:
        varied = np.flatnonzero(~self.problem.rates.constant)
        return Scorer(*self.parameters(), self.problem.rates.given_p, self.design.q, varied)

    def restricted(self, support: np.ndarray, problem: Problem | None = None) -> "Solver":
        """A solver for just these features, with no penalty, that starts from the weights here."""
        problem, (base, weights) = problem or self.problem, self.coefficients()
        state, (rows, features) = Rows.empty(base, ~problem.rates.constant), np.nonzero(support)
        state.widen(support.sum(1).max())
        slots = support.cumsum(1)[rows, features] - 1
        state.features[rows, slots] = features
        state.theta[rows, base.shape[1] + slots] = weights[rows, features]
        state.gain = (
            (self.rows.gain > 0) * problem.rates.target_noise / problem.rates.target_variance
        )
        state.remeasure(state.working.copy())
        solver = Solver(problem, state, self.frame)
        solver.threshold = self.threshold
        return solver

    def without(self, rows: np.ndarray, slots: np.ndarray) -> "Solver":
        """A solver with a copy of each given row, in which the given weight is held at zero."""
        state, each = self.rows.take(rows), np.arange(len(rows))
        state.theta[each, self.design.num_base + slots] = 0
        state.lam[each, slots], state.knee[each, slots] = 1e30, math.inf
        state.remeasure(each)
        return Solver(self.problem, state, self.frame)

    def reopen(self) -> None:
        """Take up again the rows that were done by a looser tolerance than today's."""
        state = self.rows
        loose = ~state.working & (state.residual > self._tolerance())
        loose &= ~self.diverged()
        state.working |= loose
        self._propose(np.flatnonzero(loose))
