"""The least-squares loss of a `KernelProcess`, made exactly unbiased under thinning."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks import InputError, warn
from ..support.tensors import Recorded
from .batch import SequenceBatch, intervals_of
from .kernel import KernelProcess
from .loss import SequenceLoss

SHORT_HISTORY = (
    "Some windows have a history that is shorter than the model's reach, so their first events "
    "lack causes and the weights will be too low. Give the loader a longer history."
)


class UnbiasedKernelLoss(SequenceLoss):
    """The integral of the squared rates, less twice the rates at the events.

    That loss is a sum over single events and over pairs of them. Each term is divided by `p` for
    every distinct event in it, so the mean over all thinnings is the loss of the complete events.
    The integrals are exact, and nothing is drawn. docs/event-time-method.md has the formula.

    Arguments:
        p: The fraction of events recorded: a number, or one a node.
        reduction: `"mean"` is for each sequence, since thinning does not change their number. Or
            `"sum"`.

    Example:
        >>> model = KernelProcess(2, reach=5.0)
        >>> (batch,) = model.sample(100.0).thin(0.5).loader()
        >>> UnbiasedKernelLoss(p=0.5)(model, batch).backward()
    """

    def __init__(self, p: Recorded, reduction: str = "mean") -> None:
        super().__init__(p, reduction)

    def forward(self, model: KernelProcess, batch: Any) -> Tensor:
        """A scalar, in at least float32."""
        if not isinstance(model, KernelProcess):
            raise InputError(
                f"UnbiasedKernelLoss needs a KernelProcess, whose rates add; got "
                f"{type(model).__name__}. For any other model, use EventTimeLoss."
            )
        _, batch, data, p = self.prepare(model, batch)
        changes, lengths, at_events, exposure = (
            x.to(p.dtype if x.is_floating_point() else x.dtype).to(p.device)
            for x in _pieces(batch, model.edges.detach().cpu().double())
        )
        # An event stands for 1 / p of them, but a sequence's first is given.
        weights = F.pad(data.real[:, 1:] / p[data.nodes[:, 1:]], (1, 0), value=1)
        kernels, steps = model.kernels().to(p.dtype).permute(2, 0, 1), len(model.edges)
        jumps = F.pad(kernels, (0, 0, 1, 1)).diff(dim=1).flatten(0, 1)
        events, edges = changes // steps, changes % steps
        jumps = F.embedding(data.nodes.gather(1, events) * steps + edges, jumps)
        rates = model.nu + (jumps * weights.gather(1, events)[..., None]).cumsum(1)

        # Squaring gives an event's product with itself the weight 1 / p**2, where it needs 1 / p.
        squares = F.embedding(data.nodes, kernels.square().sum(2))
        excess = ((weights * (weights - 1))[..., None] * squares * exposure).sum()
        rows = torch.arange(len(rates), device=p.device)[:, None]
        met = rates[rows, at_events.clamp(min=0), data.nodes].where(
            at_events >= 0, model.nu[data.nodes]
        )
        scored = F.pad(data.scored & data.closed, (1, -1))
        loss = (rates.square().sum(2) * lengths).sum() - excess - 2 * (met * weights * scored).sum()
        return loss / len(rates) if self.reduction == "mean" else loss


def _pieces(batch: SequenceBatch, edges: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The rates are constant from one change to the next, when an event's delay passes an edge.

    Returns:
        The changes in order of time, each as `event * len(edges) + edge`; the scored time after
        each; the last change before each event, or -1; and the scored time in each event's steps.
    """
    times, data = batch.times - batch.times[:, :1], intervals_of(batch)
    start = times.where(data.scored, torch.inf).amin(1, keepdim=True)
    end = batch.end[:, None] - batch.times[:, :1]
    if not torch.equal(data.scored, data.real & (data.scored.cumsum(1) > 0)):
        raise InputError("For UnbiasedKernelLoss, scored may leave out only the first events.")
    if (~data.scored[:, 0] & (start[:, 0] < edges[-1])).any():
        warn(SHORT_HISTORY)
    moments = times[..., None] + edges
    ordered, changes = moments.flatten(1).sort(stable=True)
    lengths = ordered.clamp(start, end).diff(append=end)
    exposure = moments.clamp(start[..., None], end[..., None]).diff()
    return changes, lengths, torch.searchsorted(ordered, times) - 1, exposure
