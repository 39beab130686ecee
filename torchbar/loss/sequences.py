"""The arguments of a loss that runs a model step by step: checked, and laid out as a batch."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..checks import InputError
from ..support.values import has_values
from .base import MissingLoss
from .cells import as_mask, as_tensor, check_fractions, survey
from .steps import Step, Stepper


class Sequences(NamedTuple):
    recorded: Tensor  # (batch, T, M), bool
    p: Tensor  # likewise, and 0 where nothing was watched
    real: Tensor  # (batch, T, 1), False at the padding
    scored: Tensor  # likewise
    covariates: Tensor | None
    fed: torch.dtype  # that of the model's inputs
    shape: torch.Size  # as it was given

    def stepper(self, step: Step, copies: int = 1) -> Stepper:
        return Stepper(step, self.covariates, copies, self.fed)

    def reduced(self, loss: MissingLoss, cells: Tensor) -> Tensor:
        if loss.reduction == "none":
            return cells.reshape(self.shape)
        return loss.average(cells.sum(), (self.scored & (self.p > 0)).sum(), self.shape[-1])


def as_sequences(
    loss: MissingLoss,
    step: Step,
    z: Tensor,
    mask: Tensor | None,
    p: Any,
    scored: Tensor | None,
    covariates: Tensor | None,
) -> Sequences:
    z = as_tensor(z)
    if z.ndim < 2 or not z.shape[-1] or not z.shape[-2]:
        raise InputError(f"z must have shape (batch, T, M); got {tuple(z.shape)}.")
    like = next(step.parameters(), z) if isinstance(step, nn.Module) else z
    fed = like.dtype if like.is_floating_point() else torch.get_default_dtype()
    z = z.detach().to(torch.promote_types(fed, torch.float32)).to(like.device)
    real, scored = _steps(mask, "mask", z), _steps(scored, "scored", z)
    z, p, scored = z.where(real, 0), loss.fractions(z, p).where(real, 0), scored & real
    if survey(z).counts and has_values(z):
        raise InputError(
            "z holds counts above 1, but this loss models whether a cell is occupied. Pass "
            "z.clamp(max=1), with p the fraction of occupied cells that is recorded."
        )
    check_fractions(p)
    if covariates is not None:
        covariates = as_tensor(covariates).to(fed).to(z.device)
        if covariates.shape[:-1] != z.shape[:-1]:
            raise InputError(
                f"covariates must have shape {tuple(z.shape[:-1])} + (C,), one row a step; "
                f"got {tuple(covariates.shape)}."
            )
        covariates = covariates.reshape(-1, *covariates.shape[-2:])

    shape = z.shape
    p = p.where(~z.isnan(), 0).to(z)
    z, p, real, scored = (x.reshape(-1, *x.shape[-2:]) for x in (z, p, real, scored))
    return Sequences((z > 0) & (p > 0), p, real, scored, covariates, fed, shape)


def _steps(mask: Tensor | None, name: str, z: Tensor) -> Tensor:
    """A mask of steps, as `(*, T, 1)`."""
    if mask is None:
        return torch.ones_like(z[..., :1], dtype=torch.bool)
    mask = as_mask(mask, name, z.device)
    if mask.shape != z.shape[:-1]:
        raise InputError(
            f"{name} must have shape {tuple(z.shape[:-1])}, one a step; got {tuple(mask.shape)}."
        )
    return mask[..., None]
