"""The exact estimate of softplus for steps with many events, as a sum over frequencies.

The estimate of `exp(iwy)` is `exp(iw nu) prod(1 + z (exp(iwa) - 1) / p)`, so its logarithm is a
matrix product. Shapes are those of `exact`.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..checks import InputError
from .softplus import TOO_STRONG, fourier_rule, subset_weights

SPARSE_BELOW = 0.1
CELLS_AT_ONCE = 2**19


@dataclass(frozen=True)
class Grid:
    frequencies: list[float]
    weights: list[float]
    reach: float
    dtype: torch.dtype
    tolerance: float | None
    """The rounding error allowed, or None if the terms are known to be too small to cancel."""


def curved_part(inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor, summed: bool) -> Tensor:
    """The estimate of `softplus(y) - y/2`."""
    fused = summed and torch.is_grad_enabled() and (A.requires_grad or nu.requires_grad)
    return _Waves.apply(inputs, A, nu, p, summed, fused)[0]


class Bits:
    """A 0/1 matrix to multiply by, which skips its zeros if they are many."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.sizes = matrix, matrix.sum(1)
        self.sparse = bool(self.sizes.sum() <= SPARSE_BELOW * matrix.numel())
        if self.sparse:
            rows, columns = matrix.nonzero().T.contiguous()
            by_column, order = columns.sort(stable=True)
            starts = [torch.arange(size, device=matrix.device) for size in matrix.shape]
            self.by_row = columns, torch.searchsorted(rows, starts[0])
            self.by_column = rows[order], torch.searchsorted(by_column, starts[1])

    def times(self, table: Tensor, transposed: bool = False) -> Tensor:
        if self.sparse:
            indices, offsets = self.by_column if transposed else self.by_row
            return F.embedding_bag(indices, table, offsets, mode="sum")
        if self.matrix.dtype != table.dtype:
            self.matrix = self.matrix.to(table)
        return (self.matrix.T if transposed else self.matrix) @ table


class Chunk(NamedTuple):
    steps: slice
    inputs: Bits
    nu: Tensor


def plan_grid(chunks: list[Chunk], A: Tensor, p: Tensor) -> Grid:
    """Fit the grid to the largest logit and the largest noise that any step can have."""
    a, p = A.T.contiguous(), p.to(A)[:, None]

    def largest(table: Tensor, sign: int) -> float:
        return max(c.inputs.times(table).add_(c.nu, alpha=sign).max().item() for c in chunks)

    # Thinning stretches a weight in exp(y); below p = 1/2 it can also act against its sign.
    stretched = a.abs() + torch.log(1 / p + (1 - 1 / p) * torch.exp(-a.abs()))
    against = torch.minimum(stretched, (1 / p - 1).clamp(min=1).log())
    reach = max(largest(torch.where(sign * a > 0, stretched, against), sign) for sign in (1, -1))
    spread = largest(a**2 * (1 - p) / p**2, 0)
    actives = min(max(c.inputs.sizes.max().item() for c in chunks), (A != 0).sum(1).max().item())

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
    length = max(CELLS_AT_ONCE // len(A), 1)
    spans = (slice(start, start + length) for start in range(0, len(inputs), length))
    chunks = [Chunk(span, Bits(inputs[span]), nu if nu.ndim == 1 else nu[span]) for span in spans]
    grid = plan_grid(chunks, A, p)

    a = A.T.to(grid.dtype).contiguous()
    kept, dropped = (weights.to(a) for weights in subset_weights(p[:, None]))
    values = a.new_full((len(inputs), len(A)), math.log(2) + sum(grid.weights))
    grad_a, grad_nu = torch.zeros_like(a), torch.zeros_like(nu, dtype=a.dtype)
    mass = torch.zeros_like(values) if grid.tolerance else None
    scratch = torch.empty_like(values[:length])

    for w, c in zip(grid.frequencies, grid.weights, strict=True):
        angle = w * a
        cosine, sine = angle.cos().mul_(kept), angle.sin_().mul_(kept)
        real = cosine + dropped
        norm = torch.addcmul(real * real, sine, sine)
        log2_size, turn = norm.log2().mul_(0.5), torch.atan2(sine, real)  # exp2 is faster than exp
        # The factor's log-derivative, over iw, is 1 - (1 - 1/p) / factor.
        scale = -dropped / norm
        ratio_real, ratio_imaginary = (scale * real).add_(1), scale.mul_(sine).neg_()

        for steps, bits, chunk_nu in chunks:
            size, phase = bits.times(log2_size).exp2_(), bits.times(turn).add_(chunk_nu, alpha=w)
            wave_real = torch.cos(phase, out=scratch[: len(phase)]).mul_(size)
            values[steps].sub_(wave_real, alpha=c)
            if mass is not None:
                mass[steps].add_(size, alpha=c * (1 + w * grid.reach))
            if upstream is None:
                continue
            wave_imaginary = phase.sin_().mul_(size)
            if isinstance(upstream, Tensor):
                wave_real *= upstream[steps]
                wave_imaginary *= upstream[steps]
            grad_a.addcmul_(bits.times(wave_imaginary, transposed=True), ratio_real, value=c * w)
            grad_a.addcmul_(bits.times(wave_real, transposed=True), ratio_imaginary, value=c * w)
            if nu.ndim == 1:
                grad_nu.add_(wave_imaginary.sum(0), alpha=c * w)
            else:
                grad_nu[steps].add_(wave_imaginary, alpha=c * w)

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
