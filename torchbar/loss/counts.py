"""The squared error of the complete counts, estimated from the recorded ones."""

from typing import Any

import torch
from torch import Tensor

from ..process import lagged
from ..support.tensors import check_raster, count_lags
from .base import MissingLoss, counted_steps, flatten_nu, used_steps
from .cells import as_tensor, check_fractions, survey, usable_cells
from .precision import without_autocast


class UnbiasedCountLoss(MissingLoss):
    """A loss on thinned counts whose mean is the squared error of the complete counts.

    For node `m` at step `t`, with `u` the `L` steps before it, it is
    `(z[t, m] / p - nu - a (u / p))² - v(z[t, m]) - a² v(u)`. Here `v(k) = k (1 - p) / p²` is
    unbiased for the variance that thinning gives `k / p`, so this is exact for any `p`.

    Arguments:
        p: The fraction of events recorded: a number, or one a node.
        reduction: `"batchmean"` sums over nodes and averages over steps. `"none"`, `"mean"` and
            `"sum"` are as in torch.

    Example:
        >>> z = torch.tensor([[2, 0], [0, 1]])
        >>> UnbiasedCountLoss(p=0.5)(z, torch.tensor([[0, 0], [0.5, 0]]), torch.zeros(2))
        tensor(-3.)
    """

    def forward(
        self, z: Tensor, A: Tensor, nu: Tensor, mask: Tensor | None = None, *, p: Any = None
    ) -> Tensor:
        """As `UnbiasedMissingLoss.forward`, but `nu` is the events a step from outside."""
        z = as_tensor(z)
        lags, num_nodes = count_lags(A, z.shape[:-2]), A.shape[-2]
        check_raster(z, "z", num_nodes, lags)
        shape = (*z.shape[:-2], z.shape[-2] - lags, num_nodes)
        A = A.to(torch.promote_types(A.dtype, torch.float32))
        nu = flatten_nu(torch.as_tensor(nu, dtype=A.dtype, device=A.device), shape)
        nu, z = nu if nu.ndim == 1 else nu.reshape(shape), z.to(A.dtype).to(A.device)
        fractions, counted = self.fractions(z, p), None
        if mask is not None:
            steps = counted_steps(mask, z.shape[:-1], lags, A.device)
            used, counted = used_steps(steps, lags), steps[..., None].expand(shape)
            z, fractions = z.where(used, 0), fractions.where(used, 1)
        check_fractions(fractions)
        if survey(z).gaps or p is not None:
            watched = ~z.isnan() & (fractions > 0)
            z, fractions = z.where(watched, 0), fractions.where(watched, 1)
            usable = usable_cells(watched, A.detach())
            counted = usable if counted is None else usable & counted
        nu = nu if counted is None else nu.where(counted, 0)

        estimates = z / fractions.to(A)
        noise = estimates * (1 / fractions - 1).to(A)
        with without_autocast(A.device):
            means = lagged(estimates, lags) @ A.mT + nu
            thinning = noise[..., lags:, :] + lagged(noise, lags) @ A.square().mT
        loss = (estimates[..., lags:, :] - means).square() - thinning
        loss = loss if counted is None else loss.where(counted, 0)
        if self.reduction == "none":
            return loss
        cells = loss.numel() if counted is None else counted.sum()
        return self.average(loss.sum(), cells, num_nodes)
