"""The likelihood of thinned sequences under any model, with the missed events drawn in."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..checks import InputError, check_choice, check_draws, warn
from ..support.noise import evaluating
from ..support.tensors import Recorded, check_fraction
from .batch import Intervals, SequenceBatch, checked, intervals_of
from .filter import Filter, Filtered
from .likelihood import LEAST_RATE, interval_terms
from .ready import ReadyProcess
from .runner import Runner

IMPOSSIBLE_BELOW = -25.0  # the log-likelihood of one record, with the mean gap as the unit of time
COLLAPSED_ABOVE = 0.5  # the share of the weight that the heaviest particle has, on average
UNEXPLAINED = (
    "The model cannot explain the record: it gives next to no chance to {}. Its rates are zero "
    "there, or far too high for the unit of time. That may pass as it trains; if not, do not trust "
    "the loss or the events drawn."
)
COLLAPSED = (
    "The filter cannot explain the record: at a typical event one particle carries most of the "
    "weight, so the loss is too high and too few missed events are drawn. Use more particles."
)


class SequenceLoss(nn.Module):
    """What the losses in event time share. `p` is no buffer, so no cast of a model rounds it."""

    def __init__(self, p: Recorded, reduction: str) -> None:
        super().__init__()
        check_choice(reduction, "reduction", ("mean", "sum"))
        self.p, self.reduction = check_fraction(p), reduction

    def extra_repr(self) -> str:
        return f"p={self.p.tolist()}, reduction={self.reduction!r}"

    def prepare(self, model: Any, batch: Any) -> tuple[Runner, SequenceBatch, Intervals, Tensor]:
        """The model, the checked batch, its intervals, and a p for each node."""
        runner, batch = Runner(model), checked(batch)
        if isinstance(model, ReadyProcess):
            model.adapt_to(batch, self.p)
        data = runner.intervals(batch)
        if self.p.ndim and len(self.p) != runner.num_nodes:
            raise InputError(f"p has {len(self.p)} values, but the model {runner.num_nodes} nodes.")
        p = self.p.expand(runner.num_nodes).to(runner.like.dtype).to(runner.like.device)
        return runner, batch, data, p


class EventTimeLoss(SequenceLoss):
    """The negative log-likelihood of thinned sequences, for any model of the complete ones.

    A particle filter draws the missed events, and the value is its estimate of the likelihood. The
    gradient is that of the ordinary likelihood on one draw, which by Fisher's identity tends to
    the record's own as the particles grow in number. At `p = 1` nothing is drawn.

    The model needs two methods. `advance(state, gaps, nodes)` takes an event for each of `N`
    sequences and returns the state after it; at a first event the state is None and the gaps are
    0. `intensity(state, gaps)` takes `(N, S)` times since the last event, and returns `(N, S, M)`
    rates. A state is a tensor or a nested tuple of them, with `N` first.

    Arguments:
        p: The fraction of events recorded: a number, or one a node.
        particles: How many for each sequence. They run with no gradients and no dropout.
        reduction: `"mean"` is for each recorded event that is scored. Or `"sum"`.

    Example:
        >>> from torchbar import RecurrentProcess, read_sequences
        >>> log = {"when": [0.1, 0.5, 0.6, 2.0], "who": ["a", "b", "a", "b"]}
        >>> (batch,) = read_sequences(log, time="when", node="who").loader()
        >>> EventTimeLoss(p=0.5)(RecurrentProcess(2), batch).backward()
    """

    def __init__(self, p: Recorded, particles: int = 8, reduction: str = "mean") -> None:
        super().__init__(p, reduction)
        self.particles = check_draws(particles, "particles")

    def forward(self, model: Any, batch: Any, generator: torch.Generator | None = None) -> Tensor:
        """A scalar, in at least float32. `generator` is for the filter's random numbers."""
        runner, batch, data, p = self.prepare(model, batch)
        if (p == 1).all():
            loss, rates = _complete_loss(runner, data)
            if (impossible := rates.log() < _least_log_density(data)).any():
                node = data.next_nodes[data.scored][impossible][0]
                warn(UNEXPLAINED.format(f"an event of node {int(node)}"))
        else:
            filtered = self._filter(runner, data, p, generator)
            loss = -filtered.log_likelihood[data.scored].sum()
            if torch.is_grad_enabled():
                filled = intervals_of(_as_batch(filtered, batch)).like(runner.like)
                complete = _complete_loss(runner, filled)[0]
                loss = loss + (complete - complete.detach())
        count = (data.scored & data.closed).sum().clamp(min=1)
        return loss / count if self.reduction == "mean" else loss

    def impute(self, model: Any, batch: Any, generator: torch.Generator | None) -> SequenceBatch:
        """See `impute_events`."""
        runner, batch, data, p = self.prepare(model, batch)
        if (p == 1).all():
            return batch._replace(recorded=batch.mask)
        return _as_batch(self._filter(runner, data, p, generator), batch)

    def _filter(
        self, runner: Runner, data: Intervals, p: Tensor, generator: torch.Generator | None
    ) -> Filtered:
        with evaluating(runner.model):
            filtered = Filter(runner, data, p, self.particles, generator).run()
        if (events := (filtered.log_likelihood < _least_log_density(data)) & data.closed).any():
            warn(UNEXPLAINED.format(f"a record of node {int(data.next_nodes[events][0])}"))
        elif (filtered.log_likelihood[~data.closed] < IMPOSSIBLE_BELOW).any():
            warn(UNEXPLAINED.format("the silence at the end of a sequence"))
        elif self.particles > 2 and filtered.heaviest[data.lengths > 0].mean() > COLLAPSED_ABOVE:
            warn(COLLAPSED)
        return filtered


def impute_events(
    model: Any,
    batch: Any,
    p: Recorded,
    particles: int = 8,
    generator: torch.Generator | None = None,
) -> SequenceBatch:
    """The batch with its missed events drawn in, given the record and the model as it stands.

    Its `recorded` is False at those. Take any loss of complete sequences on it, and draw afresh at
    every step. The other arguments are those of `EventTimeLoss`.
    """
    filled = EventTimeLoss(p, particles).impute(model, batch, generator)
    clock, device = (torch.as_tensor(x).device for x in (batch.times, batch.nodes))
    return filled._replace(times=filled.times.to(clock), end=filled.end.to(clock)).to(device)


def _least_log_density(data: Intervals) -> Tensor:
    """NaN, which nothing is below, if no time passes."""
    return IMPOSSIBLE_BELOW - data.lengths[data.lengths > 0].mean().log()


def _complete_loss(runner: Runner, data: Intervals) -> tuple[Tensor, Tensor]:
    """And the rates at the events."""
    integrals, rates = interval_terms(runner, data)
    return integrals.sum() - (rates + LEAST_RATE).log().sum(), rates


def _as_batch(filtered: Filtered, batch: SequenceBatch) -> SequenceBatch:
    """Records keep their own times, and a missed event's is counted from the record before it."""
    recorded, mask = filtered.recorded, filtered.nodes >= 0
    interval, passed = recorded.cumsum(1) - 1, filtered.gaps.double().cumsum(1)
    bounds = torch.column_stack([batch.times, batch.end])
    times = bounds.gather(1, interval) + (passed - (passed * recorded).cummax(1).values)
    times = times.minimum(bounds.gather(1, interval + 1)).where(mask, batch.end[:, None])
    scored = F.pad(intervals_of(batch).scored.gather(1, interval), (1, -1)) & mask
    return SequenceBatch(times, filtered.nodes.clamp(min=0), mask, batch.end, scored, recorded)
