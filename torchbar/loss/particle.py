"""The likelihood of the recorded events under any autoregressive model, by a particle filter."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks import check_draws, warn
from ..support import noise
from ..support.tensors import Recorded
from ..support.values import has_values, unwrapped
from .base import MissingLoss
from .sequences import Sequences, as_sequences
from .steps import Step, Stepper

LARGEST_VARIANCE = 0.1  # relative, of the estimate of a typical step's likelihood
COLLAPSED = (
    "The particles collapsed: at a typical step a few of them carry all the weight, so the loss is "
    "too high and corrects only part of the bias. Use more particles, or "
    "MeanFieldLoss (model.loss mean_field)."
)


class Filtered(NamedTuple):
    history: list[tuple[Tensor, Tensor]]  # at each step, the particles' events and their parents
    picks: Tensor  # (T, batch): a particle at random from those of each step
    losses: Tensor  # (batch, T, M) if asked for by cell, else (batch, T, 1)
    variances: Tensor  # (batch, T): one over the effective number of particles, less its least

    def path(self, ends: Tensor, length: int) -> Tensor:
        """`(batch, length, M)`: complete events, drawn given the record up to each one's end."""
        drawn, chosen = [], self.picks[0]
        for t in reversed(range(length)):
            x, parents = self.history[t]
            chosen = self.picks[t].where(ends <= t, chosen)
            drawn.append(x.index_select(0, chosen))
            chosen = parents.index_select(0, chosen)
        return torch.stack(drawn[::-1], 1)


