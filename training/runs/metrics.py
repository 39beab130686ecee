"""What both ways of fitting log about the weights."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor


def weight_metrics(matrices: Sequence[Tensor]) -> dict[str, float]:
    """A vector is one row."""
    if not (rows := [x.detach().flatten(1) if x.ndim > 1 else x.detach()[None] for x in matrices]):
        return {}
    norms = (x.double().abs().sum(1).max().item() for x in (each.cpu() for each in rows))
    return {"edges": float(sum(x.count_nonzero() for x in rows)), "largest_row_norm": max(norms)}


def squared_error(A: Tensor, truth: Tensor) -> float:
    """The lags that either one lacks count as zeros."""
    A, truth, wider = A.detach().cpu(), truth.detach(), truth.shape[1] - A.shape[1]
    difference = F.pad(A, (0, max(wider, 0))) - F.pad(truth, (0, max(-wider, 0)))
    return difference.square().sum().item()
