"""The loss with no truncation, by subsets or by waves: whichever suits the data.

Throughout, `inputs` is `(N, D)` and holds 0 and 1, `A` is `(M, D)`, `nu` is `(M,)` or `(N, M)`,
and `p` is `(D,)` or `(N, D)`, in float64 if the device has it. An event's estimate is `1 / p`, so
a cell that held several may have any `p` but 0. `mean` is the estimated logit,
`nu + A (inputs / p)`. Results are `(N, M)`, or their total if `summed`.
"""

import math

import torch.nn.functional as F
from torch import Tensor

from .subsets import by_subsets, subsets_suit
from .waves import Bits, curved_part


def estimated_logits(inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor) -> Tensor:
    if p.ndim == 1:
        return F.linear(inputs, A / p.to(A), nu)
    return F.linear(inputs / p.to(A), A, nu)


def exact_loss(
    inputs: Tensor, observed: Tensor, A: Tensor, nu: Tensor, p: Tensor, summed: bool
) -> Tensor:
    """The whole loss with no truncation. `observed` is the estimate of the targets, `(N, M)`."""
    if subsets_suit(inputs, p, len(A)):
        curved, share = by_subsets(lambda y: -F.logsigmoid(-y), inputs, A, nu, p), 0.0
    elif A.isfinite().all() and nu.isfinite().all():
        curved, share = curved_part(inputs, A, nu, p, summed), 0.5
    else:
        curved, share = A.new_tensor(math.nan), 0.0

    if not summed or p.ndim > 1:
        linear = (share - observed) * estimated_logits(inputs, A, nu, p)
        return curved.sum() + linear.sum() if summed else curved + linear
    # The rest is linear, so its total needs the data alone multiplied, and no backward product.
    slope, scaled = share - observed, A / p.to(A)
    total = (scaled.T * Bits(inputs).times(slope, transposed=True)).sum()
    return curved.sum() + total + (nu * (slope if nu.ndim > 1 else slope.sum(0))).sum()
