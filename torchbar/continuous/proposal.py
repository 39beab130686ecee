"""Where a particle's next missed event may fall, and what it is worth if there is none.

docs/event-time-method.md derives the weights, which are logarithms here. Tensors are
`(sequences, K)` for K particles, after a first axis of the points at which rates are read.
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..loss.precision import without_autocast
from ..support.noise import uniform
from .batch import Intervals
from .likelihood import LEAST_RATE, quadrature
from .runner import Runner

POINTS = 12  # in what is left of an interval
WIDEST_RANGE = 1e5  # from the whole of that to its finest part, as far as float32 resolves it
LEAST_GUESS = 0.02  # of the mean guess at a record's density, since a guess of 0 may be wrong


class Ahead(NamedTuple):
    """The two ways on from each sequence's particles.

    Attributes:
        offers: Each particle's weight if it misses no more events in this interval.
        rows: With `gaps`, `nodes` and `weights`: K draws of a particle and its next missed event.
        promise: `(sequences, 1)`: a guess at the total weight that those will go on to offer.
    """

    offers: Tensor
    rows: Tensor
    gaps: Tensor
    nodes: Tensor
    weights: Tensor
    promise: Tensor


def resample(weights: Tensor, luck: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """A column from each of `count` equal strata of a row's weight; and that weight's total."""
    totals = weights.cumsum(1)
    comb = (torch.arange(1, count + 1, device=luck.device) - luck).div_(count).mul_(totals[:, -1:])
    return torch.searchsorted(totals, comb).clamp_(max=weights.shape[1] - 1), totals[:, -1:]


class Proposal:
    """Half of its draws follow the model alone, which bounds the weights. Half look to the record.

    Intervals are numbered along the flattened batch, and one more after them is empty.
    """

    def __init__(
        self, runner: Runner, data: Intervals, p: Tensor, generator: torch.Generator | None
    ) -> None:
        self.runner, self.generator = runner, generator
        self.missed_and_all = torch.stack([1 - p, torch.ones_like(p)])
        self.lattice = torch.arange(POINTS).to(p)[:, None, None] - POINTS / 2
        shares = data.nodes[data.real].bincount(minlength=len(p)).to(p) / data.real.sum()
        closed, nodes = data.closed.to(p), data.next_nodes
        facts = 1 - closed, p[nodes] * closed, shares[nodes] * closed, data.grain().expand_as(nodes)
        self.facts = F.pad(torch.stack(facts, 2).flatten(0, 1), (0, 0, 0, 1))
        self.favour = F.pad((1 + self._lifts(data, shares)) / 2, (0, 0, 0, 1), value=1)

    def _lifts(self, data: Intervals, shares: Tensor) -> Tensor:
        """`[next, missed]`: how much likelier than usual the model makes one node after another."""
        nodes, usual = torch.arange(len(shares)).to(data.nodes), data.lengths[data.real].mean()
        state = self.runner.advance(None, torch.zeros_like(shares), nodes)
        offsets, widths = quadrature(usual.expand(len(nodes)), data.grain().median())
        masses = self.runner.intensity(state, offsets) * widths[..., None]
        totals = masses.sum(2, keepdim=True)
        chances = (masses * (totals - totals.cumsum(1)).exp()).sum(1) + LEAST_RATE**0.5
        chances /= chances.sum(1, keepdim=True)
        return (chances / (shares[:, None] * chances).sum(0)).T

    def __call__(
        self, state: Any, left: Tensor, weights: Tensor, interval: Tensor, closing: Tensor
    ) -> Ahead:
        """`left` is each particle's time until the interval ends, with a record of `closing`."""
        count, K = left.shape
        shifts, order, luck, node_luck = uniform(left, self.generator, 4, count, K)
        unclosed, p, share, grain = self.facts[interval].unbind(2)
        offsets, widths = self._lattice(left, grain, shifts)
        times = torch.cat([offsets, left[None]]).flatten(1).T.contiguous()
        rates = self.runner.intensity(state, times)
        missed, total, survival, unmissed, whole = self._integrate(rates, offsets, widths, left)
        record = rates[:, -1].view(count, K, -1).take_along_dim(closing[..., None], 2)[..., 0]
        offers = torch.addcmul(unclosed + LEAST_RATE, record, p).log_() + weights - whole

        # The record's density after a missed event is guessed from the present rates, at the time
        # that would then be left. The lattice is about symmetric, so that is its mirror image.
        scale = weights.amax(1, keepdim=True)
        mass = (weights - scale + survival).exp_().mul_(missed).mul_(widths)
        guess = torch.addcmul(unclosed, total - missed, share).mul_((survival - unmissed).exp_())
        guided = guess.flip(0).add_(guess.sum(0), alpha=LEAST_GUESS / POINTS).mul_(mass)
        blind, promise = (x.sum((0, 2))[:, None] for x in (mass, guided))
        proposal = guided.addcmul_(mass, promise / blind)
        ratios, proposal = (x.permute(1, 2, 0).flatten(1) for x in (mass.div_(proposal), proposal))
        # A Latin hypercube, or particles that are alike would all draw the same time.
        chosen, total = resample(proposal, (order.argsort(1) + luck[:, :1]) / K, K)
        rows = chosen // POINTS + torch.arange(0, count * K, K, device=left.device)[:, None]
        places = torch.add(chosen % POINTS, rows, alpha=POINTS + 1)

        chances = rates.flatten(0, 1).index_select(0, places.view(-1)) * self.missed_and_all[0]
        chances, favour = chances.view(count, K, -1), self.favour[closing.where(p > 0, -1)]
        tilted = (chances * favour).cumsum_(2)
        nodes = (tilted < (1 - node_luck[..., None]) * tilted[..., -1:]).sum(2)
        lifts = tilted[..., -1] / chances.sum(2)
        ratios, promise = ratios.gather(1, chosen) * lifts, promise * lifts.mean(1, keepdim=True)
        weights = (ratios * (total / K) / favour[:, 0].gather(1, nodes)).log_() + scale
        return Ahead(offers, rows, times.take(places), nodes, weights, promise.log() + scale)

    def _lattice(self, left: Tensor, grain: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
        """Offsets and their widths: a systematic sample that is densest at both ends.

        It is even in `log((offset + grain) / (left - offset + grain))`.
        """
        grain = grain.clamp(left / WIDEST_RANGE, left).clamp_(min=LEAST_RATE)
        step = (left / grain).log1p_().mul_(2 / POINTS)
        shares = (self.lattice + shifts).mul_(step).sigmoid_()
        shifted = shares * torch.add(left, grain, alpha=2)
        offsets = (shifted - grain).clamp_(min=0).minimum(left)
        return offsets, torch.addcmul(shifted, shifted, shares, value=-1).mul_(step)

    def _integrate(
        self, rates: Tensor, offsets: Tensor, widths: Tensor, left: Tensor
    ) -> tuple[Tensor, ...]:
        """It is exact for constant rates.

        Returns:
            At each offset, the rates of missed and of all events; then the log chances of no event
            so far, and of no missed one. Last, the integral of the rate over all that is left.
        """
        with without_autocast(rates.device):
            both = (self.missed_and_all @ rates.flatten(0, 1).T).view(2, *left.shape, -1)
        both = both.permute(0, 3, 1, 2)[:, :-1].contiguous()
        cells = widths * (left / widths.sum(0).clamp_(min=LEAST_RATE))
        integrals = (both * cells).cumsum_(1)
        unmissed, survival = (both * (cells.cumsum_(0) - offsets)).sub_(integrals)
        return *both, survival, unmissed, integrals[1, -1]
