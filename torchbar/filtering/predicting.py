"""Gives a binary record the predictor of its network. That of counts is in the filter itself."""

from dataclasses import replace
from typing import Any

from ..families.filters.record import Record
from ..families.logits import LogitPredictor
from ..network import Model, Network, timeline_of
from .inputs import prepare


def predicting(model: Model, z: Any, p: Any, covariates: Any, horizon: int = 0) -> Record:
    """As `prepare`, which takes the model as it was fitted."""
    record = prepare(model, z, p, covariates, horizon)
    if not isinstance(model, Network) or model.family.counted or not (found := _predictor(model)):
        return record
    from ..families.filters.averages import reweighted  # it loads Numba

    return reweighted(replace(record, predictor=found), model.nu.detach().to(record.A))


def settled(record: Record, causal: bool = True) -> Record:
    """With what a binary predictor adds to the logits, so that any filter can take it."""
    if not isinstance(record.predictor, LogitPredictor):
        return record
    from ..families.filters.averages import with_offsets

    return with_offsets(record, causal)


def _predictor(network: Network) -> LogitPredictor | None:
    """Everyone's average means something else once nodes are cut, so that takes a new fit too."""
    found, timeline = network.predictor_of_nodes(), timeline_of(network)
    moves = timeline and timeline.background and timeline.background.moves
    if not moves or (found and len(found.rest) == len(network.predictor.rest)):
        return found
    from .learning import fit_to_own_sample

    found = fit_to_own_sample(network)
    if timeline is network.timeline:  # the nodes are in the order that a kept predictor has
        network.predictor = found
    return found
