"""A finished fit, checked against the data, and corrected where shared input is left."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import torch

from ..data.windows import Observations
from ..forecasting.predictors.binary import fit_predictor
from ..networks.network import Network
from ..networks.timeline import Timeline
from ..networks.uncertainty import LogitUncertainty, Uncertainty
from ..options import Options
from ..support.threads import one_blas_thread
from .evidence.apart import PairsApart, design_of
from .evidence.choice import Choice, choose_windows
from .evidence.dependence import Dependence, WindowDependence
from .evidence.diagnosis import doubts_about_data, doubts_about_fit
from .evidence.placebo import Shared, allow_for, measure_shared
from .evidence.recording import doubts_about_recording
from .evidence.uncertainty import Tests, as_uncertainty, measure_edges
from .phases import Fit, refit
from .solver.lag_windows import lags_in_common
from .solver.problem import Problem
from .solver.solution import Solution
from .solver.tuning import KNEE, LEAST_THRESHOLD, PRIOR_SD

RAMP = 3.0  # standard errors that an edge may gain for each by which it passed with none in
HANDICAP = 2.0  # standard errors, for an edge that is judged by the noise of its count alone
MANY_DROPPED = 2  # edges a node: twice what noise lets in
MOST_SCANS = 3  # for windows, after the first
FEW_NEW = 0.05  # of the clear edges: if no more are new, another scan would change little
CLOSE_CALL = (
    "A denser network nearly explains these events, but placebo lags point to a shared cause, so "
    "much of it was put down to that. If the nodes excite each other enough to keep bursts going, "
    "compare the fit with background=None."
)


@dataclass(frozen=True)
class Assessment:
    """The tests of edges cost a pass, so they wait until they are needed.

    Attributes:
        fitted: The fit that the tests rest on.
        shared: What placebo lags put down to shared input, if there is any.
    """

    fitted: Solution
    converged: bool
    warnings: list[str]
    shared: Shared | None = None

    @one_blas_thread()
    def varied(self, seen: Observations, options: Options) -> "Assessment":
        """Under another p, with these edges, this background and this much shared input."""
        problem = Problem(seen, options, streaming=True, windows=self.fitted.problem.windows)
        return replace(self, fitted=refit(self.fitted, problem, self.fitted.weights != 0, rounds=1))

    @cached_property
    def tests(self) -> Tests:
        tests = measure_edges(self.fitted)
        return tests if self.shared is None else allow_for(self.shared, tests, self.fitted)

    @property
    def threshold(self) -> float:
        return _threshold(self.fitted)

    def uncertainty(self, A: np.ndarray) -> Uncertainty:
        return as_uncertainty(self.fitted, self.tests, A)

    def network(self) -> Network:
        fitted, weights, nu = self.fitted, self.fitted.weights, self.fitted.nu
        if self.shared is not None:
            weights, nu = self._without_shared_input()
        A = fitted.design.expand(weights)
        network = replace(
            sketch(fitted),
            A=torch.tensor(A),
            nu=torch.tensor(nu),
            converged=self.converged,
            warnings=list(self.warnings),
            evidence=partial(self.uncertainty, A),
        )
        if fitted.options.learns_background:
            # It takes a copy, so that a network which is altered first still has that of its fit.
            unaltered = replace(network, A=torch.tensor(A), nu=torch.tensor(nu))
            network.predictor = partial(
                fit_predictor, unaltered, fitted.observations, fitted.rates.rate
            )
        return network

    def _without_shared_input(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights that still stand out, and baselines that take up what the rest gave."""
        fitted, tests, hessian = self.fitted, self.tests, self.fitted.rows.hessian
        # Firm thresholding, as under the penalty: a weight grows from 0, and does not jump.
        kept = ((1 - self.threshold / abs(tests.z).clip(1e-9)) * KNEE / (KNEE - 1)).clip(0, 1)
        kept = kept if fitted.options.refinements.firm_thresholding else np.ceil(kept)
        known = tests.errors * fitted.design.per_lag < PRIOR_SD  # or one step may go anywhere
        estimates = np.where(known, tests.estimates, fitted.weights)
        weights = np.where(fitted.allowed & (kept > 0), estimates * kept, 0)
        if fitted.options.radius != "auto":
            weights /= (abs(weights).sum(1) / fitted.options.radius).clip(1)[:, None]
        # To first order, the intercept's score stays 0 if it moves by the input's weighted mean.
        means = fitted.by_feature(hessian[:, 0] / hessian[:, 0, :1].clip(1e-300))
        means = np.where(means == 0, fitted.rates.feature_mean, means)
        return weights, fitted.nu + ((fitted.weights - weights) * means).sum(1).clip(-1, 1)


