"""The estimate as a signed sum over the subsets of a step's events. Shapes are those of `exact`."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .precision import widest_float
from .softplus import subset_weights

FEW_SUBSETS = 8  # a step, on average
SMALL_PROBLEM = 2**18  # subsets times nodes
MOST_CANCELLATION = {torch.float64: 1e5, torch.float32: 1e2}


def subsets_suit(inputs: Tensor, p: Tensor, num_rows: int) -> bool:
    widest = widest_float(inputs.device)
    subsets = _over_events(inputs, p != 1).to(widest).exp2()
    cheap = subsets.mean() <= FEW_SUBSETS or subsets.sum() * num_rows <= SMALL_PROBLEM
    return bool(cheap) and _cancellation(inputs, p) <= MOST_CANCELLATION[widest]


def _cancellation(inputs: Tensor, p: Tensor) -> float:
    """The largest sum of the absolute subset weights at any step."""
    return _over_events(inputs, (2 / p - 1).abs().clamp(min=1).log()).max().exp().item()


def _over_events(inputs: Tensor, values: Tensor) -> Tensor:
    values = values.to(inputs)
    return inputs @ values if values.ndim == 1 else (inputs * values).sum(1)


def by_subsets(
    function: Callable[[Tensor], Tensor], inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor
) -> Tensor:
    """Sum `function` over the subsets of each step's events, with the signed weights."""
    result_dtype = A.dtype
    if _cancellation(inputs, p) > 16:
        inputs, A, nu = (x.to(widest_float(x.device)) for x in (inputs, A, nu))
    thinned, p = (p != 1).to(inputs), p.to(A)
    base = F.linear(inputs * (1 - thinned), A) + nu
    uncertain = inputs * thinned
    sizes = uncertain.sum(1).long()

    parts, order = [], []
    for size in map(int, sizes.unique()):
        steps = (sizes == size).nonzero().flatten()
        events = uncertain[steps].nonzero()[:, 1].view(len(steps), size)
        codes = torch.arange(2**size, device=A.device)
        kept = (codes[:, None] >> torch.arange(size, device=A.device)) & 1 == 1
        chances = p[events] if p.ndim == 1 else p[steps[:, None], events]
        weights = torch.where(kept, *subset_weights(chances[:, None])).prod(-1, keepdim=True)
        logits = base[steps, None] + kept.to(A) @ A.T[events]
        parts.append((weights * function(logits)).sum(1))
        order.append(steps)
    return torch.cat(parts)[torch.cat(order).argsort()].to(result_dtype)
