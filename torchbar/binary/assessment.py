"""Checks a finished fit against the data, and adjusts it for any remaining shared input."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from ..data.windows import Observations
from ..forecasting.predictors.binary import fit_predictor
from ..networks.network import Network
from ..networks.timeline import Timeline
from ..networks.uncertainty import LogitUncertainty, Uncertainty
from ..options import Options
from ..support.threads import one_blas_thread
from .evidence.artefacts import artefact_warnings, in_weights
from .evidence.dependence import Dependence, WindowDependence
from .evidence.diagnostics import data_warnings, fit_warnings, recording_warnings
from .evidence.leave_one_out import LeaveOneOut, design_of
from .evidence.placebo import Shared, adjust_for_shared, estimate_shared
from .evidence.uncertainty import Tests, as_uncertainty, edge_tests
from .evidence.window_selection import WindowSelection, select_windows
from .phases import Fit, refit
from .solver.lag_windows import lags_in_common
from .solver.problem import Problem
from .solver.solution import Solution
from .solver.tuning import KNEE, LEAST_THRESHOLD, PRIOR_SD

Z_CAP_SLOPE = 3.0  # the rise of the cap on z, for each unit by which the no-edge z passed
Z_DISCOUNT = 2.0  # subtracted from a z-score that ignores the error of the shared part
MANY_DROPPED = 2  # edges a node: twice as many as noise lets in
MAX_RESCANS = 3  # for windows, after the first scan
NEW_EDGE_SHARE = 0.05  # of the strong edges: with no more new ones, a rescan would change little
AMBIGUOUS_WARNING = (
    "A denser network nearly explains these events, but placebo lags point to a shared cause, so "
    "many edges were attributed to that. If the nodes excite each other enough to sustain bursts, "
    "compare the fit with background=None."
)


@dataclass(frozen=True)
class Assessment:
    """A fit and its warnings. The tests of edges cost a pass, so they are computed on demand.

    Attributes:
        fitted: The fit that the tests rest on.
        shared: The shared input estimated from placebo lags, if there is any.
        artefacts: `(M, M)`: the pairs whose weights are left out, as sorting artefacts.
    """

    fitted: Solution
    converged: bool
    warnings: list[str]
    shared: Shared | None = None
    artefacts: np.ndarray | None = None

    @one_blas_thread()
    def varied(self, seen: Observations, options: Options) -> "Assessment":
        """A refit under another p, which keeps the support, the background and the shared input."""
        problem = Problem(seen, options, streaming=True, windows=self.fitted.problem.windows)
        return replace(self, fitted=refit(self.fitted, problem, self.fitted.weights != 0, rounds=1))

    @cached_property
    def tests(self) -> Tests:
        tests = edge_tests(self.fitted)
        return tests if self.shared is None else adjust_for_shared(self.shared, tests, self.fitted)

    @property
    def threshold(self) -> float:
        return _threshold(self.fitted)

    def uncertainty(self, A: np.ndarray) -> Uncertainty:
        found = self._expand_tests(A)
        kept = self._kept & ~self.fitted.rows.diverged()[:, None]  # a warning disowns those
        p_values = np.where(kept, found.p_values, 1)
        return replace(found, tested=found.tested & kept, p_values=p_values)

    def _expand_tests(self, A: np.ndarray) -> Uncertainty:
        return as_uncertainty(self.fitted, self.tests, A)

    @property
    def _kept(self) -> Any:
        return True if self.artefacts is None else np.tile(~self.artefacts, self.fitted.design.lags)

    def network(self) -> Network:
        fitted, weights, nu = self.fitted, self.fitted.weights, self.fitted.nu
        if self.shared is not None:
            weights, nu = self._without_shared_input()
        A = np.where(self._kept, fitted.design.expand(weights), 0)
        network = replace(
            sketch(fitted),
            A=torch.tensor(A),
            nu=torch.tensor(nu),
            converged=self.converged,
            warnings=list(self.warnings),
            evidence=partial(self.uncertainty, A),
        )
        if fitted.options.learns_background:
            # The predictor gets a copy, so that later changes to the network do not affect it.
            unaltered = replace(network, A=torch.tensor(A), nu=torch.tensor(nu))
            rate = fitted.rates.rate
            network.predictor = partial(fit_predictor, unaltered, fitted.observations, rate)
        return network

    def _without_shared_input(self) -> tuple[np.ndarray, np.ndarray]:
        """The adjusted weights that pass the threshold, and baselines that absorb the change."""
        fitted, tests, hessian = self.fitted, self.tests, self.fitted.rows.hessian
        # Firm thresholding, as under the penalty: a weight grows from 0, and does not jump.
        kept = ((1 - self.threshold / abs(tests.z).clip(1e-9)) * KNEE / (KNEE - 1)).clip(0, 1)
        kept = kept if fitted.options.refinements.firm_thresholding else np.ceil(kept)
        known = tests.errors * fitted.design.per_lag < PRIOR_SD  # else a Newton step is unreliable
        estimates = np.where(known, tests.estimates, fitted.weights)
        weights = np.where(fitted.allowed & (kept > 0), estimates * kept, 0)
        if fitted.options.radius != "auto":
            weights /= (abs(weights).sum(1) / fitted.options.radius).clip(1)[:, None]
        # To first order, the intercept's score stays 0 if it moves by the input's weighted mean.
        means = fitted.by_feature(hessian[:, 0] / hessian[:, 0, :1].clip(1e-100))
        means = np.where(means == 0, fitted.rates.feature_mean, means)
        return weights, fitted.nu + ((fitted.weights - weights) * means).sum(1).clip(-1, 1)


@dataclass(frozen=True)
class WindowAssessment(Assessment):
    """The assessment of a fit in which each pair has its own window of lags."""

    selection: WindowSelection = field(kw_only=True)

    @cached_property
    def tests(self) -> Tests:
        return self.selection.adjust(edge_tests(self.fitted), self.fitted)

    @property
    def threshold(self) -> float:
        return self.selection.threshold

    def _expand_tests(self, A: np.ndarray) -> Uncertainty:
        return self.selection.as_uncertainty(self.fitted, self.tests, A)

    def network(self) -> Network:
        """The weights already need the tests, so the uncertainty is not deferred."""
        network = super().network()
        return replace(network, evidence=self.uncertainty(network.A.numpy()))


@one_blas_thread()
def assess(fit: Fit) -> Assessment:
    fitted, shared, artefacts = fit.solution(), None, None
    converged = fit.finished and not fitted.rows.diverged().any()
    warnings = [*data_warnings(fit.problem)]
    warnings += fit_warnings(fitted, fit.passes, fit.finished)
    if not fitted.design.screened:
        fitted, selection, checks = _reselect_windows(fitted)
        if fit.finished:
            warnings += [*recording_warnings(fitted), *checks.warnings(selection.artefacts)]
        warnings += artefact_warnings(selection.artefacts, fitted.nodes)
        return WindowAssessment(fitted, converged, warnings, selection.shared, selection=selection)
    if fit.finished and not fitted.options.as_published:
        checks = fit.dependence or fitted.add_up(Dependence(fitted))
        artefacts = in_weights(fitted, checks)
        warnings += [*recording_warnings(fitted), *checks.warnings(artefacts)]
        warnings += artefact_warnings(artefacts, fitted.nodes)
        chosen = np.count_nonzero(fitted.weights)
        if fitted.options.learns_background and (checks.in_the_same_step or fitted.background):
            refined = fitted.options.refinements.shared_input_tests
            if checks.suggests_confounding if refined else checks.widespread:
                fitted, shared = _from_no_edges(fitted)
            else:
                shared = estimate_shared(fitted)
        kept = int(np.count_nonzero(fitted.weights))
        many_dropped = chosen - kept > max(kept, MANY_DROPPED * len(fitted.nodes))
        if many_dropped or (fit.sought == 2 and fitted.background):
            warnings.append(AMBIGUOUS_WARNING)
    return Assessment(fitted, converged, warnings, shared, artefacts)


def _from_no_edges(fitted: Solution) -> tuple[Solution, Shared]:
    """False edges absorb shared input, so estimate it with no edges, and refit those that pass.

    Negative self-edges stay in the fit, since shared input cannot produce them.
    """
    problem, threshold, itself = fitted.problem, _threshold(fitted), fitted.design.on_itself
    refractory = (fitted.weights < 0) & itself
    first = estimate_shared(refit(fitted, problem, refractory, rounds=1))
    # Omitted true edges inflate the shared part's error, so also try a z-score that ignores it.
    count_z = abs(first.z) * np.sqrt(1 + first.variance / first.noise) - Z_DISCOUNT
    first_z = np.maximum(abs(first.z), count_z * ~itself)
    passed = first_z > threshold + (fitted.weights == 0)
    fitted = refit(fitted, problem, refractory | passed, rounds=2)
    # Fitting an edge raises its z-score. A cap that rises with the first z keeps that continuous.
    rising = threshold + Z_CAP_SLOPE * (first_z - threshold)
    cap = np.where(refractory, np.inf, np.maximum(first_z, rising))
    shared = estimate_shared(fitted)
    return fitted, replace(shared, z=shared.z.clip(-cap, cap))


def _reselect_windows(fitted: Solution) -> tuple[Solution, WindowSelection, Dependence]:
    """Select the windows again, now that the fit accounts for the other edges' coincidences."""
    for _ in range(MAX_RESCANS):
        before, found = design_of(fitted).windows, fitted.add_up(LeaveOneOut(fitted))
        selection = select_windows(found)
        problem = fitted.problem
        if not np.array_equal(selection.above(), before):
            problem = problem.with_windows(selection.above(), fitted.losses.cell_starts)
        fitted = refit(fitted, problem, problem.allowed, rounds=2)
        strong = selection.above(KNEE).any(2)
        new = lags_in_common(before, selection.windows) == 0
        if (strong & new).sum() <= NEW_EDGE_SHARE * strong.sum():
            break
    return fitted, selection, WindowDependence(found)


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
