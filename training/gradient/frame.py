"""A trained model in the terms of the other commands: as a network, and as its plain rival."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchbar import CountNetwork, Events, Network
from torchbar.data.covariates import Covariates
from torchbar.data.recording import events_a_cell
from torchbar.data.windows import observe
from torchbar.fitted.intervals import Uncertainty
from torchbar.fitted.timeline import Timeline
from torchbar.reading.sources import read_numbers
from torchbar.solver.options import Options

from .module import GradientModule
from .plain import PlainNetwork


def rival_options(model: GradientModule) -> Options:
    """Of the network that `torchbar fit` would give with no class."""
    settings = model.hparams
    return Options(
        settings["p"],
        lags=None if model.counted else settings["lags"],
        covariates=settings["covariates"] and read_numbers(settings["covariates"]),
        calendar=settings["calendar"],
        missing=model.missing,
        family=settings["family"],
    )


def as_network(model: GradientModule, fitted: Events, warnings: list[str]) -> Network:
    """A model of the user's own gives one with no weights: just its nodes, bins and inputs."""
    size, names, plain = len(fitted.nodes), model.identity["covariates"], model.module
    if not isinstance(plain, PlainNetwork):
        plain = PlainNetwork(torch.full((size,), 0.5), 1, len(names))
    parameters = plain.process.A, plain.baseline(None), plain.covariate_weights
    A, nu, covariate_weights = (x.detach().cpu().double() for x in parameters)
    calendar = model.hparams["calendar"] or []
    calendar = [calendar] if isinstance(calendar, str) else calendar
    p = torch.tensor(model.identity["p"], dtype=torch.float64)

    seen = observe(fitted, p, model.missing)
    multiplicity = np.ones(size) if model.counted else events_a_cell(seen.events, seen.recording)
    path = model.hparams["covariates"] if model.data else None  # a later command may lack the file
    given = np.column_stack([*read_numbers(path).values()]) if path else seen.covariates.given
    seen = replace(seen, covariates=Covariates(names, given[: len(fitted)], calendar))
    build: Any = Network
    if model.counted:  # whose pairs share their delays; weights.pt has each pair's own
        by_lag = A.view(size, -1, size)
        A, delays = by_lag.sum(1), by_lag.sum((0, 2)) + 1e-300
        build = partial(CountNetwork, delays=delays / delays.sum(), dispersion=0 * nu)
    errors, tested = np.full(A.shape, np.inf), np.zeros(A.shape, bool)
    return build(
        A=A,
        nu=nu,
        nodes=model.identity["nodes"],
        p=p,
        covariates=names,
        covariate_weights=covariate_weights,
        calendar=calendar,
        converged=False,
        warnings=warnings,
        evidence=Uncertainty(A.numpy(), errors, np.ones(A.shape), tested),
        timeline=Timeline.of(seen, multiplicity, None),
    )
