"""The negative log-likelihood of the complete events, estimated from the recorded ones."""

from collections.abc import Callable
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..checks import (
    Degree,
    InputError,
    Recorded,
    check_binary,
    check_choice,
    check_count,
    check_degree,
    check_fraction,
    check_raster,
    count_lags,
)
from ..process import lagged
from .exact import exact_loss
from .taylor import taylor_softplus

__all__ = ["UnbiasedMissingLoss", "baseline_inputs"]


class UnbiasedMissingLoss(nn.Module):
    """A loss on thinned events whose mean is the cross-entropy of the complete events.

    For node `m` at step `t`, with `u` the `L` steps before it and `y = nu + a x`, it is
    `Ê[softplus(y)] - z[t, m] / p[m] * (nu + a (u / p))`. `Ê` averages over `x` as if each
    coordinate were Bernoulli with "probability" `u / p`.

    Arguments:
        p: The fraction of events recorded: a number, or one a node.
        q: `"exact"`, or the degree of the Taylor polynomial that stands in for softplus.
        reduction: `"batchmean"` sums over nodes and averages over steps. `"none"`, `"mean"` and
            `"sum"` are as in torch.

    Example:
        >>> z = torch.tensor([[1, 0], [0, 1], [1, 1]])
        >>> UnbiasedMissingLoss(p=0.8)(z, torch.zeros(2, 2), torch.zeros(2))
        tensor(1.3863)
    """

    p: Tensor

    def __init__(self, p: Recorded, q: Degree = "exact", reduction: str = "batchmean") -> None:
        super().__init__()
        check_choice(reduction, "reduction", ("batchmean", "mean", "sum", "none"))
        self.register_buffer("p", check_fraction(p))
        self.q = check_degree(q)
        self.reduction = reduction

    def extra_repr(self) -> str:
        return f"p={self.p.tolist()}, q={self.q!r}, reduction={self.reduction!r}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A rounded p would bias the loss, so casting the module moves p and nothing more.
        exact = self.p
        super()._apply(fn, recurse)
        if self.p.dtype != exact.dtype:
            self.p = exact.to(self.p.device)
        return self

    def forward(self, z: Tensor, A: Tensor, nu: Tensor, mask: Tensor | None = None) -> Tensor:
        """Evaluate the loss, in at least float32.

        Arguments:
            z: The recorded events, with shape `(*, T, M)`.
            A: The weights, with shape `(M, L*M)`.
            nu: The baseline logits, with shape `(M,)` or `(*, T-L, M)`.
            mask: False at padded steps, with shape `(*, T)`: a step counts if it and its inputs
                are all real. With shape `(*, T-L)` it picks the steps that count directly.

        Returns:
            A scalar, or with `reduction="none"` a `(*, T-L, M)` tensor that is zero where masked.
        """
        lags, num_nodes = count_lags(A), len(A)
        z = torch.as_tensor(z, device=A.device)
        check_raster(z, "z", num_nodes, lags)
        if self.p.ndim and len(self.p) != num_nodes:
            raise InputError(f"p has {len(self.p)} values, but A has {num_nodes} nodes.")
        shape = (*z.shape[:-2], z.shape[-2] - lags, num_nodes)
        dtype = torch.promote_types(A.dtype, torch.float32)
        A, nu = A.to(dtype), _flatten_nu(torch.as_tensor(nu, dtype=dtype, device=A.device), shape)

        if mask is None:
            check_binary(z, "z")
        z = z.to(dtype)
        inputs, targets = lagged(z, lags).flatten(0, -2), z[..., lags:, :].flatten(0, -2)
        if mask is not None:
            counted = _counted_steps(torch.as_tensor(mask, device=A.device), z.shape[:-1], lags)
            inputs, targets = inputs[counted], targets[counted]
            nu = nu if nu.ndim == 1 else nu[counted]
            check_binary(torch.cat([inputs, targets], dim=1), "z")

        with torch.autocast(A.device.type, enabled=False):
            loss = self._evaluate(inputs, targets, A, nu)

        if self.reduction == "none":
            if mask is not None:
                loss = loss.new_zeros(len(counted), num_nodes).index_put((counted,), loss)
            return loss.reshape(shape)
        divisor = {"sum": 1, "mean": targets.numel(), "batchmean": len(targets)}[self.reduction]
        return loss / max(divisor, 1)

    def _evaluate(self, inputs: Tensor, targets: Tensor, A: Tensor, nu: Tensor) -> Tensor:
        summed = self.reduction != "none"
        target_p = self.p.to(A.device).expand(len(A))
        p = target_p.repeat(A.shape[1] // len(A))
        observed = targets / target_p.to(A)
        if self.q == "exact" and len(inputs) and not (self.p == 1).all():
            # The exact method picks its route from the values, which a graph cannot trace.
            compiling = torch.compiler.is_compiling()
            exact = torch.compiler.disable(exact_loss) if compiling else exact_loss
            return exact(inputs, observed, A, nu, p, summed)

        mean = F.linear(inputs, A / p.to(A), nu)
        if self.q == "exact" or not len(inputs):
            return F.binary_cross_entropy_with_logits(
                mean, targets, reduction="sum" if summed else "none"
            )
        softplus, matched = taylor_softplus(inputs, A, nu, p, mean, self.q, summed), observed * mean
        return softplus - (matched.sum() if summed else matched)


def baseline_inputs(z: Tensor, lags: int = 1) -> Tensor:
    """`z` delayed so that a causal model can make the per-step `nu` from it without bias.

    The loss at a step corrects for the thinning of that step and its `L` inputs, so `nu` must not
    depend on them. Row `i` here lines up with row `i` of `nu`, and holds the latest step that it
    may see: `(*, T, M)` to `(*, T-L, M)`.

    Example:
        >>> baseline_inputs(torch.tensor([[1], [0], [0], [1]]), lags=1).flatten()
        tensor([0, 1, 0])
    """
    check_raster(z, "z", z.shape[-1] if z.ndim else 1, check_count(lags, "lags"))
    return F.pad(z, (0, 0, 1, 0))[..., : z.shape[-2] - lags, :]


def _flatten_nu(nu: Tensor, shape: tuple[int, ...]) -> Tensor:
    if nu.shape in ((), shape[-1:]):
        return nu.expand(shape[-1])
    sizes = zip(reversed(nu.shape), reversed(shape), strict=False)
    if nu.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise InputError(
            f"nu must have shape ({shape[-1]},), or {shape} with one value for each step after "
            f"the first L; got {tuple(nu.shape)}."
        )
    return nu.expand(shape).flatten(0, -2)


def _counted_steps(mask: Tensor, shape: torch.Size, lags: int) -> Tensor:
    check_binary(mask, "mask")
    mask = mask.bool()
    if mask.shape == shape:
        return (mask[..., lags:] & lagged(mask[..., None], lags).all(-1)).flatten()
    if mask.shape == (*shape[:-1], shape[-1] - lags):
        return mask.flatten()
    raise InputError(f"mask must have shape {tuple(shape)}, one a step; got {tuple(mask.shape)}.")
