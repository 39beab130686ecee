"""A trained model in the terms of the other commands: its steps, its weights, and its rival."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchbar import CountNetwork, Events, Network
from torchbar.data.covariates import Covariates
from torchbar.data.recording import events_a_cell
from torchbar.data.windows import observe
from torchbar.networks.timeline import Timeline
from torchbar.networks.uncertainty import Uncertainty
from torchbar.options import Options
from torchbar.support.noise import evaluating

from .data import WindowData
from .module import GradientModule


def rival_options(model: GradientModule) -> Options:
    """Of the network that `torchbar fit` would give with no class."""
    settings = model.hparams
    return Options(
        settings["p"],
        lags=None if model.family.counted else settings["lags"],
        covariates=model.covariates,
        calendar=settings["calendar"],
        missing=model.missing,
        family=settings["family"],
    )


def timeline_for(model: GradientModule, fitted: Events, covariates: Any = None) -> Timeline:
    """It keeps the `covariates`' values only if they are given."""
    seen = observe(fitted, model.identity["p"], model.missing)
    calendar = model.hparams["calendar"] or []
    given = np.column_stack([*covariates.values()]) if covariates else seen.covariates.given
    terms = [calendar] if isinstance(calendar, str) else calendar
    known = Covariates(model.identity["covariates"], given[: len(fitted)], terms)
    multiplicity = events_a_cell(seen.events, seen.recording, model.family)
    return Timeline.of(replace(seen, covariates=known), multiplicity, None)


def mean_weights(model: GradientModule, data: WindowData) -> tuple[torch.Tensor, bool]:
    """The module's `A`, as a mean over the fitted steps, and whether their events change it."""
    windows = model.windows(data.events, model.identity["window"], slice(data.split))
    total, steps, leaks = torch.zeros(()), 0, False
    with evaluating(model):
        for batch in windows.loader(data.batch_size, shuffle=False, rank=0, world_size=1):
            A = model.objective.weights(model.module, batch, batch.z)[0]
            if not steps:
                leaks = not A.allclose(model.objective.weights(model.module, batch, 0 * batch.z)[0])
            counts = batch.scored.sum(1)
            total = total + (A.cpu().double() * counts[:, None, None]).sum(0)
            steps += int(counts.sum())
    return total / steps, leaks


def as_network(model: GradientModule, fitted: Events, warnings: list[str]) -> Network:
    """For a module that trains a `PlainNetwork`."""
    plain: Any = model.module
    size, timeline = len(fitted.nodes), timeline_for(model, fitted, model.covariates)
    parameters = plain.process.A, plain.baseline(None), plain.covariate_weights
    A, nu, covariate_weights = (x.detach().cpu().double() for x in parameters)
    build: Any = Network
    if model.family.counted:  # whose pairs share their delays; weights.pt has each pair's own
        by_lag = A.view(size, -1, size)
        A, delays = by_lag.sum(1), by_lag.sum((0, 2)) + 1e-100
        build = partial(CountNetwork, delays=delays / delays.sum(), dispersion=0 * nu)
    return build(
        A=A,
        nu=nu,
        nodes=model.identity["nodes"],
        p=torch.tensor(model.identity["p"], dtype=torch.float64),
        covariates=timeline.covariates.names,
        covariate_weights=covariate_weights,
        calendar=timeline.covariates.terms,
        converged=False,
        warnings=warnings,
        evidence=Uncertainty.untested(A.numpy(), np.inf),
        timeline=timeline,
    )