@dataclass(frozen=True)
class WindowAssessment(Assessment):
    """Of a fit in which each pair has its own window of lags."""

    choice: Choice = field(kw_only=True)

    @cached_property
    def tests(self) -> Tests:
        return self.choice.allow_for(measure_edges(self.fitted), self.fitted)

    @property
    def threshold(self) -> float:
        return self.choice.threshold

    def uncertainty(self, A: np.ndarray) -> Uncertainty:
        return self.choice.as_uncertainty(self.fitted, self.tests, A)

    def network(self) -> Network:
        """Its weights have needed the tests already."""
        network = super().network()
        return replace(network, evidence=self.uncertainty(network.A.numpy()))


@one_blas_thread()
def assess(fit: Fit) -> Assessment:
    fitted, shared = fit.solution(), None
    converged = fit.finished and not fitted.rows.diverged().any()
    warnings = [*doubts_about_data(fit.problem)]
    warnings += doubts_about_fit(fitted, fit.passes, fit.finished)
    if not fitted.design.screened:
        fitted, choice, left = _settle_windows(fitted)
        warnings += [*doubts_about_recording(fitted), *left.doubts()] if fit.finished else []
        return WindowAssessment(fitted, converged, warnings, choice.shared, choice=choice)
    if fit.finished and not fitted.options.as_published:
        left = fit.dependence or fitted.add_up(Dependence(fitted))
        warnings += [*doubts_about_recording(fitted), *left.doubts()]
        chosen = np.count_nonzero(fitted.weights)
        if fitted.options.learns_background and (left.in_the_same_step or fitted.background):
            wary = fitted.options.refinements.shared_input_tests
            aside = left.shared_input_left if wary else left.widespread
            fitted, shared = _set_edges_aside(fitted) if aside else (fitted, measure_shared(fitted))
        kept = int(np.count_nonzero(fitted.weights))
        thinned_out = chosen - kept > max(kept, MANY_DROPPED * len(fitted.nodes))
        warnings += [CLOSE_CALL] if thinned_out or (fit.sought == 2 and fitted.background) else []
    return Assessment(fitted, converged, warnings, shared)


def _set_edges_aside(fitted: Solution) -> tuple[Solution, Shared]:
    """False edges soak up shared input at every lag. Keep those that stand out with none in.

    A node's pause after its own events stays in, since no shared input makes one.
    """
    problem, threshold, itself = fitted.problem, _threshold(fitted), fitted.design.on_itself
    pauses = (fitted.weights < 0) & itself
    first = measure_shared(refit(fitted, problem, pauses, rounds=1))
    # True edges that are left out pass for error in the shared part, which must not hide them.
    beyond_noise = abs(first.z) * np.sqrt(1 + first.variance / first.noise) - HANDICAP
    alone = np.maximum(abs(first.z), beyond_noise * ~itself)
    fitted = refit(fitted, problem, pauses | (alone > threshold + (fitted.weights == 0)), rounds=2)
    # Once it is in, an edge looks surer. It gains that by degrees, so that it does not jump.
    ceiling = np.where(pauses, np.inf, np.maximum(alone, threshold + RAMP * (alone - threshold)))
    shared = measure_shared(fitted)
    return fitted, replace(shared, z=shared.z.clip(-ceiling, ceiling))


def _settle_windows(fitted: Solution) -> tuple[Solution, Choice, Dependence]:
    """Choose again, now that the other edges no longer show in a pair's coincidences."""
    for _ in range(MOST_SCANS):
        before, found = design_of(fitted).windows, fitted.add_up(PairsApart(fitted))
        choice = choose_windows(found)
        problem = fitted.problem
        if not np.array_equal(choice.above(), before):
            problem = problem.with_windows(choice.above(), fitted.losses.cell_starts)
        fitted = refit(fitted, problem, problem.allowed, rounds=2)
        clear = choice.above(KNEE).any(2)
        new = lags_in_common(before, choice.windows) == 0
        if (clear & new).sum() <= FEW_NEW * clear.sum():
            break
    return fitted, choice, WindowDependence(found)


def _threshold(fitted: Solution) -> float:
    return fitted.options.strictness * max(fitted.threshold, LEAST_THRESHOLD)


def sketch(fitted: Solution) -> Network:
    """A network with no checks and no tests: every pair counts as untested."""
    seen, blank = fitted.observations, np.zeros(fitted.A.shape)
    return Network(
        A=torch.tensor(fitted.A),
        nu=torch.tensor(fitted.nu),
        nodes=list(fitted.nodes),
        p=torch.tensor(fitted.rates.given_p),
        covariates=seen.covariates.names,
        covariate_weights=torch.tensor(fitted.effects),
        calendar=seen.covariates.terms,
        converged=not (fitted.rows.working | fitted.rows.diverged()).any(),
        warnings=[],
        evidence=LogitUncertainty(fitted.A, blank + PRIOR_SD, blank + 1, blank > 0, blank),
        timeline=Timeline.of(seen, fitted.design.multiplicity, fitted.background),
    )
