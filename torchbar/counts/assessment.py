"""A finished fit of counts as a network, with its tests and warnings."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ..checks import Grave, listing
from ..diagnostics import SEE_PAIR, doubts_about_record, doubts_about_silences
from ..forecasting.predictors.counts import fit_predictor
from ..networks.counts import CountNetwork
from ..networks.sources import spectral_radius
from ..networks.timeline import Timeline
from ..networks.uncertainty import CountUncertainty, OwnDelayUncertainty, Uncertainty
from ..support.threads import one_blas_thread
from .background import YEARS
from .diagnostics import doubts_about_counts, doubts_about_delays
from .equations import Equations
from .evidence import Inference, run_tests
from .model import Model
from .phases import LATE, CountFit
from .problem import CountProblem
from .residuals import Residuals, median_delay
from .source_intervals import measure_sources
from .transmission import final_course

MAX_EXPLAINED_RATIO = 1.5  # a row's explained events over its actual ones; more is not noise
MAX_ERROR_INFLATION = 1.5  # of the standard errors, without a warning
TWO_WAY_SHARE, TWO_WAY_LINKS = 0.5, 5  # warn if the two-way links exceed this share and this number
MIN_Z_FORWARD, MIN_Z_REVERSE = 3.0, 1.5  # the z-scores at which a link counts as two-way


@one_blas_thread()
def assess_counts(fit: CountFit) -> CountNetwork:
    problem = fit.problem
    equations = Equations(fit.sums or fit.measure())
    residuals = Residuals.of(equations.sums)
    inference = run_tests(equations, residuals.likelihood_factors)
    model, impossible = cap_explained_events(problem, equations.model(inference.solved))
    network = sketch(problem, model)
    network.converged, tests, mapped = fit.finished, inference.tests, problem.neighbours > 0
    tested = problem.allowed & ~impossible[:, None]
    network.evidence = evidence = CountUncertainty.of(
        tests.estimates, tests.errors, inference.z, tested, inference.common_error, mapped
    )
    if (own_lags := _own_lags(fit, network, residuals.other_delays)).any():
        lags = np.where(own_lags > 0, own_lags, network.delay())
        network.evidence = OwnDelayUncertainty(**vars(evidence), lags=lags)
    A, rate = model.weights(problem), problem.log.rate
    outside = 1 - A @ rate / rate.clip(1e-100)
    network.warnings = [
        *doubts_about_record(problem.observations, rate == 0),
        *doubts_about_silences(problem.observations, outside.clip(0, 1)),
        *doubts_about_counts(problem, model.dispersion, residuals.copies),
        *doubts_about_delays(problem.nodes, own_lags),
        *_fit_warnings(fit, inference, network),
    ]
    if impossible.any():
        named = listing(np.array(problem.nodes)[impossible], 5)
        network.warnings.append(
            f"The weights into {named} would explain more events than there are, and were scaled "
            "down. The model does not suit those nodes, so their edges are not tested, and are no "
            "findings. Try a larger bin_width, or leave those nodes out with exclude."
        )
    # These run on first use. They take copies, in case the network has been altered by then.
    unaltered = sketch(problem, model)
    network.sources = one_blas_thread()(partial(measure_sources, equations, inference, A))
    if model.transmission is not None:
        network.transmission = one_blas_thread()(partial(final_course, equations.sums, model))
    network.predictor = partial(fit_predictor, unaltered, problem.observations, rate)
    return network


def _own_lags(fit: CountFit, network: CountNetwork, windows: np.ndarray) -> np.ndarray:
    """Each pair's delay if it lies outside the central half of the shared ones, and else 0."""
    lags = np.zeros(network.A.shape, int)
    if fit.finished or fit.exhausted:  # before that, a pair's edge may be still to come
        for m, j in np.argwhere(windows.any(2)):
            lags[m, j] = median_delay(fit.problem.events, m, j, *windows[m, j])
    return lags * ((lags < network.delay(0.25)) | (lags > network.delay(0.75)))


