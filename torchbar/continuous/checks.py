"""How well a model in event time fits a record: its likelihood, and the rescaled waits."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..support.noise import evaluating
from .likelihood import interval_terms
from .loss import EventTimeLoss


class Fit(NamedTuple):
    """`waits` are independent Exp(1) if the model is right (Brown and others, 2002)."""

    log_likelihood: float
    waits: Tensor


def check_fit(model: Any, batches: Iterable[Any], p: Any, particles: int) -> Fit:
    """A wait is the integral of the recorded rate from one record to the next.

    The rates are those of a path with the missed events drawn in. The sequences are laid end to
    end, so that no wait is lost to censoring.
    """
    loss, generator = EventTimeLoss(p, particles, "sum"), torch.Generator().manual_seed(0)
    total, integrals, at_records = 0.0, [], []
    with evaluating(model):
        for batch in batches:
            total -= loss(model, batch, generator).item()
            filled: Any = loss.impute(model, batch, generator)
            runner, _, data, recorded = loss.prepare(model, filled)
            integrals.append((interval_terms(runner, data)[0] @ recorded).cpu().double())
            at_records.append(F.pad(filled.recorded, (-1, 1))[data.scored.cpu()])
    clock = torch.cat(integrals).cumsum(0)[torch.cat(at_records)]
    return Fit(total, F.pad(clock, (1, 0)).diff())