class ParticleMissingLoss(MissingLoss):
    """The negative log-likelihood of thinned events, for a model of the complete ones.

    A particle filter fills in the unrecorded events. The value is its estimate of the likelihood.
    The gradient is that of cross-entropy on a path that it drew, which tends to the likelihood's
    own as the particles grow in number. At `p = 1` both are those of cross-entropy.

    Arguments:
        p: The fraction of occupied cells recorded: a number, or one a node.
        particles: How many for each sequence. They run without gradients.
        reduction: `"batchmean"` sums over nodes and averages over steps. `"none"`, `"mean"` and
            `"sum"` are as in torch.

    Example:
        >>> layer = torch.nn.Linear(3, 3)
        >>> z = torch.rand(8, 20, 3) < 0.2
        >>> ParticleMissingLoss(p=0.6)(lambda x, state: (layer(x), None), z).backward()
    """

    options_in_repr = "particles", "reduction"

    def __init__(self, p: Recorded, particles: int = 16, reduction: str = "batchmean") -> None:
        super().__init__(p, reduction)
        self.particles = check_draws(particles, "particles", least=2)

    def forward(
        self,
        step: Step,
        z: Tensor,
        mask: Tensor | None = None,
        *,
        p: Any = None,
        scored: Tensor | None = None,
        covariates: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Evaluate the loss, in at least float32.

        Arguments:
            step: `step(x, state)` returns `(logits, state)`. `x` is `(N, M)`: the complete events
                of the step before, or zeros at the start. `state` is None at the start, and then
                any tensor or nested tuple of tensors with `N` first.
            z: The recorded events, with shape `(*, T, M)`: 0, 1, or NaN if not watched.
            mask: False at padded steps, with shape `(*, T)`. The model sees them as quiet.
            p: Replaces the module's own, for each cell: shaped like `z`, or broadcastable to it.
                0 means not watched. It gets no gradient.
            scored: False at steps that only warm up the model and the filter, with shape `(*, T)`.
            covariates: With shape `(*, T, C)`. `step` then gets row `t` as a third argument.
            generator: For the filter's random numbers.

        Returns:
            A scalar, or with `reduction="none"` a `(*, T, M)` tensor: each cell's loss given the
            earlier steps and nodes. Only a sequence's total has the likelihood's gradient.
        """
        data = as_sequences(self, step, z, mask, p, scored, covariates)
        with torch.no_grad():
            filtered = self._filter(data.stepper(step, self.particles), data, generator)
        torch.clear_autocast_cache()  # its copies of the weights have no gradient
        self._check_spread(filtered.variances, (data.scored & (data.p > 0)).any(-1))

        loss, times = filtered.losses.where(data.scored, 0), torch.arange(data.p.shape[1])
        if torch.is_grad_enabled():
            find = torch.compiler.disable(_prefixes) if torch.compiler.is_compiling() else _prefixes
            # Padding tells nothing, so the last path may as well be drawn from beyond it.
            for ends, signs, length in find((data.scored | ~data.real)[..., 0]):
                drawn = filtered.path(ends, length)
                entropy = _cross_entropy(data.stepper(step), drawn, loss.dtype)
                entropy = F.pad(entropy, (0, 0, 0, len(times) - length)) * signs[:, None, None]
                inside = data.real & (times.to(ends) <= ends[:, None])[..., None]
                entropy = entropy.where(inside, 0).sum_to_size(loss.shape)
                loss = loss + (entropy - entropy.detach())
        return data.reduced(self, loss)

    def _filter(
        self, model: Stepper, data: Sequences, generator: torch.Generator | None
    ) -> Filtered:
        """Weigh each particle by the next record, resample, and only then fill in its zeros."""
        z, p, real = data.recorded, data.p, data.real
        (batch, steps, nodes), count = z.shape, self.particles

        uniform = partial(noise.uniform, p, generator)

        # The log chance of the record if the cell held an event, less log p, and if it held none.
        if_event = (-p).log1p().masked_fill(z, 0).unsqueeze(1).unbind(2)
        if_none = torch.zeros_like(p).masked_fill(z, -math.inf).unsqueeze(1).unbind(2)
        # Both draws are stratified over the particles, which spreads few of them much better.
        strata = uniform(steps, count, nodes).argsort(1).to(p) / count
        shifts = uniform(steps, batch, 1, nodes)
        floors = (~real).to(p).unsqueeze(1).unbind(2)  # no draw fills a padded step
        combs = (torch.arange(count, device=z.device) + uniform(steps, batch, 1)) / count

        x, history = z.new_zeros(batch * count, nodes), []
        losses, shares = [], []
        for t in range(steps):
            y = model.advance(x, t).to(p).view(batch, count, nodes)
            event = y + if_event[t]
            either = torch.logaddexp(event, if_none[t])
            cells = either - F.softplus(y, threshold=40)  # the default's shortcut shows in float64
            running = cells.cumsum(-1) if self.reduction == "none" else cells.sum(-1, keepdim=True)
            losses.append(running)
            weights = running[..., -1].softmax(1)
            shares.append(weights)

            parents = resample(weights, combs[t])
            chances = event.sub_(either).exp_().sub_(floors[t]).view(-1, nodes)
            x = (strata[t] + shifts[t]).frac_().view(-1, nodes) < chances.index_select(0, parents)
            model.keep(parents)
            history.append((x, parents))

        picks = (uniform(steps, batch) * count).long().clamp(max=count - 1)
        picks = picks + count * torch.arange(batch, device=z.device)
        evidence = torch.stack(losses, 1).logsumexp(2) - math.log(count)
        evidence = evidence.diff(prepend=torch.zeros_like(evidence[..., :1]))
        evidence = evidence + p.where(z, 1).log().sum_to_size(evidence.shape)
        variances = torch.stack(shares, 1).square().sum(2) - 1 / count
        return Filtered(history, picks, -evidence, variances)

    def _check_spread(self, variances: Tensor, counted: Tensor) -> None:
        if has_values(variances):
            (excess,) = unwrapped((variances - LARGEST_VARIANCE) * counted)
            if excess.sum() > 0:
                warn(COLLAPSED)


def resample(weights: Tensor, comb: Tensor) -> Tensor:
    """Systematic resampling of `(batch, particles)`: each one's parent, as a flat index."""
    batch, count = weights.shape
    parents = torch.searchsorted(weights.cumsum(1), comb).clamp(max=count - 1)
    return (parents + count * torch.arange(batch, device=weights.device)[:, None]).flatten()


def _prefixes(scored: Tensor) -> list[tuple[Tensor, Tensor, int]]:
    """For each term: every sequence's last step in it and sign, and the greatest length.

    `log P(z[a:b] | z[:a]) = log P(z[:b]) - log P(z[:a])`. By Fisher's identity, each term has the
    gradient of cross-entropy on a path drawn given its own records.
    """
    steps = scored.shape[1]
    signs = scored.int() - F.pad(scored[:, 1:], (0, 1)).int()
    places = signs.abs() * torch.arange(1, steps + 1, device=scored.device)
    lengths, ends = places.sort(descending=True)
    longest = [steps]
    if has_values(scored):  # a loss with nothing scored still needs one term, for its gradient
        most = unwrapped(lengths)[0].reshape(-1, steps).amax(0)
        longest = [int(n) for n in most[most > 0]] or [1]  # torch 2.6 has no tolist under grad
    signs = signs.gather(1, ends)
    return [(lengths[:, k] - 1, signs[:, k], length) for k, length in enumerate(longest)]


def _cross_entropy(model: Stepper, x: Tensor, dtype: torch.dtype) -> Tensor:
    inputs = [torch.zeros_like(x[:, 0]), *x.unbind(1)[:-1]]
    logits = torch.stack([model.advance(each, t) for t, each in enumerate(inputs)], 1).to(dtype)
    return F.binary_cross_entropy_with_logits(logits, x.to(dtype), reduction="none")
