"""The forward-backward algorithm for the hidden Markov model whose state is the last L steps."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...checks import InputError
from .blocks import Step, run_in_blocks
from .record import Record

MAX_BITS = 26  # of a transition: L + 1 steps of M nodes
MAX_OPERATIONS = 4e9  # above this, method="auto" takes the marginal filter
MAX_STORED = 5e7  # state probabilities that the smoother keeps in memory, likewise


def _bits(count: int, like: Tensor) -> Tensor:
    """All the patterns of `count` bits, with the first as the most significant."""
    codes = torch.arange(2**count)[:, None]
    return (codes >> torch.arange(count - 1, -1, -1) & 1).to(like)


class ExactFilter:
    """The bits of a state's index are its cells, newest step first.

    Nodes are independent given the history, so the transition matrix is the product of one for
    each half of the nodes, and is never stored whole.
    """

    method = "exact"

    @staticmethod
    def suits(record: Record, smoothing: bool = False) -> bool:
        history = record.A.shape[1]
        if history > 12 or history + record.num_nodes > 24:
            return False
        work = len(record) * 2 ** (history + record.num_nodes) * (4 if record.varying else 1)
        return work <= MAX_OPERATIONS and (not smoothing or len(record) * 2**history <= MAX_STORED)

    def __init__(self, record: Record) -> None:
        M, history = record.A.shape
        if history + M > MAX_BITS or history > 20:
            raise InputError(
                f"The exact method would follow 2^{history} states, for {M} nodes and "
                f"{record.lags} lag(s). Use method='auto'."
            )
        self.record, self.states = record, _bits(history, record.A)
        self.drive = self.states @ record.A.T
        self.halves = [
            (nodes, _bits(len(range(M)[nodes]), record.A))
            for nodes in (slice(M // 2), slice(M // 2, M))
        ]
        self.shape = 2 ** (history - M), 2**M  # what is kept of a state, and what is dropped
        self.initial = F.one_hot(torch.tensor(0), len(self.states)).to(record.A)
        constant = len(record) and not record.varying
        self.fixed = self._transitions(record.base[:1]) if constant else None
        self.last = self.initial

    def _transitions(self, base: Tensor) -> list[Tensor]:
        """The chance of each node's event, then for each half, that of each of its patterns."""
        logits = self.drive + base[:, None]
        tables = [logits.sigmoid()]
        for nodes, bits in self.halves:
            log_none = F.logsigmoid(-logits[..., nodes]).sum(-1, keepdim=True)
            tables.append((logits[..., nodes] @ bits.T + log_none).exp().unflatten(1, self.shape))
        return tables

    def _emission(self, now: Record) -> Tensor:
        """The chance of the record under each pattern of the step."""
        if_event, if_none = now.likelihoods()
        first, second = (
            torch.where(bits == 1, if_event[:, None, nodes], if_none[:, None, nodes]).prod(-1)
            for nodes, bits in self.halves
        )
        return (first[:, :, None] * second[:, None]).flatten(1)

    def _forward(self, belief: Tensor, times: Tensor) -> tuple[Tensor, list[Tensor]]:
        now = self.record[times]
        belief = torch.where(now.fresh[:, None], self.initial, belief)
        chances, first, second = self.fixed or self._transitions(now.base)
        ahead = (belief.view(-1, *self.shape, 1) * first).mT @ second
        joint = (ahead.flatten(2) * self._emission(now)[:, None]).mT.flatten(1)
        total = joint.sum(1, keepdim=True)
        predicted = (belief[:, None] @ chances)[:, 0]
        return joint / total, [predicted, self._marginals(joint / total, now), total[:, 0].log()]

    def _marginals(self, belief: Tensor, now: Record) -> Tensor:
        marginals = belief @ self.states[:, : self.record.num_nodes]
        return marginals.clamp(max=1).masked_fill(now.z, 1)

    def _sweep(self, step: Step, first: Tensor, outputs: list[Tensor]) -> Tensor:
        size = len(self.states) * 2 ** (self.record.num_nodes // 2)
        return run_in_blocks(step, first, outputs, self.record.lags, size, tolerance=1e-13)

    def run(self) -> list[Tensor]:
        outputs = self.record.blank_results()
        self.last = self._sweep(self._forward, self.initial, outputs)
        return outputs

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Samples of the last L steps, from the filtering distribution after `run`."""
        return self.states[torch.multinomial(self.last, count, True, generator=generator)]

    def smooth(self) -> Tensor:
        record, steps = self.record, len(self.record)
        beliefs, smoothed = record.A.new_empty(steps, len(self.states)), record.blank_results()[0]

        def forward(belief: Tensor, times: Tensor) -> tuple[Tensor, list[Tensor]]:
            belief = self._forward(belief, times)[0]
            return belief, [belief]

        def backward(future: Tensor, countdown: Tensor) -> tuple[Tensor, list[Tensor]]:
            now, posterior = record[steps - 1 - countdown], beliefs[steps - 1 - countdown] * future
            _, first, second = self.fixed or self._transitions(now.base)
            weights = future.view(len(future), -1, self.shape[0]).mT * self._emission(now)[:, None]
            weights = weights.unflatten(2, (first.shape[-1], -1))
            earlier = (first @ weights * second).sum(-1).flatten(1)
            earlier = (earlier / earlier.amax(1, keepdim=True)).masked_fill(now.fresh[:, None], 1)
            return earlier, [self._marginals(posterior / posterior.sum(1, keepdim=True), now)]

        self._sweep(forward, self.initial, [beliefs])
        self._sweep(backward, torch.ones_like(self.initial), [smoothed])
        return smoothed.flip(0)