def cap_explained_events(problem: CountProblem, model: Model) -> tuple[Model, np.ndarray]:
    """Scale down rows that explain too many events. With a background, nothing bounds their sum."""
    rate = problem.log.rate
    flows = model.weights(problem) @ rate
    impossible = flows > MAX_EXPLAINED_RATIO * rate
    rows = np.where(impossible, rate / flows.clip(1e-100), 1)
    single, pooled = model.single * rows[:, None], model.pooled * rows
    return replace(model, single=single, pooled=pooled), impossible


def sketch(problem: CountProblem, model: Model) -> CountNetwork:
    """A network with no checks and no tests: every pair counts as untested."""
    seen, A, (mean, deviation) = problem.observations, model.weights(problem), problem.standard
    nu, effects, background = model.nu, model.effects / deviation, model.background
    if (
        background and model.centred
    ):  # `nu` absorbs the change in the weights' mean input since that was estimated
        lengths = np.diff(background.starts, append=len(seen))
        moved = lengths @ (model.driven - model.centre @ A.T) / (lengths @ model.factors())
        nu = np.maximum(nu + moved, nu / 20)
    return CountNetwork(
        A=torch.tensor(A),
        nu=torch.tensor(nu * np.exp((-effects @ mean).clip(-300, 300))),
        nodes=list(problem.nodes),
        p=torch.tensor(problem.log.p),
        covariates=seen.covariates.names,
        covariate_weights=torch.tensor(effects),
        calendar=seen.covariates.terms,
        converged=False,
        warnings=[],
        evidence=Uncertainty.untested(A, 1.0),
        timeline=Timeline.of(seen, np.ones(len(A)), background),
        delays=torch.tensor(problem.spans.by_lag(model.shares)),
        dispersion=torch.tensor(model.dispersion),
    )


def _fit_warnings(fit: CountFit, inference: Inference, network: CountNetwork) -> Iterator[str]:
    problem, A, reach = fit.problem, network.A.numpy(), fit.model.reach
    if not (fit.finished or fit.exhausted):
        yield Grave(
            f"The fit did not converge in {fit.passes} passes. Raise max_passes, or resume it."
        )
    elif not fit.finished:
        yield (
            f"The fit had not settled after {fit.passes} passes: an estimate still moved by "
            f"{fit.residual:.1f} standard errors. The intervals may be too narrow. Compare a "
            "fit with strictness=1.5, and keep the edges that both find."
        )
    if problem.delays is None and network.is_epidemic():
        yield (
            f"The reproduction number, {spectral_radius(A):.2f} on average, depends on the delays, "
            "which were learned. Where counts grow and fall they come out too short, and the "
            "number too near 1, by more than its interval shows. Give the serial interval in "
            "delays, such as {mean: 4.7, sd: 2.9} in steps."
        )
    clock, background = problem.events.clock, fit.model.background
    if background and not (clock and clock.dated) and background.amplitudes.any():
        period = 2 * np.pi / background.frequencies[background.amplitudes.any(1)].min()
        if np.isclose(period, YEARS).any():
            yield (
                f"The steps have no dates, but the counts repeat about every {period:.0f}, which "
                "was taken for a year. Dates would help the season and the forecasts: give a "
                "column of them as time."
            )
    if inference.error_inflation > MAX_ERROR_INFLATION:
        yield (
            "The links' z-scores vary more widely than the model allows, so all standard errors "
            f"were multiplied by {inference.error_inflation:.1f}. Inhibition or shared "
            f"input may be the cause. {SEE_PAIR}"
        )
    z = inference.tests.z * problem.single * ~np.eye(len(A), dtype=bool)
    forward = z > MIN_Z_FORWARD
    both = forward & (z.T > MIN_Z_REVERSE)
    if fit.model.background and both.sum() > max(TWO_WAY_LINKS, TWO_WAY_SHARE * forward.sum()):
        among = listing(np.array(problem.nodes)[both.any(1)], 5)
        yield (
            f"Most findings run both ways, as among {among}. The rates move together, and a "
            "shared cause also gives two-way links, so many may be false. If the pairs share "
            "borders, give those as neighbours."
        )
    if (
        A.any()
        and problem.delays is None
        and reach > 3
        and network.delays[reach // 2 :].sum() > 2 * LATE
    ):
        advice = ", or leave it out" if problem.options.lags else ""
        yield (
            f"The delays have not decayed by their limit of {reach:,} steps, so the weights may "
            f"be too small. Set lags above {reach}{advice}."
        )
