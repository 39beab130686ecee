"""A loss for any autoregressive model, which is fed the chances of the missed events."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .base import MissingLoss
from .sequences import Sequences, as_sequences
from .steps import SequenceStep, Step


class MeanFieldLoss(MissingLoss):
    """Cross-entropy of the recorded events, for a model of the complete ones.

    The model's input is 1 where an event was recorded, and elsewhere the chance that one was
    missed. That is approximate, but it draws nothing, suits any number of nodes, and allows for
    nodes that fire together. The inputs get no gradient. At `p = 1` it is cross-entropy.

    Arguments:
        p: The fraction of occupied cells recorded: a number, or one a node.
        reduction: As for `ParticleMissingLoss`.

    Example:
        >>> layer = torch.nn.Linear(3, 3)
        >>> z = torch.rand(8, 20, 3) < 0.2
        >>> MeanFieldLoss(p=0.6)(lambda x, state: (layer(x), None), z).backward()
    """

    def forward(
        self,
        step: Step,
        z: Tensor,
        mask: Tensor | None = None,
        *,
        p: Any = None,
        scored: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> Tensor:
        """Evaluate the loss, in at least float32. The arguments are `ParticleMissingLoss`'s."""
        data = as_sequences(self, step, z, mask, p, scored, covariates)
        swept = isinstance(step, SequenceStep) and step.sweeps
        logits = _by_sweeps(step, data) if swept else _by_steps(step, data)
        cells = -log_chances(logits, data.recorded, data.p)
        return data.reduced(self, cells.where(data.scored & (data.p > 0), 0))


def _by_steps(step: Step, data: Sequences) -> Tensor:
    model, x, logits = data.stepper(step), torch.zeros_like(data.p[:, 0]), []
    for t in range(data.p.shape[1]):
        logits.append(model.advance(x, t).to(x))
        x = filled_in(logits[-1].detach(), data.recorded[:, t], data.p[:, t]) * data.real[:, t]
    return torch.stack(logits, 1)


def _by_sweeps(step: Any, data: Sequences) -> Tensor:
    """The inputs are the fixed point of a causal map, so each sweep settles one more step."""
    known = [] if data.covariates is None else [data.covariates]

    def delayed(events: Tensor) -> Tensor:
        return F.pad(events * data.real, (0, 0, 1, -1)).to(data.fed)

    x = delayed(data.recorded)
    with torch.no_grad():
        step.check_causal(x, *known)
        for _ in range(min(step.sweeps, x.shape[1] - 1)):
            logits = step.at_all_steps(x, *known).detach().to(data.p)
            x = delayed(filled_in(logits, data.recorded, data.p))
    torch.clear_autocast_cache()  # its copies of the weights have no gradient
    return step.at_all_steps(x, *known).to(data.p)


def log_chances(logits: Tensor, recorded: Tensor, p: Tensor) -> Tensor:
    """Of each cell's record: `p s` or `1 - p s`, where `s` is the chance of a true event."""
    found = logits + p.where(recorded, 1).log()
    none = F.softplus(logits + (-p).log1p(), threshold=40)
    return found.where(recorded, none) - F.softplus(logits, threshold=40)


def filled_in(logits: Tensor, recorded: Tensor, p: Tensor) -> Tensor:
    """The chance of a true event in each cell, given its step's record.

    By Bayes' rule an empty record multiplies the odds by `1 - p`. A factor that all nodes share
    multiplies them too. With an exponential prior of mean 1, and `n` records where `m` were
    expected, its mean is `(1 + n) / (1 + m)`, as for a Poisson rate.
    """
    shared = (1 + recorded.sum(-1, keepdim=True)) / (1 + (p * logits.sigmoid()).sum(-1, True))
    return (logits + (shared * (1 - p)).log()).sigmoid().masked_fill(recorded, 1)
