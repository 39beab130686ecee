"""A particle filter that draws the missed events between records, and estimates the likelihood.

In each round, a sequence's particles offer to meet the next record with no more missed events.
Then they either all take one more missed event, or give way to the offers, which take the record.
Each sequence moves on at its own pace, so a round is one call of each of the model's methods.
"""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..support.noise import uniform
from .batch import Intervals
from .proposal import Proposal, resample
from .runner import Runner
from .states import joined, rows_of

ROULETTE_BELOW = 0.5  # particles' worth of weight: a search that promises less may be ended
NEGLIGIBLE = 1e-12  # the chance of a run of missed events that is too long to be followed
BUSY_SHARE = 0.8  # of a round's sequences: with fewer, those that have ended are dropped


class Particles(NamedTuple):
    """One row each, with those of a sequence together."""

    state: Any
    left: Tensor  # of the interval, after the last event
    last: Tensor  # that event's place in the `Tree`


class Search(NamedTuple):
    """How far each sequence has come, one row each. Weights are logarithms."""

    interval: Tensor
    missed: Tensor  # how many events its particles have added in that interval
    weights: Tensor  # of those particles
    found: Tensor  # the total weight of the interval's offers


class Filtered(NamedTuple):
    """One draw of the complete events, and what the filter saw of each interval, `(batch, L)`.

    Attributes:
        gaps: With `nodes` and `recorded`, `(batch, any)`. A node of -1 is padding.
        log_likelihood: Of the record, given the earlier intervals.
        heaviest: The largest share of that likelihood which one offer has.
    """

    gaps: Tensor
    nodes: Tensor
    recorded: Tensor
    log_likelihood: Tensor
    heaviest: Tensor


