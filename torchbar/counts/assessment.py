"""A finished fit of counts as a network, with the reasons to doubt it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ..checks import Grave, listing
from ..diagnostics import doubts_about_record, doubts_about_silences
from ..forecasting.predictors.counts import fit_predictor
from ..networks.counts import CountNetwork
from ..networks.sources import spectral_radius
from ..networks.timeline import Timeline
from ..networks.uncertainty import Uncertainty
from ..support.threads import one_blas_thread
from .background import Drift
from .equations import Equations
from .evidence import Findings, conclude
from .model import Model
from .phases import EPIDEMIC, LATE, CountFit
from .problem import CountProblem
from .source_intervals import measure_sources

TOO_MANY = 1.5  # times a node's events, beyond what noise would put down to its sources
NOISY = 1.5  # negative estimates so many times too wide
TWO_WAY, MANY = 0.5, 5  # a share of the findings between nodes, and their least number
STANDS_OUT, SHOWS = 3.0, 1.5  # standard errors


@one_blas_thread()
def assess_counts(fit: CountFit) -> CountNetwork:
    problem = fit.problem
    equations = Equations(fit.sums or fit.measure())
    found = conclude(equations)
    model, impossible = within_its_events(problem, equations.model(found.solved))
    network = sketch(problem, model)
    network.converged, network.evidence = fit.finished, found.uncertainty(problem)
    A, rate = model.weights(problem), problem.log.rate
    outside = 1 - A @ rate / rate.clip(1e-100)
    network.warnings = [
        *doubts_about_record(problem.observations, rate == 0),
        *doubts_about_silences(problem.observations, outside.clip(0, 1)),
        *_doubts(fit, found, network),
    ]
    if impossible.any():
        named = listing(np.array(problem.nodes)[impossible], 5)
        network.warnings.append(
            f"The weights into {named} would explain more events than there are, and were scaled "
            "down. The model does not suit those nodes, so do not rely on their edges."
        )
    # These take copies, so that a network which is altered first still has those of its fit.
    unaltered = sketch(problem, model)
    network.sources = one_blas_thread()(partial(measure_sources, equations, found, A))
    network.predictor = partial(fit_predictor, unaltered, problem.observations, rate)
    return network


def within_its_events(problem: CountProblem, model: Model) -> tuple[Model, np.ndarray]:
    """Under a background, only swings tell of the weights, and nothing holds their sum down."""
    rate = problem.log.rate
    flows = model.weights(problem) @ rate
    impossible = flows > TOO_MANY * rate
    rows = np.where(impossible, rate / flows.clip(1e-100), 1)
    single, pooled = model.single * rows[:, None], model.pooled * rows
    return replace(model, single=single, pooled=pooled), impossible


def sketch(problem: CountProblem, model: Model) -> CountNetwork:
    """A network with no checks and no tests: every pair counts as untested."""
    seen, A, (mean, deviation) = problem.observations, model.weights(problem), problem.standard
    nu, effects, background = model.nu, model.effects / deviation, model.background
    if background:  # what the weights have taken over, or given back, since it was estimated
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


def _doubts(fit: CountFit, found: Findings, network: CountNetwork) -> Iterator[str]:
    problem, A, reach = fit.problem, network.A.numpy(), fit.model.reach
    if not (fit.finished or fit.spent):
        yield Grave(
            f"The fit did not converge in {fit.passes} passes. Raise max_passes, or resume it."
        )
    elif not fit.finished:
        yield (
            f"The fit had not settled after {fit.passes} passes: some weight still moved by "
            f"{fit.residual:.1f} standard errors. Allow for errors wider than the intervals."
        )
    if (radius := spectral_radius(A)) > EPIDEMIC or fit.drift is Drift.NONE:
        yield (
            f"The reproduction number is {radius:.2f}, so most events are put down to "
            "earlier ones. Slow growth and decline look the same, whatever causes them. Give any "
            "known cause as a covariate."
        )
    if found.widening > NOISY:
        yield (
            f"Pairs scatter {found.widening:.1f} times as widely as the model allows, so all "
            "errors were widened by that. A node may hold others back, or shared input may be "
            "left. Take the weak edges as leads."
        )
    z = found.tests.estimates / found.tests.errors * problem.single * ~np.eye(len(A), dtype=bool)
    clear = z > STANDS_OUT
    both = clear & (z.T > SHOWS)
    if fit.model.background and both.sum() > max(MANY, TWO_WAY * clear.sum()):
        among = listing(np.array(problem.nodes)[both.any(1)], 5)
        yield (
            f"Most findings run both ways, as among {among}. A shared cause does that too, and "
            "the rates do move together, so many may be false. If the pairs share borders, give "
            "those as neighbours."
        )
    if A.any() and reach > 3 and network.delays[reach // 2 :].sum() > 2 * LATE:
        advice = "Raise lags, or leave it out." if problem.options.lags else "Give a longer lags."
        yield (
            f"The delays have not faded by their limit of {reach:,} steps, so the weights may be "
            f"too small. {advice}"
        )
