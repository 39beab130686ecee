"""What the ready models share: they take their scales from the first batch, and can sample."""

from typing import Any

import torch
from torch import Tensor, nn

from ..checks import InputError, check_count
from ..support.noise import evaluating, uniform
from ..support.tensors import check_fraction
from .batch import Intervals, SequenceBatch, intervals_of
from .runner import Runner, draw
from .sequences import EventSequences
from .states import rows_of

CELLS, DECADES = 128, 8  # of the grid on which the next event is drawn, even in log time
MOST_EVENTS = 10**6  # in one sampled sequence


class ReadyProcess(nn.Module):
    """A model that has never been run adapts to the first batch that a loss shows it.

    That sets its first rates and its range of time, so the data may be in any unit. Its buffers
    keep them, and nothing changes them once the model has been used.
    """

    used = False  # no buffer, which `torch.func` could not set nor an average of weights hold

    def __init__(self, num_nodes: int) -> None:
        super().__init__()
        self.num_nodes = check_count(num_nodes, "num_nodes")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.used = bool(state["_buffers"].pop("used", self.used))  # in pickles from 0.7

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination[f"{prefix}used"] = torch.tensor(bool(self.used))
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:  # type: ignore[override]
        self.used = bool(state.pop(f"{prefix}used", True))
        super()._load_from_state_dict(state, prefix, *rest)

    def start_from(self, data: Intervals, counts: Tensor) -> None:
        """`counts` estimates each node's true events in these intervals."""
        raise NotImplementedError

    @torch.no_grad()
    def adapt_to(self, batch: SequenceBatch, p: Tensor) -> None:
        known = batch.nodes.max() < self.num_nodes  # the loss will name any other node
        if self.used or not known:
            return
        data = intervals_of(batch)
        if data.lengths.any():
            counts = data.next_nodes[data.closed].bincount(minlength=self.num_nodes) + 0.5
            self.start_from(data, counts / check_fraction(p, self.num_nodes))
            self.used = True

    def sample(
        self, duration: float, sequences: int = 1, generator: torch.Generator | None = None
    ) -> EventSequences:
        """Complete sequences. Each opens at time 0 with an event of a node chosen at random."""
        return sample(self, duration, sequences, generator)


def sample(
    model: Any, duration: float, count: int, generator: torch.Generator | None
) -> EventSequences:
    """By inverting the integrated rate, which is read at a random time in each cell of a grid."""
    if not 0 < duration < torch.inf:
        raise InputError(f"duration must be a time above 0; got {duration}.")
    runner, count = Runner(model), check_count(count, "sequences")
    like, size = runner.like, runner.count_nodes()
    edges = torch.cat([like.new_zeros(1), torch.logspace(-DECADES, 0, CELLS).to(like) * duration])
    widths, rows, times = edges.diff(), torch.arange(count), torch.zeros(count, dtype=torch.float64)
    nodes = (uniform(like, generator, count) * size).long().clamp(max=size - 1)
    state, gaps, drawn = None, like.new_zeros(count), list[tuple[Tensor, ...]]()
    with evaluating(model):
        while len(rows):
            if len(drawn) == MOST_EVENTS:
                raise InputError(
                    f"A sequence passed {MOST_EVENTS:,} events by the time {float(times.min()):g}. "
                    "If the rates do not explode, draw more sequences of a shorter duration."
                )
            drawn.append((rows, times, nodes.cpu()))
            state = runner.advance(state, gaps, nodes)
            offsets = edges[:-1] + widths * uniform(like, generator, len(rows), CELLS)
            rates, luck = (
                runner.intensity(state, offsets),
                uniform(like, generator, 2, len(rows), 1),
            )
            totals, needed = rates.sum(2), -(-luck[0]).log1p()
            excess = (totals * widths).cumsum(1) - needed
            cell = (excess[:, :-1] <= 0).sum(1, keepdim=True)
            gaps = (edges[1:][cell] - (excess / totals).gather(1, cell))[:, 0].clamp(min=0)
            nodes = draw(rates[torch.arange(len(rows)), cell[:, 0]], luck[1])[:, 0]
            on = ((times := times + gaps.cpu()) < duration).nonzero()[:, 0]
            rows, times, state, gaps, nodes = rows_of((rows, times, state, gaps, nodes), on)
    owners, moments, codes = (torch.cat(x).numpy() for x in zip(*drawn, strict=True))
    return EventSequences.of(owners, moments, codes, [*map(str, range(size))], duration)
