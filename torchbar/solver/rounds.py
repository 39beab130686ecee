"""A whole fit: rounds of the solver, with a new frame for each until the network settles.

Most data that follows the model needs one round, and one survey that finds no background.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..background.cells import MOST_CELLS, cut_cells, finest_width
from ..background.cycles import CELLS_A_TURN, find_cycles
from ..background.model import Background
from ..background.tree import estimate_background, has_background
from ..threads import one_blas_thread
from .bounded import Guide
from .frame import Frame
from .noise import noisy_rows
from .problem import Problem
from .rows import Rows
from .solver import Solver
from .sums import Pass
from .survey import Survey

USUAL_SIZES = 0.8, 5.0
LEAST_THRESHOLD = 1.3
MOST_ROUNDS = 4
SETTLED_BELOW = 0.03  # the change of the weights in a round, as a share of their norm
CHECK_BEYOND = 6  # features in a row: a background makes the rows dense, so look before paying
FIRST_CELLS = 2**14  # times the nodes
PROGRESS = "passes", "rounds", "checked", "surveying", "settled"


class Fit:
    """A driver adds every window to `plan()` and hands that to `update`, until `finished`."""

    def __init__(self, problem: Problem, solver: Solver | None = None) -> None:
        """Given a solver, keep its background."""
        self.problem, self.solver = problem, solver or Solver(problem)
        self.learning = problem.options.learns_background and solver is None
        self.passes = self.rounds = 0
        self.checked, self.surveying, self.settled = not self.learning, False, False
        self.before = np.zeros(problem.allowed.shape)

    def continued(self, problem: Problem, support: np.ndarray, guides: int = MOST_ROUNDS) -> "Fit":
        """A finished fit of a like problem, with this background and just these features.

        Bounded rows get up to so many new `guides`.
        """
        fit = Fit(problem, self.solver.restricted(support & problem.allowed, problem))
        fit.rounds, fit.solver.rough = MOST_ROUNDS - guides, bool(fit.solver.rows.gain.any())
        return fit.run()

    def shortened(self, problem: Problem) -> "Fit":
        """A finished fit to the first steps alone. It starts here, and edges may come and go."""
        old, before = self.solver, self.solver.coefficients()[1]
        solver = old.restricted((before != 0) & problem.allowed, problem)
        idle = problem.rates.constant  # they take no step, so they would keep what they had learned
        solver.rows.put(idle, Solver(problem).rows)
        # An automatic level is so many standard errors, and those grow as the steps get fewer.
        growth = self.problem.stream.num_steps / problem.stream.num_steps
        scale = np.sqrt(growth) if problem.options.lam == "auto" else 1
        matches = solver.rows.features[:, :, None] == old.rows.features[:, None]
        rows, new, known = np.nonzero(matches & (old.rows.features[:, None] >= 0))
        solver.rows.lam[rows, new] = scale * old.rows.lam[rows, known]
        solver.rows.knee[rows, new] = scale * old.rows.knee[rows, known]
        solver.growing, fit = True, Fit(problem, solver)
        fit.before = before
        if (background := old.frame.background) is not None:  # it is learned again, in one round
            background = background.before(len(problem.stream.events), fit._cycles)
            solver.frame, fit.rounds = replace(old.frame, background=background), MOST_ROUNDS - 1
            fit.learning = fit.surveying = True
        return fit.run()

    @property
    def finished(self) -> bool:
        return self.solver.finished and not self.surveying

    @property
    def stopped(self) -> bool:
        return self.finished or self.passes >= self.problem.options.max_passes

    def step(self) -> None:
        plan = self.plan()
        for data in self.solver.transitions():
            plan.add(data)
        self.update(plan)

    @one_blas_thread()
    def run(self) -> "Fit":
        while not self.stopped:
            self.step()
        return self

    def plan(self) -> Pass | Survey:
        if not self.surveying:
            return self.solver.plan()
        return Survey(
            self.solver, self.solver.frame.cell_starts if self.checked else self._first_cells()
        )

    def _first_cells(self) -> np.ndarray:
        """A background shows at scales above its own too, so sparse rows get only a cheap look."""
        events, dense = (
            self.problem.stream.events,
            self.solver.rows.features.shape[1] > CHECK_BEYOND,
        )
        most = np.clip(len(events.cells) * (2 if dense else 1 / 8), FIRST_CELLS, MOST_CELLS // 2)
        return cut_cells(
            events, finest_width(self.problem.design.lags), max(int(most) // len(events.nodes), 32)
        )

    def update(self, plan: Pass | Survey) -> None:
        solver = self.solver
        self.passes += 1
        if isinstance(plan, Survey):
            self.surveying = False
            (self._revise if self.checked else self._check)(plan)
            return
        if len(noisy := noisy_rows(solver, plan, solver.update(plan))):
            if solver.frame.guide is None:
                solver.frame = replace(solver.frame, guide=self._guide())
            solver.bound(noisy)
            solver.rough = not self.settled
        if not self.checked and (solver.finished or solver.rows.features.shape[1] > CHECK_BEYOND):
            self.surveying = True
        elif solver.finished and not self.settled:
            self.surveying = self.learning and solver.frame.background is not None
            if not self.surveying:
                self._next_round(solver.frame.background)

    def _check(self, survey: Survey) -> None:
        events, self.checked = self.problem.stream.events, True
        if len(self._cycles) or has_background(
            events, survey.starts, survey.tally, survey.coupling()
        ):
            self.seek_background()
        elif self.solver.finished:
            self._next_round(None)

    @cached_property
    def _cycles(self) -> np.ndarray:
        return find_cycles(self.problem.stream.events, self._most_cells)

    @property
    def _most_cells(self) -> int:
        return max(MOST_CELLS // self.problem.design.num_nodes, 64)

    def seek_background(self) -> "Fit":
        """False edges would hold on to their part of it, so it is first estimated without any."""
        events, cycles = self.problem.stream.events, self._cycles
        widest = 2 * np.pi / cycles.max() / CELLS_A_TURN if len(cycles) else np.inf
        starts = cut_cells(events, finest_width(self.problem.design.lags), self._most_cells, widest)
        self._restart(Background.flat(starts, len(events.nodes), cycles))
        self.checked = self.surveying = True
        return self

    def _revise(self, survey: Survey) -> None:
        old, finest = self.solver.frame.background, finest_width(self.problem.design.lags)
        assert old is not None
        new = estimate_background(
            self.problem.stream.events, old, survey.tally, survey.coupling(), finest
        )
        if new is None or not old.step:
            self._restart(new)
        else:
            self._next_round(new)

    def _restart(self, background: Background | None) -> None:
        self.solver.restart()
        self.solver.frame, self.solver.rough = Frame(background), background is not None
        self.rounds, self.before = 0, np.zeros_like(self.before)

    def _next_round(self, background: Background | None) -> None:
        solver, weights = self.solver, self.solver.coefficients()[1]
        change = np.linalg.norm(weights - self.before) <= SETTLED_BELOW * np.linalg.norm(weights)
        self.rounds, self.before = self.rounds + 1, weights
        stale = (solver.rows.gain > 0) | (background is not solver.frame.background)
        self.settled = bool(change or self.rounds >= MOST_ROUNDS or not stale.any())

        needed = self._needed() if len(self.problem.stream.events.gaps) else None
        if needed is not None:
            stale |= (needed if solver.frame.needed is None else needed != solver.frame.needed).any(
                1
            )
        stale, solver.rough = (
            (stale | solver.rough) & ~self.problem.rates.constant,
            not self.settled,
        )
        if stale.any():
            solver.frame = Frame(background, solver.frame.guide and self._guide(), needed)
            solver.rows.remeasure(stale)

    def _input_weights(self) -> np.ndarray:
        design = self.problem.design
        return design.expand(self.solver.coefficients()[1], design.block_basis)

    def _guide(self) -> Guide:
        base, weights = self.solver.coefficients()
        sizes = abs(weights * self.problem.design.per_lag)[weights != 0]
        usual = np.clip(np.median(sizes), *USUAL_SIZES) if len(sizes) else USUAL_SIZES[1]
        # The rule of `Tuning`, now that the edges can be counted.
        threshold = np.sqrt(2 * np.log(max(self.problem.allowed.sum() / max(2 * len(sizes), 1), 1)))
        threshold = min(max(threshold, LEAST_THRESHOLD), self.solver.threshold)
        return Guide(base.clip(-30, 30), self._input_weights(), float(usual), float(threshold))

    def _needed(self) -> np.ndarray:
        """A row skips the steps that lack one of its parents, unless that leaves it too few."""
        seen, rates = self.problem.stream.observations, self.problem.rates
        needed, gaps = self._input_weights() != 0, seen.events.gaps
        for row in np.flatnonzero(needed.any(1)).tolist():
            parents = np.flatnonzero(needed[row]) % len(needed)
            theirs = gaps[np.isin(gaps[:, 0], parents)] + [0, 1, self.problem.design.lags]
            theirs[:, 0] = row
            left = seen.hiding(theirs.clip(max=[row, len(seen), len(seen)])).watched_steps()[row]
            needed[row] &= len(theirs) > 0 and left >= rates.together[row, parents].min() / 2
        return needed

    def state_dict(self) -> dict[str, Any]:
        """Numbers and arrays, in nested dictionaries."""
        solver = self.solver
        frame = {
            name: vars(part) if name != "needed" else part
            for name, part in vars(solver.frame).items()
            if part is not None
        }
        progress = {name: getattr(self, name) for name in PROGRESS} | {"before": self.before}
        return progress | {
            "threshold": solver.threshold,
            "rough": solver.rough,
            "rows": vars(solver.rows),
            "frame": frame,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A state from version 1 has only the passes, the threshold and the rows."""
        solver, frame = self.solver, state.get("frame", {})
        vars(self).update({name: state[name] for name in (*PROGRESS, "before") if name in state})
        solver.threshold = state["threshold"] if state["passes"] else np.nan
        solver.rough = state.get("rough", False)
        solver.rows = Rows(**{"gain": np.zeros(len(self.before))} | state["rows"])
        if "frame" not in state:  # it scaled the covariates a little differently
            solver.rows.remeasure(~self.problem.rates.constant & (state["passes"] > 0))
        background, guide = frame.get("background"), frame.get("guide")
        solver.frame = Frame(
            background and Background(**background), guide and Guide(**guide), frame.get("needed")
        )
