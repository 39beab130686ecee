"""What the losses share: the fraction recorded, masks, and the reductions."""

from collections.abc import Callable
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..checks import InputError, check_choice, warn
from ..process import lagged
from ..support.tensors import Recorded, broadcasts, check_fraction, constant
from ..support.values import has_values, is_mapped, unwrapped
from .cells import as_mask
from .precision import widest_float


class MissingLoss(nn.Module):
    p: Tensor
    options_in_repr: tuple[str, ...] = ("reduction",)

    def __init__(self, p: Recorded, reduction: str = "batchmean") -> None:
        super().__init__()
        check_choice(reduction, "reduction", ("batchmean", "mean", "sum", "none"))
        self.register_buffer("p", check_fraction(p))
        self.reduction = reduction

    def extra_repr(self) -> str:
        options = ", ".join(f"{name}={getattr(self, name)!r}" for name in self.options_in_repr)
        return f"p={self.p.tolist()}, {options}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A rounded p would bias the loss, so casting the module moves p and nothing more.
        exact = self.p
        if widest_float(fn(exact.new_empty(0, dtype=torch.float32)).device) != torch.float64:
            return self
        super()._apply(fn, recurse)
        if self.p.dtype != exact.dtype:
            self.p = exact.to(self.p.device)
        return self

    def fractions(self, z: Tensor, given: Any) -> Tensor:
        """`p` on the device of `z`: the module's as `(M,)`, or the given one shaped like `z`."""
        dtype = widest_float(z.device)
        if given is None:
            if self.p.ndim and len(self.p) != z.shape[-1]:
                raise InputError(f"p has {len(self.p)} values, but z has {z.shape[-1]} nodes.")
            return self.p.to(dtype).to(z.device).expand(z.shape[-1])
        p = torch.as_tensor(constant(given), dtype=dtype, device=z.device)
        if not broadcasts(p.shape, z.shape):
            raise InputError(
                f"p must be shaped like z, {tuple(z.shape)}, or broadcast to it, such as "
                f"({z.shape[-2]}, 1) for one value a step; got {tuple(p.shape)}."
            )
        return p.expand(z.shape)

    def average(self, total: Tensor, cells: Tensor | int, num_nodes: int) -> Tensor:
        """Reduce the total of so many cells."""
        if self.reduction == "sum":
            return total
        cells = cells.clamp(min=1).to(total) if isinstance(cells, Tensor) else max(cells, 1)
        return total / (cells if self.reduction == "mean" else cells / num_nodes)


def flatten_nu(nu: Tensor, shape: tuple[int, ...]) -> Tensor:
    if nu.shape in ((), shape[-1:]):
        return nu.expand(shape[-1])
    if not broadcasts(nu.shape, shape):
        raise InputError(
            f"nu must have shape ({shape[-1]},), or {shape} with one value for each step after "
            f"the first L; got {tuple(nu.shape)}."
        )
    return nu.expand(shape).flatten(0, -2)


def counted_steps(mask: Tensor, shape: torch.Size, lags: int, device: torch.device) -> Tensor:
    mask = as_mask(mask, "mask", device)
    if mask.shape == shape:
        return mask[..., lags:] & lagged(mask[..., None], lags).all(-1)
    if mask.shape == (*shape[:-1], shape[-1] - lags):
        _check_history(mask, lags)
        return mask
    raise InputError(f"mask must have shape {tuple(shape)}, one a step; got {tuple(mask.shape)}.")


def _check_history(mask: Tensor, lags: int) -> None:
    """If `mask` is `batch.scored[:, lags:]`, the columns that were cut off lie just before it."""
    if mask.ndim != 2 or not has_values(mask) or is_mapped(mask):
        return
    (mask,) = unwrapped(mask)
    if mask.storage_offset() == lags and mask.stride() == (mask.shape[1] + lags, 1):
        cut = mask.as_strided((len(mask), lags), mask.stride(), 0)
        if (cut[:, -1] & ~cut[:, 0]).any():  # a trial's first window has no history
            warn(
                f"Some scored steps have fewer than the {lags} steps before them that A needs, so "
                f"they are left out. Give EventWindows history={lags}."
            )


def used_steps(steps: Tensor, lags: int) -> Tensor:
    """`(*, T, 1)`: the steps that count, and their inputs. Padding may hold anything."""
    shifted = [F.pad(steps, (lags - lag, lag)) for lag in range(lags + 1)]
    return torch.stack(shifted).any(0)[..., None]
