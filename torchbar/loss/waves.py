"""The exact estimate of softplus for steps with many events, as a sum over frequencies.

The estimate of `exp(iwy)` is `exp(iw nu) prod(1 + z (exp(iwa) - 1) / p)`, so its logarithm is a
matrix product. Shapes are those of `exact`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks import InputError
from .precision import widest_float
from .softplus import TOO_STRONG, fourier_rule, subset_weights
from .transforms import Operation

SPARSE_BELOW = 0.1
CELLS_AT_ONCE = 2**19
ENTRIES_A_BLOCK = 2**22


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
    waves = _Waves(summed, fused)
    return Operation(waves.plain, 4, waves.value, waves.gradient)(inputs, A, nu, p)[0]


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
    fade = torch.exp(-a.abs())
    stretched = a.abs() + (1 / p + (1 - 1 / p) * fade).abs().clamp(min=1).log()
    against = torch.minimum(stretched, (1 / p - 1).clamp(min=1).log())
    against = against.where(p > 0, torch.log1p((fade - 1) / p))
    reach = max(largest(torch.where(sign * a > 0, stretched, against), sign) for sign in (1, -1))
    spread = largest(a**2 * (1 - p).clamp(min=0) / p**2, 0)
    actives = min(max(c.inputs.sizes.max().item() for c in chunks), (A != 0).sum(1).max().item())

    single = A.dtype != torch.float64
    # Estimates u and 1 - u are equally noisy, and those between 0 and 1 only damp a wave.
    least_p = p.where(p > 0, p / (p - 1)).min().clamp(max=1).item()
    w, c, peak = fourier_rule(reach, spread, actives, least_p, 3e-6 if single else 1e-14)
    if single and peak < 1 and reach < 16:
        return Grid(w.tolist(), c.tolist(), reach, A.dtype, None)
    if widest_float(A.device) == torch.float32:
        return Grid(w.tolist(), c.tolist(), reach, A.dtype, 1e-3)
    if single:
        w, c, peak = fourier_rule(reach, spread, actives, least_p, 1e-10)
    tolerance = None if peak < 1 else 1e-6 if single else 1e-9
    return Grid(w.tolist(), c.tolist(), reach, torch.float64, tolerance)


def _chunks(inputs: Tensor, nu: Tensor) -> list[Chunk]:
    length = max(CELLS_AT_ONCE // nu.shape[-1], 1)
    spans = (slice(start, start + length) for start in range(0, len(inputs), length))
    return [Chunk(span, Bits(inputs[span]), nu if nu.ndim == 1 else nu[span]) for span in spans]


def _sweep(
    inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor, upstream: Tensor | float | None
) -> tuple[Tensor, Tensor, Tensor]:
    """`softplus(y) - y/2` in each cell and, given its upstream gradient, those of `A` and `nu`."""
    chunks = _chunks(inputs, nu)
    grid = plan_grid(chunks, A, p)

    a = A.T.to(grid.dtype).contiguous()
    kept, dropped = (weights.to(a) for weights in subset_weights(p[:, None]))
    values = a.new_full((len(inputs), len(A)), math.log(2) + sum(grid.weights))
    grad_a, grad_nu = torch.zeros_like(a), torch.zeros_like(nu, dtype=a.dtype)
    mass = torch.zeros_like(values) if grid.tolerance else None
    scratch = torch.empty_like(values[chunks[0].steps])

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


def _differentiable_sweep(inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor) -> Tensor:
    """The same values in operations that autograd can follow, for the higher derivatives."""
    grid = plan_grid(_chunks(inputs, nu.detach()), A.detach(), p)
    inputs, a, nu = inputs.to(grid.dtype), A.T.to(grid.dtype), nu.to(grid.dtype)
    kept, dropped = (weights.to(a) for weights in subset_weights(p[:, None]))
    values = a.new_full((len(inputs), len(A)), math.log(2) + sum(grid.weights))
    for w, c in zip(grid.frequencies, grid.weights, strict=True):
        real, imaginary = kept * (w * a).cos() + dropped, kept * (w * a).sin()
        size = (inputs @ ((real**2 + imaginary**2).log() / 2)).exp()
        values = values - c * size * (inputs @ torch.atan2(imaginary, real) + w * nu).cos()
    return values.to(A)


class Block(NamedTuple):
    """Some steps, with a column of its own for each source and each `p` that it has there."""

    steps: slice
    inputs: Tensor
    sources: Tensor
    p: Tensor


def _blocks(inputs: Tensor, p: Tensor, num_rows: int, start: int = 0) -> Iterator[Block]:
    steps, sources = inputs.nonzero().T
    levels, level = p[steps, sources].unique(return_inverse=True)
    keys, columns = (level * inputs.shape[1] + sources).unique(return_inverse=True)
    if len(inputs) > 1 and len(keys) * max(len(inputs), num_rows) > ENTRIES_A_BLOCK:
        half = len(inputs) // 2
        yield from _blocks(inputs[:half], p[:half], num_rows, start)
        yield from _blocks(inputs[half:], p[half:], num_rows, start + half)
        return
    if not len(keys):  # one idle column
        keys, levels = keys.new_zeros(1), levels.new_ones(1)
    bits = inputs.new_zeros(len(inputs), len(keys)).index_put((steps, columns), inputs.new_ones(()))
    span = slice(start, start + len(inputs))
    yield Block(span, bits, keys % inputs.shape[1], levels[keys // inputs.shape[1]])


def _sweep_blocks(
    inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor, upstream: Tensor | float | None
) -> tuple[Tensor, Tensor, Tensor]:
    """`_sweep` for either shape of `p`."""
    if p.ndim == 1:
        return _sweep(inputs, A, nu, p, upstream)
    each_nu, parts, grad_A = nu.expand(len(inputs), -1), [], torch.zeros_like(A)
    for steps, bits, sources, chances in _blocks(inputs, p, len(A)):
        given = upstream[steps] if isinstance(upstream, Tensor) else upstream
        values, of_A, of_nu = _sweep(bits, A[:, sources], each_nu[steps], chances, given)
        grad_A.index_add_(1, sources, of_A)
        parts.append((values, of_nu))
    values, grad_nu = map(torch.cat, zip(*parts, strict=True))
    return values, grad_A, grad_nu.sum_to_size(nu.shape)


@dataclass
class _Waves:
    """Keeps no `(N, M)` tensor a frequency: a total's gradient comes out of the forward sweep."""

    summed: bool
    fused: bool

    def plain(self, inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor) -> tuple[Tensor]:
        if p.ndim == 1:
            values = _differentiable_sweep(inputs, A, nu, p)
        else:
            nu = nu.expand(len(inputs), -1)
            parts = [
                _differentiable_sweep(bits, A[:, sources], nu[steps], chances)
                for steps, bits, sources, chances in _blocks(inputs, p, len(A))
            ]
            values = torch.cat(parts)
        return (values.sum() if self.summed else values,)

    def value(self, inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor) -> tuple[Tensor]:
        values, *self.gradients = _sweep_blocks(inputs, A, nu, p, 1.0 if self.fused else None)
        return (values.sum() if self.summed else values,)

    def gradient(
        self, inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor, upstream: Tensor
    ) -> tuple[Tensor | None, ...]:
        if self.fused:
            return None, *(upstream * gradient for gradient in self.gradients), None
        upstream = upstream.expand(len(inputs), len(A))
        return None, *_sweep_blocks(inputs, A, nu, p, upstream)[1:], None
