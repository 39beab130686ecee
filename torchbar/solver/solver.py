"""A full-batch solver that sees the data only through sums, so that any driver can feed it.

A pass adds up `solver.plan().measure(transitions)` over the data, for `solver.update(total)`.
Each row keeps a working set of features and takes proximal Newton steps on it. Near its solution
the row is screened, and the features that break the optimality condition join the set.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .newton import newton_step
from .penalty import Penalty
from .problem import Problem
from .scoring import Scorer
from .sums import Pass, Sums
from .transitions import Transitions

SCREEN_BELOW = 1e-2
LARGEST_BASE = 60.0


@dataclass
class Rows:
    """The solver's whole state, one entry a row. Working sets are padded with -1 to one width."""

    target: np.ndarray
    features: np.ndarray
    lam: np.ndarray
    knee: np.ndarray
    theta: np.ndarray  # the best point so far: the base, then the working set's weights
    trial: np.ndarray  # the point to measure next
    loss: np.ndarray
    objective: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    residual: np.ndarray
    damping: np.ndarray
    working: np.ndarray

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(**{name: values[rows] for name, values in vars(self).items()})

    def widen(self, extra: int) -> None:
        for name in ("features", "lam", "knee", "theta", "trial", "gradient"):
            filler = {"features": -1, "knee": math.inf}.get(name, 0)
            values = getattr(self, name)
            setattr(self, name, np.c_[values, np.full((len(values), extra), filler)])
        self.hessian = np.pad(self.hessian, ((0, 0), (0, extra), (0, extra)))


class Solver:
    def __init__(self, problem: Problem, rows: Rows | None = None) -> None:
        """Start from no edges. Given `rows`, refit those on their working sets alone."""
        self.problem, self.design = problem, problem.design
        self.rows = self._first_rows() if rows is None else rows
        self.growing = rows is None
        self.passes = 0
        self.threshold = 0.0  # in standard errors; the first screening sets it

    def _first_rows(self) -> Rows:
        M, C = self.design.num_nodes, self.design.num_base
        theta = np.zeros((M, C))
        theta[:, 0] = self.problem.first_nu()
        return Rows(
            target=np.arange(M),
            features=np.zeros((M, 0), np.int64),
            lam=np.zeros((M, 0)),
            knee=np.zeros((M, 0)),
            theta=theta,
            trial=theta.copy(),
            loss=np.zeros(M),
            objective=np.full(M, math.inf),
            gradient=np.zeros((M, C)),
            hessian=np.zeros((M, C, C)),
            residual=np.zeros(M),
            damping=np.zeros(M),
            working=~self.problem.rates.constant,
        )

    @property
    def finished(self) -> bool:
        return not self.rows.working.any()

    def run(self, data: Iterable[Transitions]) -> None:
        while not self.finished and self.passes < self.problem.options.max_passes:
            plan = self.plan()
            sums = plan.zero_sums()
            for transitions in data:
                sums += plan.measure(transitions)
            self.update(sums)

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
            rows,
            screened=(state.residual[rows] < SCREEN_BELOW) & self.growing,
            target=state.target[rows],
            features=state.features[rows, :width],
            trial=state.trial[rows, : self.design.num_base + width],
            fallback=state.theta[rows, : self.design.num_base + width],
        )

    def update(self, sums: Sums) -> None:
        """Take in the sums of a whole pass, and choose the next trial point."""
        plan, state, C = self.plan(), self.rows, self.design.num_base
        rows, screened, width = plan.rows, plan.screened, plan.features.shape[1]
        loss, gradient, hessian, scores, variances = (
            values / self.problem.stream.num_steps for values in sums.arrays()
        )
        if self.problem.options.nu is not None:
            gradient[:, 0], hessian[:, 0], hessian[:, :, 0], hessian[:, 0, 0] = 0, 0, 0, 1
        if self.growing and self.passes == 0:
            self.threshold = self.problem.tuning.choose_threshold(rows, scores, variances)
        self.passes += 1

        size, penalty = C + width, self.penalty(rows, width)
        value = loss + penalty.value(plan.trial[:, C:])
        finite = np.isfinite(value + gradient.sum(1) + hessian.sum((1, 2)))
        if (lost := ~finite & np.isinf(state.objective[rows])).any():
            raise FloatingPointError(self.problem.explain_overflow(state.target[rows[lost]]))
        rounding = 1e-11 * (abs(value) + self.problem.rates.target_variance[state.target[rows]])
        better = finite & (value <= state.objective[rows] + rounding)

        kept, damping = rows[better], state.damping[rows]
        state.theta[kept], state.loss[kept] = state.trial[kept], loss[better]
        state.objective[kept], state.gradient[kept, :size] = value[better], gradient[better]
        state.hessian[kept, :size, :size] = hessian[better]
        state.damping[rows] = np.where(better, damping / 5 * (damping > 1e-3), 4 * damping + 0.25)
        state.residual[rows] = self._residual(rows, width, penalty)

        near = better & (state.residual[rows] < SCREEN_BELOW)
        checked = near[screened]
        grown = self._grow(rows[screened][checked], scores[checked], variances[checked])
        solved = near & (screened | (not self.growing))
        solved &= state.residual[rows] <= self.problem.options.tolerance
        state.working[rows[solved | self.diverged()[rows]]] = False
        state.working[grown] = True
        self._propose(np.setdiff1d(np.flatnonzero(state.working), grown, assume_unique=True))

    def penalty(self, rows: np.ndarray, width: int) -> Penalty:
        lam, knee = self.rows.lam[rows, :width], self.rows.knee[rows, :width]
        return Penalty(
            lam, knee, self.problem.tuning.ridge, self.problem.tuning.radius[self.rows.target[rows]]
        )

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
        lam, knee = problem.tuning.levels(state.target[rows], scores, variances, self.threshold)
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
            state.lam[taken] = lam[position, new]
            state.residual[row] = max(excess[position].max(), SCREEN_BELOW)
        state.trial[rows[gaining]] = state.theta[rows[gaining]]
        return rows[gaining]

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
            0.1 * accuracy * np.sqrt(scale[:, 0]),
        )
        if self.design.q not in (2, 3):
            # Curvature changes by a factor of e for each unit of logit, so long steps overshoot.
            length = abs(goal - theta).max(1)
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
        return Scorer(*self.parameters(), self.design.p, self.design.q, varied)

    def without(self, rows: np.ndarray, slots: np.ndarray) -> "Solver":
        """A solver with a copy of each given row, in which the given weight is held at zero."""
        state, each = self.rows.take(rows), np.arange(len(rows))
        state.theta[each, self.design.num_base + slots] = 0
        state.lam[each, slots], state.knee[each, slots] = 1e30, math.inf
        state.objective[:], state.damping[:], state.working[:] = math.inf, 0, True
        return Solver(self.problem, replace(state, trial=state.theta.copy()))

    def reopen(self) -> None:
        """Take up again the rows that were done by a looser tolerance than today's."""
        state = self.rows
        loose = ~state.working & (state.residual > self.problem.options.tolerance)
        loose &= ~self.diverged()
        state.working |= loose
        self._propose(np.flatnonzero(loose))

    def state_dict(self) -> dict[str, Any]:
        return {"passes": self.passes, "threshold": self.threshold, "rows": vars(self.rows)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.passes, self.threshold = state["passes"], state["threshold"]
        self.rows = Rows(**state["rows"])
