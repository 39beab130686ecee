"""Combines a log and a network or process into the record that its filters read."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import InputError
from ..data.sources import as_events
from ..events import Events
from ..families.binary import BINARY
from ..families.counts import COUNTS
from ..hawkes import HawkesProcess, check_rates
from ..networks.counts import CountNetwork
from ..networks.network import Model, Network, timeline_of
from .filters.record import CountRecord, Record
from .forecaster import Layout


def layout_of(model: Model) -> Layout:
    timeline, size = timeline_of(model), len(model.A)
    if isinstance(model, Network):
        return Layout(model.family, size, model.nodes, model.covariates, model.calendar, timeline)
    return Layout(COUNTS if isinstance(model, HawkesProcess) else BINARY, size)


def like_weights(model: Model, result: Tensor) -> Tensor:
    """The dtype changes first, since the model's device may lack float64."""
    return result.to(model.A.dtype).to(model.A.device)


def prepare(model: Model, z: Any, p: Any, covariates: Any, horizon: int = 0) -> Record:
    """For a binary model as it was fitted, without its predictor."""
    parts, _, offset = _common_parts(model, as_events(z), p, covariates, horizon)
    A, nu = parts["A"], model.nu.detach().cpu().double()
    base = nu.expand(parts["z"].shape) if offset is None else nu + offset.to(A)
    return Record(**parts, base=base)


def prepare_counts(model: Any, z: Any, p: Any, covariates: Any, horizon: int = 0) -> CountRecord:
    """`base` includes the background's cycles. Its drift is left to the network's predictor."""
    parts, events, offset = _common_parts(model, as_events(z), p, covariates, horizon)
    timeline, nu = timeline_of(model), model.nu.detach().cpu().double()
    if isinstance(model, CountNetwork):
        model.check()
        parts |= {"predictor": model.predictor_of_nodes(), "delays": model.delays.double().numpy()}
    else:
        check_rates(model)
    if timeline and (cycles := timeline.cycles(events)) is not None:
        offset = torch.from_numpy(cycles) + (0 if offset is None else offset)
    if timeline and (predictor := parts["predictor"]):
        columns = timeline.season(events)[0][:, : len(predictor.season)]  # an old file has fewer
        parts["season"] = np.exp(columns @ predictor.season)
    base = nu if offset is None else nu * offset.to(nu).clamp(max=300).exp()
    dispersion = model.dispersion.cpu().double().numpy()
    return CountRecord(**parts, base=base.expand(parts["z"].shape), dispersion=dispersion)


def _common_parts(
    model: Any, events: Events, p: Any, covariates: Any, horizon: int
) -> tuple[dict[str, Any], Events, Tensor | None]:
    """The fields that both families share, the extended events, and the known effects' offset."""
    layout, A, offset = layout_of(model), model.A.detach().cpu().double(), None
    parts = vars(layout.observed(events, p, horizon))
    if not (A.isfinite().all() and model.nu.isfinite().all()):
        raise InputError("The model's A and nu must be finite.")
    events = replace(events, num_steps=len(events) + horizon)
    if covariates is not None or layout.covariates:
        offset = layout.covariate_values(events, covariates) @ model.covariate_weights.T
    if layout.timeline and (response := layout.timeline.response(events)) is not None:
        offset = torch.from_numpy(response) + (0 if offset is None else offset)
    return parts | {"A": A, "varying": offset is not None}, events, offset
