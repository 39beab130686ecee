"""What both ways of fitting log about the weights."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

ON_THE_BALL = 0.99  # of its radius


def weight_metrics(matrices: Sequence[Tensor], radius: float | None = None) -> dict[str, float]:
    """A vector is one row."""
    if not (rows := [x.detach().flatten(1) if x.ndim > 1 else x.detach()[None] for x in matrices]):
        return {}
    norms = torch.cat([x.cpu().double().abs().sum(1) for x in rows])
    metrics = {"edges": sum(x.count_nonzero() for x in rows), "largest_row_norm": norms.max()}
    metrics |= {"rows_on_the_ball": (norms >= ON_THE_BALL * radius).sum()} if radius else {}
    return {name: float(value) for name, value in metrics.items()}


def squared_error(A: Tensor, truth: Tensor) -> float:
    """The lags that either one lacks count as zeros."""
    A, truth, wider = A.detach().cpu(), truth.detach(), truth.shape[1] - A.shape[1]
    difference = F.pad(A, (0, max(wider, 0))) - F.pad(truth, (0, max(-wider, 0)))
    return difference.square().sum().item()
