"""The phases of a fit of counts, in the order of docs/counts-method.md."""

from dataclasses import replace
from enum import StrEnum
from typing import Any

import numpy as np

from ..background.model import Background
from ..checks import InputError
from ..data.windows import DENSE_CELLS
from ..networks.sources import SLIGHT, by_source, spectral_radius
from ..support.threads import one_blas_thread
from .background import blank_background, finest_drift, revise_background
from .model import Model
from .problem import CountProblem
from .selection import one_way_pairs
from .sums import Sums
from .transmission import refitted, with_moving_transmission
from .update import halfway, take_step

REVISIONS = 3  # the most times that the background is estimated
OPEN_PASSES, MOST_PASSES = 3, 14  # in a round: the passes that select terms, and the most in all
ROUGH, SETTLED = 2.0, 1.0  # steps, in standard errors, that end an earlier round and the last one
WORSE = 1.2  # a revision that multiplies the deviance by this is undone
LOCAL = 0.2  # the mean share from own past and neighbours above which a table is autoregressive
LATE = 0.2  # the share of the delays in the later half of their reach, above which it is doubled
PROGRESS = "passes", "open_passes", "revisions", "one_way", "residual", "deviance", "slow"


class Phase(StrEnum):
    CYCLES = "cycles and responses, which reach the nodes in turn, as edges would"
    FIRST_ROUND = "edges and delays"
    SET_ASIDE = "the background, with only those edges in that no shared input can mimic"
    ROUND = "edges and delays, with the background or the transmission held, which is then revised"
    LAST_ROUND = "edges and delays, until they settle"
    DONE = "done"