class Tree:
    """Every event of every particle, each with the place of the one before it."""

    def __init__(self) -> None:
        self.parts: list[tuple[Tensor, ...]] = []
        self.size = 0

    def add(self, before: Tensor, gaps: Tensor, nodes: Tensor, missed: Tensor) -> Tensor:
        """`missed` has one row for each sequence."""
        self.parts.append((before, gaps, nodes, missed))
        self.size += len(nodes)
        return torch.arange(self.size - len(nodes), self.size, device=nodes.device)

    def paths(self, last: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """On the CPU: the gaps, nodes and flags up to each of these events, padded at the end."""
        before, gaps, nodes, missed = (torch.cat(x).cpu() for x in zip(*self.parts, strict=True))
        recorded, places = ~missed.repeat_interleave(len(nodes) // len(missed)), [last.cpu()]
        while (earlier := before[places[-1]].where(places[-1] >= 0, -1)).max() >= 0:
            places.append(earlier)
        backwards = torch.stack(places, 1)
        order = (backwards >= 0).sum(1, keepdim=True) - 1 - torch.arange(len(places))
        path, real = backwards.gather(1, order.clamp(min=0)), order >= 0
        return gaps[path] * real, nodes[path].where(real, -1), recorded[path] & real


class Filter:
    """Sequences that have ended wait in an empty interval, numbered after all the others."""

    def __init__(
        self,
        runner: Runner,
        data: Intervals,
        p: Tensor,
        particles: int,
        generator: torch.Generator | None,
    ) -> None:
        self.runner, self.data, self.K, self.generator = runner, data, particles, generator
        self.propose, self.tree = Proposal(runner, data, p, generator), Tree()
        self.longest_run = math.ceil(math.log(NEGLIGIBLE) / math.log1p(-float(p.min())))
        self.even, self.nothing = torch.tensor([-math.log(particles), -math.inf], dtype=p.dtype).to(
            p.device
        )
        self.idle, self.rounds = data.closed.numel(), list[tuple[Tensor, ...]]()
        by_interval = data.lengths, data.next_nodes, data.closed
        self.lengths, self.closing, closed = (F.pad(x.flatten(), (0, 1)) for x in by_interval)
        self.following = torch.arange(1, self.idle + 2).to(self.closing).where(closed, self.idle)

    def run(self) -> Filtered:
        (size, length), K = self.data.nodes.shape, self.K
        first = torch.arange(size).to(self.closing)[:, None] * length
        search = Search(first, 0 * first, self.even.expand(size, K), self.nothing.expand(size, 1))
        nodes, left = (x[:, 0].repeat_interleave(K) for x in (self.data.nodes, self.data.lengths))
        last = self.tree.add(torch.full_like(nodes, -1), 0 * left, nodes, first < 0)
        active = offers = Particles(self.runner.advance(None, 0 * left, nodes), left, last)
        while len(search.interval):
            search, active, offers = self._round(search, active, offers)
            if (going := search.interval[:, 0] != self.idle).sum() <= BUSY_SHARE * len(going):
                search, rows = rows_of(search, going.nonzero()[:, 0]), going.repeat_interleave(K)
                active, offers = rows_of((active, offers), rows.nonzero()[:, 0])
        return self._summary(*map(torch.cat, zip(*self.rounds, strict=True)))

    def _round(
        self, search: Search, active: Particles, offers: Particles
    ) -> tuple[Search, Particles, Particles]:
        """`offers` are K of equal weight, which stand for all that the interval has had."""
        K, size, interval = self.K, len(active.left), search.interval
        closing, luck = self.closing[interval], uniform(self.even, self.generator, 2, size // K, 1)
        ahead = self.propose(
            active.state, active.left.view(-1, K), search.weights, interval, closing
        )

        weights = torch.cat([(search.found + self.even).expand(-1, K), ahead.offers], 1)
        scale = weights.amax(1, keepdim=True)
        kept, total = resample((weights - scale).exp_(), luck[0], K)
        found, firsts = total.log() + scale, torch.arange(0, size, K, device=kept.device)
        pool, kept = (
            joined([offers, active]),
            (kept + firsts[:, None]).add_(kept >= K, alpha=size - K),
        )

        # Russian roulette ends the search, and makes up for that where it does not.
        survival = (ahead.promise - found).add_(math.log(K / ROULETTE_BELOW)).clamp_(max=0)
        on = (luck[1].log() < survival) & (search.missed < self.longest_run)
        offers = rows_of(pool, kept.view(-1))
        state, left, last = rows_of(pool, (ahead.rows + size).where(on, kept).view(-1))
        self.rounds.append((interval[:, 0], on[:, 0], found[:, 0], ahead.offers, offers.last))

        interval, left = interval.where(on, self.following[interval]), left.view(-1, K)
        gaps, nodes = ahead.gaps.where(on, left).view(-1), ahead.nodes.where(on, closing).view(-1)
        left = (left - ahead.gaps).where(on, self.lengths[interval]).view(-1)
        state, last = self.runner.advance(state, gaps, nodes), self.tree.add(last, gaps, nodes, on)
        weights = (ahead.weights - survival).where(on, self.even)
        search = Search(interval, (search.missed + 1) * on, weights, found.where(on, self.nothing))
        return search, Particles(state, left, last), offers

    def _summary(
        self, interval: Tensor, on: Tensor, found: Tensor, offered: Tensor, last: Tensor
    ) -> Filtered:
        """From the rounds. Any offer that is kept at a sequence's end is a fair draw."""
        size, length = self.data.nodes.shape
        totals = torch.zeros_like(self.lengths).index_put_((interval[~on],), found[~on])
        shares = (offered.amax(1) - totals[interval]).exp()
        heaviest = torch.zeros_like(totals).scatter_reduce_(0, interval, shares, "amax")
        final = ~on & (interval != self.idle) & (self.following[interval] == self.idle)
        ends = last.view(-1, self.K)[final][interval[final].argsort()]
        which = (uniform(totals, self.generator, size, 1) * self.K).long().clamp(max=self.K - 1)
        by_interval = (x[:-1].view(size, length) for x in (totals, heaviest))
        return Filtered(*self.tree.paths(ends.gather(1, which)[:, 0]), *by_interval)
