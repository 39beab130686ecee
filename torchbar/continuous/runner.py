"""Runs a user's model in event time, and checks all that it returns."""

from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import InputError
from ..support.noise import evaluating
from .batch import Intervals, SequenceBatch, intervals_of
from .states import check_rows, joined, rows_of


class Runner:
    """It feeds the model in its own dtype, and gives back rates in at least float32.

    Attributes:
        like: An empty tensor with the model's device, and the dtype of those rates.
    """

    def __init__(self, model: Any) -> None:
        if missing := [name for name in ("advance", "intensity") if not hasattr(model, name)]:
            raise InputError(
                f"{type(model).__name__} has no {' or '.join(missing)}. A model in event time "
                "needs advance(state, gaps, nodes) and intensity(state, gaps). For one that takes "
                "the whole history, as EasyTPP's do, pass WholeHistory(model)."
            )
        self.model, self.num_nodes = model, 0
        own = chain(model.parameters(), model.buffers()) if isinstance(model, nn.Module) else ()
        first = next((x for x in own if x.is_floating_point()), torch.zeros(0))
        self.fed = first.dtype
        self.like = first.new_zeros(0, dtype=torch.promote_types(self.fed, torch.float32))

    def intervals(self, batch: SequenceBatch) -> Intervals:
        """Of a checked batch, ready for the model, which must know its nodes."""
        if (top := int(batch.nodes.max())) >= self.count_nodes():
            raise InputError(
                f"Sequence {int((batch.nodes == top).nonzero()[0, 0])} of the batch has node "
                f"{top}, but the model has rates for the nodes 0 to {self.num_nodes - 1}."
            )
        return intervals_of(batch).like(self.like)

    def count_nodes(self) -> int:
        if not self.num_nodes:
            with evaluating(self.model):
                gaps = self.like.new_zeros(2)
                state = self.advance(None, gaps, gaps.long())
                self.num_nodes = self.intensity(state, self.like.new_zeros(2, 3)).shape[2]
        return self.num_nodes

    def advance(self, state: Any, gaps: Tensor, nodes: Tensor) -> Any:
        new = self.model.advance(state, gaps.to(self.fed), nodes)
        if state is None:
            check_rows(new, len(gaps))
        return new

    def intensity(self, state: Any, gaps: Tensor) -> Tensor:
        return self._checked(self.model.intensity(state, gaps.to(self.fed)), gaps)

    def states_along(self, data: Intervals) -> Any:
        """The state after each event, in row `l * batch + b`."""
        states = [None]
        for gaps, nodes in zip(data.gaps.unbind(1), data.nodes.unbind(1), strict=True):
            states.append(self.advance(states[-1], gaps, nodes))
        return joined(states[1:])

    def intensities_along(self, data: Intervals, offsets: Tensor) -> Tensor:
        """`(intervals, S, M)`, in the scored intervals, at `(batch, L, S)` offsets into them."""
        if along := getattr(self.model, "intensities_along", None):
            rates = along(data.gaps.to(self.fed), data.nodes, offsets.to(self.fed))
            return self._checked(rates[data.scored], offsets[data.scored])
        rows, places = data.scored.nonzero().T
        states = rows_of(self.states_along(data), places * len(offsets) + rows)
        return self.intensity(states, offsets[data.scored])

    def _checked(self, rates: Any, gaps: Tensor) -> Tensor:
        name, shape = f"{type(self.model).__name__}.intensity", tuple(getattr(rates, "shape", []))
        if len(shape) != 3 or shape != (*gaps.shape, self.num_nodes or shape[2]):
            raise InputError(
                f"{name} got gaps of shape (N, S) = {tuple(gaps.shape)}, so it must return "
                f"(N, S, M), a rate for each node; got {shape or type(rates).__name__}."
            )
        low, high = map(float, rates.detach().aminmax())
        if not 0 <= low <= high < torch.inf:
            row, place, node = (~((rates >= 0) & rates.isfinite())).nonzero()[0].tolist()
            raise InputError(
                f"{name} gave node {node} the rate {float(rates[row, place, node].detach()):g}, at "
                f"a gap of {float(gaps[row, place]):g}. Rates must be finite and not negative. End "
                "with a softplus or, if training has diverged, lower the learning rate."
            )
        return rates.to(self.like.dtype)


def draw(weights: Tensor, luck: Tensor) -> Tensor:
    """`(N, 1)`: a column of each row, in proportion to its weight, from uniform numbers."""
    totals = weights.cumsum(1)
    return (totals[:, :-1] <= luck * totals[:, -1:]).sum(1, keepdim=True)