class CountFit:
    """A driver adds every step to `plan()` and hands that to `update`, until `stopped`.

    Attributes:
        open_passes: The passes with selection that remain in this round. It continues below 0.
        before: The model to return to, if the last change of the background fails.
        slow: Whether the nodes follow their own past, so that only slow drift can be told from it.
        sums: The pass at which the fit converged.
    """

    def __init__(self, problem: CountProblem) -> None:
        self.problem, self.model, self.slow = problem, Model.empty(problem), False
        self.blank = blank_background(problem)
        self.before: Model | None = None
        self.sums: Sums | None = None
        self.one_way: np.ndarray | None = None
        self.passes, self.open_passes, self.revisions = 0, OPEN_PASSES + 1, 0
        self.residual = self.deviance = np.inf
        has_cycles = self.blank.grain or len(self.blank.frequencies)
        self.phase = Phase.CYCLES if has_cycles else Phase.FIRST_ROUND

    @property
    def finished(self) -> bool:
        return self.phase is Phase.DONE

    @property
    def exhausted(self) -> bool:
        """Whether the round has had `MOST_PASSES`, after which more seldom help."""
        return self.open_passes <= OPEN_PASSES - MOST_PASSES

    @property
    def stopped(self) -> bool:
        return self.finished or self.exhausted or self.passes >= self.problem.options.max_passes

    def plan(self) -> Sums:
        return Sums(self.problem, self.model, self.blank.starts)

    def measure(self) -> Sums:
        return self.plan().add(range(len(self.problem.log)))

    @one_blas_thread()
    def run(self) -> "CountFit":
        while not self.stopped:
            self.update(self.measure())
        return self

    def update(self, sums: Sums) -> None:
        self.passes += 1
        self.phase = self._after(sums)

    def _after(self, sums: Sums) -> Phase:
        """Take in a pass, and name the next phase."""
        before, self.before = self.before, None
        last, self.deviance = self.deviance, float(sums.totals.residual_moments[2].sum())
        if self.phase is Phase.CYCLES:
            self.model = revise_background(sums, self.model, self.blank, 2 * len(self.problem.log))
            return Phase.FIRST_ROUND
        if before and self.phase is Phase.SET_ASIDE:
            return self._revise(sums, otherwise=before)
        if before and not self.deviance < WORSE * last:
            self.model = before
            return Phase.LAST_ROUND

        if self.one_way is None:
            self.one_way = one_way_pairs(sums)
        select, self.open_passes = self.open_passes > 0, self.open_passes - 1
        step = take_step(sums, select)
        self.residual, steady = step.residual, not step.has_new and self.passes > 1
        # Steps that are still oscillating by now are halved.
        self.model = step.model if self.open_passes >= -1 else halfway(sums.model, step.model)
        if self.phase is not Phase.LAST_ROUND:
            over = not self.open_passes or (steady and self.residual < ROUGH)
            return self._end_round(sums) if over else self.phase
        if select and self.model.usual_placebo is None and self._needs_longer_reach():
            self.model = replace(self.model, reach=2 * self.model.reach)
            self.open_passes = OPEN_PASSES
        elif steady and self.residual < SETTLED:
            self.model, self.sums = sums.model, sums
            return Phase.DONE
        return self.phase

    def _end_round(self, sums: Sums) -> Phase:
        problem, model, self.open_passes = self.problem, self.model, OPEN_PASSES
        if self.phase is Phase.ROUND:
            if self._needs_longer_reach():  # the placebo lags can move only with a revision
                self.model = replace(model, reach=2 * model.reach)
            if model.transmission is None:
                return self._revise(sums, model)
            self.model = refitted(problem, self.model, sums.starts)
            self.revisions += 1
            return Phase.ROUND if self.revisions < REVISIONS else Phase.LAST_ROUND

        kept, rate = model.listed & self.one_way, problem.log.rate
        reduced = replace(model, single=model.single * kept, listed=kept, pooled=0 * model.pooled)
        A, one_way = model.weights(problem), reduced.single @ rate
        dropped = (A - reduced.weights(problem)) @ rate  # events a step that shared input may mimic
        directed = problem.scale.directed
        dated = problem.events.clock and problem.events.clock.dated
        if problem.log.dense and dated:
            directed &= np.mean(one_way / rate.clip(1e-100)) > SLIGHT
        local = by_source(A, problem.neighbours)[:2].sum(0) @ rate
        self.slow = bool(
            problem.log.dense and not directed and np.mean(local / rate.clip(1e-100)) > LOCAL
        )
        may_move = bool(self.slow and problem.options.background) or problem.delays is not None
        may_move &= problem.log.dense or len(problem.log) * problem.log.size <= DENSE_CELLS
        if may_move and (moving := with_moving_transmission(sums, model)):
            self.model, self.revisions = moving, 1
            return Phase.ROUND
        if not problem.options.background:
            return Phase.LAST_ROUND
        if (
            not self.slow
            and (problem.log.dense or directed)
            and np.mean(dropped / rate.clip(1e-100)) > SLIGHT
        ):
            self.model = reduced if model.background else replace(reduced, nu=model.nu + dropped)
            self.before = model
            return Phase.SET_ASIDE
        return self._revise(sums, model)

    def _revise(self, sums: Sums, otherwise: Model) -> Phase:
        revised = revise_background(
            sums, self.model, self.blank, finest_drift(self.problem, self.slow)
        )
        if revised is self.model:
            self.model = otherwise
            return Phase.LAST_ROUND
        self.model, self.revisions = revised, self.revisions + 1
        self.before = None if self.phase is Phase.SET_ASIDE else otherwise
        again = revised.background and self.revisions < REVISIONS
        return Phase.ROUND if again else Phase.LAST_ROUND

    def _needs_longer_reach(self) -> bool:
        """Whether to double the reach. Not near criticality, where it would only absorb drift."""
        problem, model = self.problem, self.model
        late = problem.spans.by_lag(model.shares)[model.reach // 2 :].sum()
        outside = 1 - spectral_radius(model.weights(problem))
        may_drift = problem.log.dense and model.transmission is None and outside < SLIGHT
        return late > LATE and model.reach < problem.reaches[-1] and not may_drift

    def state_dict(self) -> dict[str, Any]:
        """Numbers and arrays, in nested dictionaries."""
        state = {name: getattr(self, name) for name in PROGRESS}
        state |= {"phase": self.phase.name}
        for name, model in (("model", self.model), ("before", self.before)):
            state[name] = model and vars(model) | {
                "background": model.background and vars(model.background)
            }
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        def restore(parts: dict[str, Any]) -> Model:
            background = parts["background"] and Background(**parts["background"])
            return replace(Model(**parts), background=background)

        empty, model = Model.empty(self.problem), restore(state["model"])
        sized = "single", "listed", "pooled", "shares", "nu", "effects", "dispersion", "gain"
        if any(getattr(model, name).shape != getattr(empty, name).shape for name in sized):
            raise InputError("The checkpoint is damaged. Start afresh, without --ckpt_path.")
        vars(self).update({name: state[name] for name in PROGRESS})
        self.phase = Phase[state["phase"]]
        self.model, self.before = model, state["before"] and restore(state["before"])
