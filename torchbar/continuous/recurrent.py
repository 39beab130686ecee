"""A recurrent point process: a GRU over the events, and a free hazard curve for each node."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..checks import check_count
from .batch import Intervals
from .ready import ReadyProcess

DEFAULT_RANGE = 1e-3, 1e2  # of the knots, for a model that no loss has shown a batch
# Thinned events say little of a curve's fine shape, and less of how it differs between nodes. So a
# parameter moves the knots within about so many of its own, and the differences move more slowly.
SHARED_SMOOTHING, OWN_SMOOTHING, OWN_SPEED = 0.7, 2.0, 0.5


class RecurrentProcess(ReadyProcess):
    """A ready model for `EventTimeLoss`.

    A GRU reads each event's node and gap. From its state, every node gets a log rate at each of
    some knots, evenly spaced in the logarithm of the time since the last event. The log rate is
    linear between the knots, and constant beyond them.

    The first batch that a loss shows it sets the knots and the first rates, unless it has been run
    before. So the times may be in any unit.

    Arguments:
        num_nodes: How many kinds of event there are.
        hidden: The size of the GRU's state. Thinned data supports a smaller one than complete data.
        knots: How many.
    """

    log_range: Tensor
    first_rates: Tensor
    smoothers: Tensor

    def __init__(self, num_nodes: int, hidden: int = 16, knots: int = 16) -> None:
        super().__init__(num_nodes)
        self.knots, hidden = check_count(knots, "knots", least=2), check_count(hidden, "hidden")
        self.node_codes, self.gap_codes = nn.Embedding(num_nodes, hidden), nn.Linear(1, hidden)
        self.cell = nn.GRUCell(hidden, hidden)
        # A log rate has a term for its node, one for its knot, and one for both. Each is linear in
        # the state, and the last column is the intercept.
        self.by_node = nn.Parameter(torch.zeros(num_nodes, hidden + 1))
        self.by_knot = nn.Parameter((2 * torch.rand(knots, hidden + 1) - 1) / hidden**0.5)
        self.by_both = nn.Parameter(torch.zeros(knots, num_nodes * (hidden + 1)))
        apart = (torch.arange(knots) - torch.arange(knots)[:, None]).abs()
        shared, own = ((-apart / width).softmax(1) for width in (SHARED_SMOOTHING, OWN_SMOOTHING))
        self.register_buffer("smoothers", torch.stack([shared, OWN_SPEED * own]))
        self.register_buffer("log_range", torch.tensor(DEFAULT_RANGE).log())
        self.register_buffer("first_rates", torch.full((knots, num_nodes), -math.log(num_nodes)))

    def start_from(self, data: Intervals, counts: Tensor) -> None:
        """With the life-table estimate of the record's hazard, which the nodes share out."""
        lengths = data.lengths[data.lengths > 0].sort().values
        low, longest = lengths[len(lengths) // 100].log() - 1, lengths[-1:]
        knots = torch.linspace(low, longest[0].log(), self.knots, dtype=lengths.dtype)
        bounds = ((knots[1:] + knots[:-1]) / 2).exp()
        exposure = lengths[:, None].minimum(torch.cat([0 * longest, bounds, longest])).sum(0).diff()
        cells = torch.bucketize(data.lengths[data.closed], bounds)
        events = cells.bincount(minlength=self.knots) + 0.5
        self.log_range.copy_(knots[[0, -1]])
        self.first_rates.copy_(torch.outer(events / exposure, counts / events.sum()).log())

    def _place(self, gaps: Tensor) -> Tensor:
        """From 0 at the first knot to 1 at the last."""
        low, high = self.log_range
        return ((gaps.log() - low) / (high - low)).clamp(0, 1)

    def advance(self, state: Tensor | None, gaps: Tensor, nodes: Tensor) -> Tensor:
        self.used = True
        inputs = self.node_codes(nodes) + self.gap_codes(6 * self._place(gaps)[:, None] - 3)
        return self.cell(inputs, torch.zeros_like(inputs) if state is None else state)

    def intensity(self, state: Tensor, gaps: Tensor) -> Tensor:
        shared, own = self.smoothers
        weights = (own @ self.by_both).view(self.knots, self.num_nodes, -1) + self.by_node
        weights = (weights + (shared @ self.by_knot)[:, None]).flatten(0, 1)
        table = F.linear(state, weights[:, :-1], weights[:, -1] + self.first_rates.flatten())
        place = self._place(gaps) * (self.knots - 1)
        shares = (1 - (place[..., None] - torch.arange(self.knots).to(place)).abs()).clamp(min=0)
        return (shares @ table.view(len(state), self.knots, -1)).exp()
