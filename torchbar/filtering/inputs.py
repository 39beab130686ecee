"""Checks a model and a log against each other, before either reaches a filter."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import InputError, listing
from ..count_network import CountNetwork
from ..data.covariates import as_covariates
from ..data.recording import as_recording, events_a_cell
from ..data.sources import as_events
from ..events import Events, check_same_width
from ..families.filters.record import Record
from ..hawkes import check_rates
from ..network import Model, Network, family_of, timeline_of


def prepare(process: Model, z: Any, p: Any, covariates: Any, horizon: int = 0) -> Record:
    """`horizon` adds that many steps at which nobody watches."""
    events, A, timeline = as_events(z), process.A.detach().double(), timeline_of(process)
    if len(events.nodes) != len(A):
        raise InputError(
            f"z has {len(events.nodes)} nodes on its last axis, but the model has {len(A)}."
        )
    if not (A.isfinite().all() and process.nu.isfinite().all()):
        raise InputError("The model's A and nu must be finite.")
    nodes = process.nodes if isinstance(process, Network) else events.nodes
    if events.nodes not in (nodes, [str(j) for j in range(len(A))]):
        raise InputError(
            f"z has the nodes {listing(events.nodes)}, but the network has {listing(nodes)}. "
            "Read it with nodes=network.nodes."
        )

    if timeline is not None:
        check_same_width(timeline.span, events, "z")
    missing = timeline.recording.missing if timeline else "events"
    longer = getattr(p, "ndim", 0) == 2 and len(p) == len(events) + horizon
    recording = as_recording(
        p, replace(events, nodes=nodes, num_steps=len(events) + horizon * longer), missing
    )
    counted = family_of(process).counted
    multiplicity = (
        timeline.multiplicity if timeline else 1 if counted else events_a_cell(events, recording)
    )
    chances = torch.from_numpy(
        np.where(multiplicity == 1, recording.p, 1 - (1 - recording.p) ** multiplicity)
    )

    past, events = len(events), replace(events, num_steps=len(events) + horizon)
    recorded, watched = events.to_dense(torch.bool), events.watched()
    if len(chances) > 1 or not chances.all():
        chances = chances[recording.period_of(np.arange(len(events)))]
        recorded &= chances > 0
        watched &= chances > 0
    watched[past:] = False
    fresh = torch.zeros(len(events) + 1, dtype=torch.bool)
    fresh[torch.from_numpy(events.origins[:, 0].copy())] = True
    offset, nu = _covariate_effect(process, events, covariates), process.nu.detach().to(A)
    if timeline and (response := timeline.response(events)) is not None:
        offset = torch.from_numpy(response) + (0 if offset is None else offset)
    record = Record(
        A=A,
        p=chances.to(A).expand(recorded.shape),
        z=recorded.to(A.device),
        watched=(watched | recorded).to(A.device),
        base=nu.expand(recorded.shape) if offset is None else nu + offset.to(A),
        varying=offset is not None,
        fresh=fresh[:-1].to(A.device),
    )
    return _for_counts(record, process, events, offset) if counted else record


def _for_counts(record: Record, model: Any, events: Events, offset: Tensor | None) -> Record:
    """Cycles go by the clock, and a network's predictor follows the drift."""
    timeline, predictor, delays, season = timeline_of(model), None, None, None
    if isinstance(model, CountNetwork):
        model.check()
        predictor, delays = model.predictor_of_nodes(), model.delays.double().numpy()
    else:
        check_rates(model)
    if timeline and (cycles := timeline.cycles(events)) is not None:
        offset = torch.from_numpy(cycles) + (0 if offset is None else offset)
    if timeline and predictor:
        columns = timeline.season(events)[0][:, : len(predictor.season)]  # version 3 has fewer
        season = np.exp(columns @ predictor.season)
    nu = model.nu.detach().to(record.A)
    return replace(
        record,
        z=events.to_dense(torch.float64, counts=True).to(record.A) * record.z,
        base=record.base if offset is None else nu * offset.to(nu).clamp(max=300).exp(),
        delays=delays,
        dispersion=model.dispersion.double().cpu().numpy(),
        predictor=predictor,
        season=season,
    )


def _covariate_effect(process: Model, events: Events, given: Any) -> Tensor | None:
    if not isinstance(process, Network):
        if given is not None:
            raise InputError("A process has no weights for covariates. Pass the network itself.")
        return None
    if given is None and not process.covariates:
        return None
    return covariate_values(process, events, given) @ process.covariate_weights.T


def covariate_values(process: Network, events: Events, given: Any) -> Tensor:
    """`(T, C)`, in the order of the network's covariates."""
    found = as_covariates(given, process.calendar, events)
    names = found.names if sorted(found.names) == sorted(process.covariates) else process.covariates
    unnamed = any(name == "covariate 0" for name in (*found.names[:1], *process.covariates[:1]))
    if len(found.names) != len(process.covariates) or (names is not found.names and not unnamed):
        raise InputError(
            f"The network was fitted with the covariates {listing(process.covariates) or 'none'}, "
            f"but got {listing(found.names) or 'none'}. Pass the same ones as covariates, one row "
            "a step."
        )
    values = found.between(events, 0, len(events))[
        :, [names.index(name) for name in process.covariates]
    ]
    return torch.from_numpy(np.ascontiguousarray(values))
