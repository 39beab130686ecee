"""An adapter for models that take the whole history at once, as those of EasyTPP do."""

from typing import Any

import torch
from torch import Tensor, nn

from ..checks import InputError, check_count
from .batch import checked
from .runner import Runner
from .states import History

METHOD = "compute_intensities_at_sample_times"
SHORTEST = 2  # events in a call: NHP fails on one
INPUTS = "time_seqs", "time_delta_seqs", "type_seqs", "seq_non_pad_mask", "attention_mask"


class WholeHistory(nn.Module):
    """Gives such a model `advance` and `intensity`, and leaves it unchanged.

    The model needs EasyTPP's method `compute_intensities_at_sample_times(times, gaps, nodes,
    offsets, compute_last_step_only=...)`. From `(N, L)` events and `(N, L, S)` offsets after each,
    that returns `(N, L, S, M)` rates, or those of the last event alone. Times start from 0.

    Arguments:
        model: It must not look at later events.
        memory: Show it only so many of the latest events while missed ones are drawn. By default
            it sees them all, which is exact, but costs the square of a sequence's length.
    """

    def __init__(self, model: nn.Module, memory: int | None = None) -> None:
        super().__init__()
        if not hasattr(model, METHOD):
            raise InputError(f"WholeHistory needs a model with the method {METHOD}.")
        self.model: Any = model
        self.memory = memory if memory is None else check_count(memory, "memory")

    def advance(self, state: History | None, gaps: Tensor, nodes: Tensor) -> History:
        state = History.after(state, gaps, nodes)
        return History(state.gaps[:, : self.memory], state.codes[:, : self.memory], state.elapsed)

    def intensity(self, state: History, gaps: Tensor) -> Tensor:
        """The longest histories need only their last step. The others are padded at the end."""
        lengths, places = state.codes.count_nonzero(1), torch.arange(state.codes.shape[1] + 1)
        order = (lengths[:, None] - 1 - places.to(lengths)).clamp(min=0)
        times = (state.elapsed[:, None] - state.ages).clamp(min=0)
        events = [x.gather(1, order) for x in (times, state.gaps, state.codes - 1)]
        longest, parts = lengths == lengths.max().clamp(min=SHORTEST), []
        groups = longest.nonzero()[:, 0], (~longest).nonzero()[:, 0]
        for rows, only_last in zip(groups, (True, False), strict=True):
            if len(rows):
                width = max(int(lengths[rows].max()), SHORTEST)
                inputs = *(x[rows, :width] for x in events), gaps[rows, None].expand(-1, width, -1)
                rates = getattr(self.model, METHOD)(*inputs, compute_last_step_only=only_last)
                parts.append(rates[torch.arange(len(rows)), lengths[rows] - width - 1])
        return torch.cat(parts)[torch.cat(groups).argsort()]

    def intensities_along(self, gaps: Tensor, nodes: Tensor, offsets: Tensor) -> Tensor:
        """After every event in one call, which a loss prefers to one call for each."""
        length = gaps.shape[1]
        places = torch.arange(max(length, SHORTEST), device=gaps.device).clamp(max=length - 1)
        inputs = (x[:, places] for x in (gaps.cumsum(1), gaps, nodes, offsets))
        return getattr(self.model, METHOD)(*inputs, compute_last_step_only=False)[:, :length]

    def inputs(self, batch: Any) -> dict[str, Tensor]:
        """A batch as the keyword arguments of EasyTPP's `loglike_loss`."""
        runner = Runner(self)
        data, pad = runner.intervals(checked(batch)), runner.num_nodes
        if (data.real & ~data.scored).any():
            raise InputError(
                "The batch has windows with a history, which the model's own loss would score "
                "twice. Give the loader history=0, or use EventTimeLoss."
            )
        gaps, later = data.gaps.to(runner.fed), data.real.new_ones(data.real.shape[1:] * 2)
        times, gaps, nodes = (x.where(data.real, pad) for x in (gaps.cumsum(1), gaps, data.nodes))
        values = times, gaps, nodes, data.real, later.triu(1) | ~data.real[:, None]
        return dict(zip(INPUTS, values, strict=True))
