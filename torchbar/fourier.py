"""The exact estimate of softplus for steps with many events, as a sum over frequencies.

The estimate of `exp(iwy)` is `exp(iw nu) prod(1 + z (exp(iwa) - 1) / p)`, so its logarithm is a
matrix product. Shapes are those of `torchbar.expectation`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from .checks import InputError
from .softplus import TOO_STRONG, fourier_rule

SPARSE_BELOW = 0.1
CELLS_AT_ONCE = 2**21


@dataclass(frozen=True)
class Grid:
    frequencies: list[float]
    weights: list[float]
    reach: float
    dtype: torch.dtype
    tolerance: float | None
    """The rounding error allowed, or None if the terms are known to be too small to cancel."""


def softplus_by_quadrature(
    inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor, mean: Tensor, summed: bool
) -> Tensor:
    if not (A.isfinite().all() and nu.isfinite().all()):
        return mean.sum() * math.nan if summed else mean * math.nan
    fused = summed and torch.is_grad_enabled() and (A.requires_grad or nu.requires_grad)
    waves = _Waves.apply(inputs, A, nu, p, summed, fused)[0]
    return waves + (mean.sum() / 2 if summed else mean / 2)


def multiplier(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """A function that multiplies by a 0/1 matrix, and skips its zeros if they are many."""
    if matrix.sum() > SPARSE_BELOW * matrix.numel():
        return lambda table: matrix @ table
    rows, columns = matrix.nonzero().T.contiguous()
    offsets = torch.searchsorted(rows, torch.arange(len(matrix), device=rows.device))
    return lambda table: F.embedding_bag(columns, table, offsets, mode="sum")


def plan_grid(inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor) -> Grid:
    """Fit the grid to the largest logit and the largest noise that any step can have."""
    multiply = multiplier(inputs)
    a, p = A.T.contiguous(), p.to(A)[:, None]

    # Thinning stretches a weight in exp(y); below p = 1/2 it can also act against its sign.
    stretched = a.abs() + torch.log(1 / p + (1 - 1 / p) * torch.exp(-a.abs()))
    against = torch.minimum(stretched, (1 / p - 1).clamp(min=1).log())
    highest = multiply(torch.where(a > 0, stretched, against)).add_(nu).max()
    lowest = multiply(torch.where(a < 0, stretched, against)).sub_(nu).max()
    reach = max(highest.item(), lowest.item())
    spread = multiply(a**2 * (1 - p) / p**2).max().item()
    actives = min(inputs.sum(1).max().item(), (A != 0).sum(1).max().item())

    single = A.dtype != torch.float64
    least_p = p.min().item()
    w, c, peak = fourier_rule(reach, spread, actives, least_p, 3e-6 if single else 1e-14)
    if single and peak < 1 and reach < 16:
        return Grid(w.tolist(), c.tolist(), reach, A.dtype, None)
    if single:
        w, c, peak = fourier_rule(reach, spread, actives, least_p, 1e-10)
    tolerance = None if peak < 1 else 1e-6 if single else 1e-9
    return Grid(w.tolist(), c.tolist(), reach, torch.float64, tolerance)


def _sweep(
    inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor, upstream: Tensor | float | None
) -> tuple[Tensor, Tensor, Tensor]:
    """`softplus(y) - y/2` in each cell and, given its upstream gradient, those of `A` and `nu`."""
    grid = plan_grid(inputs, A, nu, p)
    a, nu = A.T.to(grid.dtype).contiguous(), nu.to(grid.dtype)
    inputs, inverse = inputs.to(a), (1 / p).to(a)[:, None]
    values = a.new_full((len(inputs), len(A)), math.log(2) + sum(grid.weights))
    grad_a, grad_nu = torch.zeros_like(a), torch.zeros_like(nu)
    mass = torch.zeros_like(values) if grid.tolerance else None

    length = max(CELLS_AT_ONCE // len(A), 1)
    chunks = [slice(start, start + length) for start in range(0, len(inputs), length)]
    forward = [multiplier(inputs[chunk]) for chunk in chunks]
    backward = [multiplier(inputs[chunk].T) for chunk in chunks if upstream is not None]

    for w, c in zip(grid.frequencies, grid.weights, strict=True):
        angle = w * a
        cosine, sine = angle.cos().mul_(inverse), angle.sin_().mul_(inverse)
        real = cosine + (1 - inverse)
        norm = torch.addcmul(real * real, sine, sine)
        log_size, turn = norm.log().mul_(0.5), torch.atan2(sine, real)
        # The factor's log-derivative, over iw, is 1 - (1 - 1/p) / factor.
        scale = (inverse - 1) / norm
        ratio_real, ratio_imaginary = (scale * real).add_(1), scale.mul_(sine).neg_()

        for index, chunk in enumerate(chunks):
            size = forward[index](log_size).exp_()
            phase = forward[index](turn).add_(nu if nu.ndim == 1 else nu[chunk], alpha=w)
            wave_real = phase.cos().mul_(size)
            values[chunk].sub_(wave_real, alpha=c)
            if mass is not None:
                mass[chunk].add_(size, alpha=c * (1 + w * grid.reach))
            if upstream is None:
                continue
            wave_imaginary = phase.sin_().mul_(size)
            if isinstance(upstream, Tensor):
                wave_real *= upstream[chunk]
                wave_imaginary *= upstream[chunk]
            grad_a.addcmul_(backward[index](wave_imaginary), ratio_real, value=c * w)
            grad_a.addcmul_(backward[index](wave_real), ratio_imaginary, value=c * w)
            if nu.ndim == 1:
                grad_nu.add_(wave_imaginary.sum(0), alpha=c * w)
            else:
                grad_nu[chunk].add_(wave_imaginary, alpha=c * w)

    if mass is not None and grid.tolerance:
        accurate = mass * torch.finfo(mass.dtype).eps <= grid.tolerance * values.abs().clamp(min=1)
        if not (accurate.all() and values.to(A).isfinite().all()):
            raise InputError(TOO_STRONG)
    return values.to(A), grad_a.T.to(A), grad_nu.to(A)


class _Waves(torch.autograd.Function):
    """Keeps no `(N, M)` tensor a frequency: a total's gradient comes out of the forward sweep."""

    @staticmethod
    def forward(
        inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor, summed: bool, fused: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        values, grad_A, grad_nu = _sweep(inputs, A, nu, p, 1.0 if fused else None)
        return values.sum() if summed else values, grad_A, grad_nu

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.fused = inputs[-1]
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*(output[1:] if ctx.fused else inputs[:4]))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.fused:
            grad_A, grad_nu = (upstream * gradient for gradient in ctx.saved_tensors)
        else:
            inputs, A, nu, p = ctx.saved_tensors
            with torch.autocast(A.device.type, enabled=False):
                upstream = upstream.expand(len(inputs), len(A))
                grad_A, grad_nu = _sweep(inputs, A, nu, p, upstream)[1:]
        return None, grad_A, grad_nu, None, None, None
