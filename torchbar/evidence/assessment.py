"""A finished fit, checked against the data, and corrected where shared input is left."""

from copy import copy
from functools import cached_property

import numpy as np

from ..intervals import Uncertainty
from ..solver.problem import Problem
from ..solver.rounds import Fit
from ..solver.solver import Solver
from ..threads import one_blas_thread
from .correlogram import correlate
from .dependence import Dependence
from .diagnosis import doubts_about_data, doubts_about_fit
from .placebo import Shared, allow_for, measure_shared
from .recording import doubts_about_recording
from .uncertainty import Tests, as_uncertainty, measure_edges

LEAST_THRESHOLD = 2.0


class Assessment:
    """The tests of edges cost a pass, so they wait until they are needed.

    Attributes:
        fit: The one that the tests rest on.
        penalised: The one that chose the edges, before any were set aside for shared input.
        weights: Those to report, by feature. `A` has them by lag, with `nu` and the covariates'
            `effects`.
    """

    @one_blas_thread()
    def __init__(self, fit: Fit) -> None:
        self.fit = self.penalised = fit
        self.shared: Shared | None = None
        problem, self.widespread = fit.problem, False
        self.warnings = [*doubts_about_data(problem), *doubts_about_fit(fit)]
        if fit.finished and not problem.options.as_published:
            left = self._dependence()
            if fit.learning and left.widespread and fit.solver.frame.background is None:
                # In a small, dense network the edges can hide a background from the first look.
                again = Fit(problem).seek_background().run()
                if again.finished and again.solver.frame.background is not None:
                    fit = self.fit = self.penalised = again
                    left = self._dependence()
            self.warnings += doubts_about_recording(fit.solver)
            if fit.learning and (left.in_the_same_step or fit.solver.frame.background is not None):
                self.widespread = left.widespread
                self._measure_shared_input()
            self.warnings += left.doubts(learning=fit.learning)
        self._conclude()

    @one_blas_thread()
    def varied(self, problem: Problem) -> "Assessment":
        """Of a like problem, with these edges, this background and this much shared input."""
        support = self.solver.coefficients()[1] != 0
        return self._with(self.fit.continued(problem, support, guides=1))._conclude()

    @one_blas_thread()
    def shortened(self, problem: Problem) -> "Assessment":
        """Of the first steps. They alone choose the edges, so that later ones can judge them."""
        found = self._with(self.penalised.shortened(problem))
        if self.shared is not None:
            found._measure_shared_input()
        return found._conclude()

    def _with(self, fit: Fit) -> "Assessment":
        """The outcome of the checks carries over."""
        found = copy(self)
        found.fit = found.penalised = fit
        vars(found).pop("tests", None)
        return found

    def _measure_shared_input(self) -> None:
        if self.widespread:
            self._set_edges_aside()
        self.shared = measure_shared(self.solver)

    def _conclude(self) -> "Assessment":
        self.weights = self.solver.coefficients()[1]
        self.A, self.nu, self.effects = self.solver.parameters()
        if self.shared is not None:
            self._take_out_shared_input(self.shared)
        return self

    @property
    def solver(self) -> Solver:
        return self.fit.solver

    def _dependence(self) -> Dependence:
        solver, lags = self.fit.solver, self.fit.problem.design.lags
        return Dependence(solver, correlate(solver, [(0, 1), (lags + 1, 4 * lags + 2)]))

    def _set_edges_aside(self) -> None:
        """False edges soak up shared input at every lag. Keep those that stand out without."""
        problem, chosen = self.fit.problem, self.fit.solver.coefficients()[1] != 0
        itself = chosen & np.resize(np.eye(len(chosen), dtype=bool), chosen.T.shape).T
        z = abs(measure_shared(self.fit.continued(problem, itself, guides=1).solver).z)
        self.fit = self.fit.continued(problem, itself | (z > self._threshold + ~chosen), guides=2)

    @property
    def _threshold(self) -> float:
        return self.fit.problem.options.strictness * max(self.fit.solver.threshold, LEAST_THRESHOLD)

    def _take_out_shared_input(self, shared: Shared) -> None:
        problem, fitted, C = self.fit.problem, self.weights, self.solver.design.num_base
        self.tests = tests = allow_for(shared, measure_edges(self.solver), self.solver)
        weights = self.weights = np.where(
            problem.allowed & (abs(tests.z) > self._threshold), tests.estimates, 0
        )
        if problem.options.radius != "auto":
            weights /= (abs(weights).sum(1) / problem.tuning.radius).clip(1)[:, None]
        # The baseline takes up what the weights give away.
        rows = self.solver.rows
        share = np.tile(problem.rates.feature_mean, (len(weights), 1))
        holders, slots = np.nonzero(rows.features >= 0)
        share[holders, rows.features[holders, slots]] = (
            rows.hessian[holders, 0, C + slots] / rows.hessian[holders, 0, 0]
        )
        self.A, self.nu = (
            problem.design.expand(weights),
            self.nu + ((fitted - weights) * share).sum(1).clip(-1, 1),
        )

    @cached_property
    def tests(self) -> Tests:
        return measure_edges(self.solver)

    def uncertainty(self) -> Uncertainty:
        return as_uncertainty(self.solver, self.tests, self.A)
