"""Projection onto the row-wise l1 ball."""

import torch
from torch import Tensor

from ..checks import InputError
from .precision import widest_float


def project_l1_ball(
    A: Tensor, radius: float | Tensor = 1.0, *, metric: Tensor | None = None
) -> Tensor:
    """The nearest matrix whose every row has an l1 norm of at most `radius`.

    Arguments:
        A: A tensor with shape `(*, D)`. It is left unchanged.
        radius: A number, or one a row.
        metric: Positive weights shaped like `A`, to measure distance by `sum(metric * d**2)`.
            An optimizer that scales its steps by `1 / metric` has to project this way.

    Example:
        >>> project_l1_ball(torch.tensor([[2.0, -1.5, 0.1], [0.2, 0.3, 0.0]]))
        tensor([[ 0.7500, -0.2500,  0.0000],
                [ 0.2000,  0.3000,  0.0000]])
    """
    A = A if isinstance(A, Tensor) else torch.as_tensor(A)
    A = A if A.is_floating_point() else A.to(torch.get_default_dtype())
    # Large entries leave a small remainder, which lower precision would round out of the ball.
    size = A.abs().to(widest_float(A.device))
    bound = torch.as_tensor(radius, dtype=size.dtype, device=A.device)[..., None]
    if not (A.is_meta or (bound >= 0).all()):
        raise InputError(f"radius must be zero or more; got {radius}.")
    if not (A.is_meta or size.isfinite().all()):
        raise InputError("A holds NaN or infinite values, so it has no projection.")
    if A.numel() == 0:
        return A.clone()

    bound = bound.clamp(max=torch.finfo(size.dtype).max / 2**24)
    ease = torch.ones_like(size) if metric is None else 1 / metric.to(size)
    order = (size / ease).argsort(dim=-1, descending=True)
    excess = size.gather(-1, order).cumsum(-1) - bound
    level = (excess / ease.gather(-1, order).cumsum(-1)).amax(-1, keepdim=True).clamp(min=0)
    size = (size - level * ease).clamp(min=0)
    if size.dtype == torch.float32:  # there was nothing wider, so take back what rounding added
        total = size.sum(-1, keepdim=True)
        size = size * (bound / total.where(total > bound, 1)).where(total > bound, 1)
    return (A.sign() * size).to(A.dtype) + 0.0  # no negative zeros
