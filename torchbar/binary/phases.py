"""The phases of a fit, in the order of docs/method.md. Each takes one or more passes.

Most data that follows the model needs one round, and two checks that find no background.
"""

from dataclasses import replace
from enum import StrEnum
from typing import Any

import numpy as np

from ..background.estimate import estimate_background
from ..background.model import Background
from ..background.search import Search
from ..checks import InputError
from ..support.threads import one_blas_thread
from .evidence.dependence import Dependence, WindowDependence
from .evidence.leave_one_out import LeaveOneOut
from .evidence.survey import Survey
from .evidence.window_selection import edges_are_negligible, select_windows
from .solver.bounded import Pilot
from .solver.fallback import needed_inputs, noisy_rows, pilot_from
from .solver.losses import Losses, Tally
from .solver.problem import Problem
from .solver.rows import Rows
from .solver.solution import Solution
from .solver.solver import Solver
from .solver.sums import Pass

MOST_ROUNDS = 4  # strong networks gain little after that
# The relative change of the weights at which rounds end: without and with a (noisy) background.
ROUND_TOLERANCES = 0.03, 0.08
MAX_SPARSE_FEATURES = 6  # in a row: an omitted background makes rows dense, so test before that
EARLY_CHECK_SIZE = 50_000_000  # runs times nodes, from which dense rows take minutes
FIRST_SCAN_FACTOR = 1.25  # times the threshold, for a window of the first scan to be fitted
WINDOW_ROUNDS = 1  # enough, since any background that remains is subtracted as shared input
DAMAGED = "The checkpoint is damaged. Start afresh, without --ckpt_path."
PROGRESS = "passes", "rounds_left", "sought", "looked", "before"


class Phase(StrEnum):
    CONSTANT = "Constant baselines: solve the rows with no background"
    FIRST_LOOK = "Background test: test the residuals for a background"
    FIRST_BACKGROUND = "Initial background: estimate it with no edges, which would absorb part"
    WINDOWS = "Windows: select each pair's lags from its correlogram under no edges"
    ROUND = "Round: solve the rows, given the background and the pilot"
    EARLY_LOOK = "Early check: test for shared input that would fill large rows with false edges"
    BACKGROUND = "Background: estimate it again, given the rows"
    LAST_ROUND = "Last round: solve the rows to the full tolerance"
    SECOND_LOOK = "Residual check: test for copies, and for a background that edges have absorbed"
    DONE = "done"


