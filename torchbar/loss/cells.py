"""What each recorded cell says of the true one: a count, a gap, or a p of its own."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checks import InputError, warn
from ..process import lagged
from ..support.values import has_values, is_mapped, unwrapped

LARGEST_POWER = 8  # of 1/p - 1, beyond which a count's estimate is damped
SATURATED_ABOVE = 0.8  # of the cells
MANY_CELLS = 0.1  # of the occupied ones, that cannot be corrected exactly
FEWEST_JUDGED = 100


class Contents(NamedTuple):
    counts: bool
    gaps: bool


def as_tensor(x: Any) -> Tensor:
    """Arrays stay on the CPU until their type is chosen, since a device may lack float64."""
    return x if isinstance(x, Tensor) else torch.as_tensor(x, device="cpu")


def survey(z: Tensor) -> Contents:
    """Whether a floating raster holds counts above 1, and NaN. Anything else is refused."""
    if not has_values(z):  # looking for gaps would cost every graph one more matrix product
        return Contents(counts=True, gaps=False)
    (z,) = unwrapped(z)
    if not z.numel() or not any(torch.aminmax(torch.addcmul(z, z, z, value=-1))):
        return Contents(counts=False, gaps=False)
    gaps = z.isnan()
    _refuse(~(gaps | ((z >= 0) & (z.frac() == 0))), z, "z", "whole counts, or NaN if not watched")
    return Contents(bool((z > 1).any()), bool(gaps.any()))


def check_fractions(p: Tensor) -> None:
    if has_values(p):
        (p,) = unwrapped(p)
        _refuse(~((p >= 0) & (p <= 1)), p, "p", "the fractions recorded, from 0 (not watched) to 1")


def as_mask(mask: Any, name: str, device: torch.device) -> Tensor:
    mask = as_tensor(mask)
    if mask.dtype != torch.bool and has_values(mask):
        (values,) = unwrapped(mask)
        _refuse((values != 0) & (values != 1), values, name, "only 0 and 1")
    return mask.bool().to(device)


def _refuse(wrong: Tensor, x: Tensor, name: str, wanted: str) -> None:
    if wrong.any():
        index = wrong.nonzero()[0].tolist()
        raise InputError(f"{name} must hold {wanted}, but {name}{index} is {x[*index].item():g}.")


def occupancy(counts: Tensor, p: Tensor) -> Tensor:
    """The unbiased estimate of "the cell held an event": `1 - (1 - 1/p)^count`.

    Below `p = 1/2` the power grows with the count. It is kept while it is at most 8, halved at the
    next count and dropped after that, so the estimate is unbiased for true counts up to the first.
    """
    counts, odds, kept = counts.to(p), 1 / p - 1, _exact_up_to(p)
    share = ((kept + 2 - counts) / 2).clamp(0, 1)
    return 1 - share * (-odds) ** torch.minimum(counts, kept + 1)


def _exact_up_to(p: Tensor) -> Tensor:
    odds = 1 / p - 1
    return (math.log(LARGEST_POWER) / odds.log()).floor().clamp(min=1).where(odds > 1, math.inf)


def warn_about_counts(z: Tensor, p: Tensor) -> None:
    """Warn if "at least one" is a poor summary of these counts."""
    if not has_values(z) or is_mapped(z, p) or (occupied := int((z > 0).sum())) < FEWEST_JUDGED:
        return
    advice = "UnbiasedCountLoss keeps the counts, and is exact for any p."
    if ((z > _exact_up_to(p)) & (p > 0)).sum() > MANY_CELLS * occupied:
        warn(
            f"With p below 1/2, so many events a cell bias this loss, by as much as half. {advice}"
        )
    elif occupied > SATURATED_ABOVE * z.numel():
        warn(f"Nearly every cell holds an event, and this loss sees only that. {advice}")


def usable_cells(watched: Tensor, A: Tensor) -> Tensor:
    """Targets that were watched, with every input that their row weighs: `(*, T-L, M)`."""
    lags = A.shape[-1] // A.shape[-2]
    unknown = lagged(~watched, lags).to(A) @ (A != 0).to(A).mT
    return watched[..., lags:, :] & (unknown == 0)
