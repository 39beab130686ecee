"""The negative log-likelihood of the complete events, estimated from the recorded ones."""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks import Degree, check_choice, check_count, check_degree
from ..process import lagged
from ..support.tensors import Recorded, check_raster, count_lags
from ..support.values import has_values, is_mapped, unwrapped
from .base import MissingLoss, counted_steps, flatten_nu, used_steps
from .cells import as_tensor, check_fractions, occupancy, survey, usable_cells, warn_about_counts
from .exact import estimated_logits, exact_loss
from .precision import without_autocast
from .taylor import taylor_softplus
from .transforms import Function, Operation


class UnbiasedMissingLoss(MissingLoss):
    """A loss on thinned events whose mean is the cross-entropy of the complete events.

    For node `m` at step `t`, with `u` the `L` steps before it and `y = nu + a x`, it is
    `Ê[softplus(y)] - z[t, m] / p[m] * (nu + a (u / p))`. `Ê` averages over `x` as if each
    coordinate were Bernoulli with "probability" `u / p`. A cell with `k` recorded events has
    `1 - (1 - 1/p)^k` in place of `1 / p`.

    Arguments:
        p: The fraction of events recorded: a number, or one a node.
        q: `"exact"`, or the degree of the Taylor polynomial that stands in for softplus.
        reduction: `"batchmean"` sums over nodes and averages over steps. `"none"`, `"mean"` and
            `"sum"` are as in torch.
        missing: `"events"` if each event is lost alone, `"cells"` if those of a cell go together.
            It matters only where `z` holds counts above 1.

    Example:
        >>> z = torch.tensor([[1, 0], [0, 1], [1, 1]])
        >>> UnbiasedMissingLoss(p=0.8)(z, torch.zeros(2, 2), torch.zeros(2))
        tensor(1.3863)
    """

    missing = "events"  # for pickles from 0.1.0
    options_in_repr = "q", "reduction", "missing"

    def __init__(
        self,
        p: Recorded,
        q: Degree = "exact",
        reduction: str = "batchmean",
        *,
        missing: str = "events",
    ) -> None:
        super().__init__(p, reduction)
        check_choice(missing, "missing", ("events", "cells"))
        self.q, self.missing = check_degree(q), missing

    def forward(
        self, z: Tensor, A: Tensor, nu: Tensor, mask: Tensor | None = None, *, p: Any = None
    ) -> Tensor:
        """Evaluate the loss, in at least float32.

        A cell is left out if it was not watched, or if its row of `A` has a non-zero weight on an
        input that was not. Averages are over the cells that remain.

        Arguments:
            z: The recorded events, with shape `(*, T, M)`: whole counts, or NaN if not watched.
            A: The weights, with shape `(M, L*M)`, or `(*, M, L*M)` for one a sequence.
            nu: The baseline logits, with shape `(M,)` or `(*, T-L, M)`.
            mask: False at padded steps, with shape `(*, T)`: a step counts if it and its inputs
                are all real. With shape `(*, T-L)` it picks the steps that count directly.
            p: Replaces the module's own, for each cell: shaped like `z`, or broadcastable to it.
                0 means not watched. It gets no gradient.

        Returns:
            A scalar, or with `reduction="none"` a `(*, T-L, M)` tensor that is zero where left out.
        """
        # The exact method picks its route from the values, which a graph cannot trace.
        eager = self.q == "exact" and torch.compiler.is_compiling()
        return (torch.compiler.disable(self._loss) if eager else self._loss)(z, A, nu, mask, p)

    def _loss(self, z: Tensor, A: Tensor, nu: Tensor, mask: Tensor | None, p: Any) -> Tensor:
        z = as_tensor(z)
        lags, num_nodes = count_lags(A, z.shape[:-2]), A.shape[-2]
        check_raster(z, "z", num_nodes, lags)
        shape = (*z.shape[:-2], z.shape[-2] - lags, num_nodes)
        dtype = torch.promote_types(A.dtype, torch.float32)
        A, nu = A.to(dtype), flatten_nu(torch.as_tensor(nu, dtype=dtype, device=A.device), shape)
        steps = None if mask is None else counted_steps(mask, z.shape[:-1], lags, A.device)
        z, p, watched = self._read(z, p, steps, A)

        inputs, targets = lagged(z, lags).flatten(0, -2), z[..., lags:, :].flatten(0, -2)
        counted = None if steps is None else steps.reshape(-1, 1)
        if watched is not None:
            usable = usable_cells(watched, A.detach()).flatten(0, -2)
            counted = usable if counted is None else usable & counted
        rows = None
        if counted is not None and A.ndim == 2 and has_values(counted) and not is_mapped(counted):
            rows = counted.any(1)
            inputs, targets, counted = inputs[rows], targets[rows], counted[rows]
            nu = nu if nu.ndim == 1 else nu[rows]
            counted = None if counted.all() else counted
        if counted is not None and nu.ndim > 1:
            nu = nu.where(counted, 0)

        if p is None:  # the routes take a cell's estimate as one event, recorded with its inverse
            p = 1 / inputs.where(inputs != 0, 1)
            inputs, observed = (inputs != 0).to(A), targets.to(A)
        else:
            p, observed = p.repeat(lags), targets / p.to(A)
        evaluate = partial(self._evaluate, self.reduction != "none" and counted is None)
        branches = self.q == "exact" or self.q > 5  # on the values, which vmap cannot follow
        if branches and is_mapped(inputs, observed, A, nu, p):
            evaluate = Operation(evaluate, branching=5)  # type: ignore[assignment]
        with without_autocast(A.device):
            if A.ndim == 2:
                (loss,) = evaluate(inputs, observed, A, nu, p)
            else:
                A = A.expand(*shape[:-2], -1, -1).flatten(0, -3)
                loss = _by_sequence(evaluate, branches, A, inputs, observed, nu, p)

        loss = loss if counted is None else loss.where(counted, 0)
        if self.reduction != "none":
            cells = targets.numel() if counted is None else counted.expand_as(targets).sum()
            return self.average(loss.sum(), cells, num_nodes)
        if rows is not None:
            loss = loss.new_zeros(len(rows), num_nodes).index_put((rows,), loss)
        return loss.reshape(shape)

    def _read(
        self, z: Tensor, given: Any, steps: Tensor | None, like: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """0/1 events with their `p`, or else each cell's estimate with None; and any gaps' mask."""
        binary, z = z.dtype == torch.bool, z.to(like.dtype).to(like.device)
        p = self.fractions(z, given)
        if steps is not None:
            used = used_steps(steps, z.shape[-2] - steps.shape[-1])
            z, p = z.where(used, 0), p if given is None else p.where(used, 1)
        counts, gaps = (False, False) if binary else survey(z)
        if counts and self.missing == "cells":
            z, counts = z.clamp(max=1), False
        if given is not None:
            check_fractions(p)
            gaps = gaps or not has_values(p) or not unwrapped(p)[0].all()
        elif not counts and not gaps:
            return z, p, None

        if counts:
            warn_about_counts(z, p)
        watched = ~z.isnan() & (p > 0) if gaps else None
        estimates = occupancy(z, p) if counts else z / p
        return estimates if watched is None else estimates.where(watched, 0), None, watched

    def _evaluate(
        self, summed: bool, inputs: Tensor, observed: Tensor, A: Tensor, nu: Tensor, p: Tensor
    ) -> tuple[Tensor]:
        empty = not len(inputs)
        if self.q == "exact" and not (empty or A.is_meta or (p.ndim == 1 and (p == 1).all())):
            return (exact_loss(inputs, observed, A, nu, p, summed),)

        mean = estimated_logits(inputs, A, nu, p)
        if self.q == "exact" or empty:
            reduction = "sum" if summed else "none"
            return (F.binary_cross_entropy_with_logits(mean, observed, reduction=reduction),)
        softplus, matched = taylor_softplus(inputs, A, nu, p, mean, self.q, summed), observed * mean
        return (softplus - (matched.sum() if summed else matched),)


def _by_sequence(evaluate: Function, loop: bool, A: Tensor, *by_step: Tensor) -> Tensor:
    """With one `A` for each sequence. The sequences lie end to end in the other arguments."""
    inputs, observed, nu, p = (
        x.unflatten(0, (len(A), -1)) if x.ndim > 1 else x.expand(len(A), -1) for x in by_step
    )
    if loop:
        loss = torch.stack([each for (each,) in map(evaluate, inputs, observed, A, nu, p)])
    else:  # torch 2.6 names a partial by its repr, which would read p inside a transform
        (loss,) = torch.vmap(lambda *each: evaluate(*each))(inputs, observed, A, nu, p)
    return loss.flatten(0, 1) if loss.ndim > 1 else loss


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