class Fit:
    """A driver adds every window to `plan()` and hands that to `update`, until `stopped`.

    Attributes:
        sought: Which phase found a background: 1 the background test, 2 the residual check; or 0.
        looked: Whether the early check has run.
        before: The weights at the end of the last round.
        dependence: The result of the residual check, if the fit has not changed since.
    """

    def __init__(
        self, problem: Problem, solver: Solver | None = None, rounds: int = MOST_ROUNDS
    ) -> None:
        """Given a solver, keep its background and its features."""
        self.passes, self.search = 0, Search(problem.events, problem.design.lags)
        self.refits = solver is not None
        self._begin(solver or Solver(Losses(problem)), rounds)

    def _begin(self, solver: Solver, rounds: int = MOST_ROUNDS) -> Phase:
        self.problem, self.solver, self.rounds_left = solver.problem, solver, rounds
        self.learns = self.problem.options.learns_background and not self.refits
        self.sought, self.before = 0, np.zeros(self.problem.allowed.shape)
        self.dependence: Dependence | None = None
        self.looked = False
        self.phase = Phase.CONSTANT if self.learns else Phase.ROUND
        self.phase = Phase.DONE if solver.finished else self.phase
        return self.phase

    @property
    def finished(self) -> bool:
        return self.phase is Phase.DONE

    @property
    def stopped(self) -> bool:
        return self.finished or self.passes >= self.problem.options.max_passes

    def solution(self) -> Solution:
        return self.solver.solution()

    def step(self) -> None:
        self.update(self.solver.losses.add_up(self.plan()))

    @one_blas_thread()
    def run(self) -> "Fit":
        while not self.stopped:
            self.step()
        return self

    def plan(self) -> Tally:
        match self.phase:
            case Phase.WINDOWS:
                return LeaveOneOut(self.solution())
            case Phase.FIRST_LOOK:
                return Survey(self.solution(), self.search.first_cells(self._dense))
            case Phase.FIRST_BACKGROUND | Phase.BACKGROUND:
                return Survey(self.solution(), self.solver.losses.cell_starts)
            case Phase.EARLY_LOOK | Phase.SECOND_LOOK:
                return Dependence(self.solution())
        return self.solver.plan()

    def update(self, plan: Any) -> None:
        self.passes += 1
        self.phase = self._after(plan)

    def _after(self, plan: Any) -> Phase:
        """Take in a pass, and name the next phase."""
        solver, background = self.solver, self.solver.losses.background
        match self.phase:
            case Phase.CONSTANT:
                self._step_rows(plan)
                return Phase.FIRST_LOOK if solver.finished or self._dense else self.phase
            case Phase.FIRST_LOOK:
                if self.search.finds(plan):
                    return self._start_background()
                return self._next_round(None) if solver.finished else Phase.ROUND
            case Phase.FIRST_BACKGROUND:
                return self._restart(self._estimate_background(plan))
            case Phase.ROUND:
                self._step_rows(plan)
                if not solver.finished:
                    return Phase.EARLY_LOOK if self._needs_early_check else self.phase
                revise = self._reestimates and not self.problem.design.awaits_scan
                return Phase.BACKGROUND if revise else self._next_round(background)
            case Phase.EARLY_LOOK:  # under strong confounding, further edges would be dropped
                self.looked, solver.selects = True, not plan.strongly_confounded
                return Phase.ROUND
            case Phase.WINDOWS:
                return self._take_windows(plan)
            case Phase.BACKGROUND:
                background = self._estimate_background(plan)
                return self._next_round(background) if background else self._restart(None)
            case Phase.LAST_ROUND:
                self._step_rows(plan)
                return self._after_the_rounds() if solver.finished else self.phase
            case Phase.SECOND_LOOK:
                if ((originals := plan.originals()) != self.problem.originals).any():
                    return self._begin(Solver(Losses(self.problem.without(originals))))
                if self.learns and not self.sought and (plan.widespread or plan.inconclusive):
                    return self._start_background()
                self.dependence = plan
        return Phase.DONE

    @property
    def _dense(self) -> bool:
        return self.solver.rows.features.shape[1] > MAX_SPARSE_FEATURES

    @property
    def _needs_early_check(self) -> bool:
        problem, features = self.problem, self.solver.rows.features
        large = problem.rates.num_runs * len(features) > EARLY_CHECK_SIZE
        large &= problem.options.refinements.early_check
        filling = (features >= 0).sum() >= (MAX_SPARSE_FEATURES - 1) * len(features)
        return large and filling and self._reestimates and self.solver.selects and not self.looked

    @property
    def _reestimates(self) -> bool:
        return self.learns and self.solver.losses.background is not None

    @property
    def _loose(self) -> bool:
        """Whether the losses will change, so that the rows need not be solved exactly."""
        if not (self.problem.design.screened or self.refits):
            return True  # the assessment selects the windows again
        moving = self._reestimates or bool(self.solver.rows.bounded.any())
        return moving and self.phase not in (Phase.LAST_ROUND, Phase.SECOND_LOOK, Phase.DONE)

    def _step_rows(self, plan: Pass) -> None:
        solver = self.solver
        if len(noisy := noisy_rows(solver, plan, solver.update(plan, self._loose))):
            if solver.losses.pilot is None:
                solver.losses = replace(solver.losses, pilot=pilot_from(solver.solution()))
            solver.bound(noisy)

    def _start_background(self) -> Phase:
        self.sought = 1 if self.phase is Phase.FIRST_LOOK else 2
        self._restart(self.search.blank())
        return Phase.FIRST_BACKGROUND

    def _estimate_background(self, survey: Survey) -> Background | None:
        old = self.solver.losses.background
        averaged = self.problem.options.refinements.averaged_background
        assert old is not None
        return estimate_background(self.problem.events, old, survey, self.search.finest, averaged)

    def _restart(self, background: Background | None) -> Phase:
        self.solver.restart(Losses(self.problem, background))
        self.looked = False
        self.rounds_left, self.before = MOST_ROUNDS, np.zeros_like(self.before)
        return Phase.ROUND

    def _take_windows(self, found: LeaveOneOut) -> Phase:
        """Fit the strong windows only. The others explain little, and wait for the next scan."""
        if ((originals := WindowDependence(found).originals()) != self.problem.originals).any():
            return self._begin(Solver(Losses(self.problem.without(originals))))
        windows, held = select_windows(found).above(FIRST_SCAN_FACTOR), self.solver.losses
        self.problem = self.problem.with_windows(windows, held.cell_starts)
        self.solver = Solver(Losses(self.problem, held.background))
        self.rounds_left, self.before = WINDOW_ROUNDS, np.zeros(self.problem.allowed.shape)
        last = held.background and edges_are_negligible(found, windows)
        return Phase.LAST_ROUND if last else Phase.ROUND

    def _next_round(self, background: Background | None) -> Phase:
        """Set the new background and pilot, and reopen the rows whose loss that changes."""
        if self.problem.design.awaits_scan:
            return Phase.WINDOWS
        solver, fitted, old = self.solver, self.solution(), self.solver.losses
        stale = np.full(len(fitted.weights), self._reestimates or fitted.bounded.any())
        change, size = (np.linalg.norm(fitted.weights - each) for each in (self.before, 0))
        noisy = self._reestimates and self.problem.options.refinements.averaged_background
        last = change <= ROUND_TOLERANCES[noisy] * size or self.rounds_left <= 1 or not stale.any()
        self.rounds_left, self.before = self.rounds_left - 1, fitted.weights
        if (needed := needed_inputs(fitted)) is not None:
            stale |= (needed if old.needed is None else needed != old.needed).any(1)
        if not (stale := stale & ~fitted.rates.constant).any():
            return self._after_the_rounds()
        solver.losses = Losses(self.problem, background, old.pilot and pilot_from(fitted), needed)
        solver.rows.remeasure(stale)
        return Phase.LAST_ROUND if last else Phase.ROUND

    def _after_the_rounds(self) -> Phase:
        problem = self.problem
        checked = problem.design.screened and not (self.refits or problem.options.as_published)
        return Phase.SECOND_LOOK if checked else Phase.DONE

    def state_dict(self) -> dict[str, Any]:
        """Numbers and arrays, in nested dictionaries."""
        losses = self.solver.losses
        return {name: getattr(self, name) for name in PROGRESS} | {
            "phase": self.phase.name,
            "originals": self.problem.originals,
            "windows": self.problem.windows,
            "selects": self.solver.selects,
            "threshold": self.solver.threshold,
            "rows": vars(self.solver.rows),
            "background": losses.background and vars(losses.background),
            "pilot": losses.pilot and vars(losses.pilot),
            "needed": losses.needed,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        problem, windows = self.problem.without(state["originals"]), state["windows"]
        if windows is not None:
            M, lags = len(problem.nodes), problem.design.lags
            if windows.shape != (M, M, 2) or windows.min() < 0 or windows.max() > lags + 1:
                raise InputError(DAMAGED)
            problem = problem.with_windows(windows)
        if problem is not self.problem:
            self._begin(Solver(Losses(problem)))
        solver, background, pilot = self.solver, state["background"], state["pilot"]
        self.phase = Phase[state["phase"]]
        vars(self).update({name: state[name] for name in PROGRESS})
        solver.selects = state["selects"]
        solver.threshold, solver.rows = state["threshold"], Rows(**state["rows"])
        background, pilot = background and Background(**background), pilot and Pilot(**pilot)
        solver.losses = Losses(self.problem, background, pilot, state["needed"])
        design = self.problem.design
        by_input = np.shape(pilot.weights) if pilot else (), np.shape(state["needed"])
        sized = set(by_input) <= {(), (design.num_nodes, design.num_inputs)}
        if not (sized and solver.rows.fits(design.num_nodes, design.num_base, design.num_features)):
            raise InputError(DAMAGED)

    def reopen(self) -> None:
        """After a resume, reopen the rows that converged under a looser tolerance than this one."""
        self.solver.reopen(self._loose)
        if self.phase in (Phase.SECOND_LOOK, Phase.DONE) and not self.solver.finished:
            self.phase = Phase.LAST_ROUND
        elif self.phase is Phase.LAST_ROUND and self.solver.finished:
            self.phase = self._after_the_rounds()


def refit(
    fitted: Solution, problem: Problem, support: np.ndarray, rounds: int = MOST_ROUNDS
) -> Solution:
    """Solve a similar problem on `support`, starting from `fitted` and keeping its background."""
    problem = problem.without(fitted.problem.originals)
    solver = Solver.restricted(fitted, problem, support & problem.allowed)
    if problem.windows is not fitted.problem.windows:  # `pilot` and `needed` are indexed by input
        start, held = solver.solution(), solver.losses
        pilot = held.pilot and pilot_from(start)
        solver.losses = replace(held, pilot=pilot, needed=needed_inputs(start))
    return Fit(problem, solver, rounds).run().solution()
