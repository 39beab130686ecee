"""Keeps one probability a cell and passes messages along the edges, so it scales with their number.

It is exact while no two uncertain cells share a cause, and close when few do.
"""

import math

import torch
from torch import Tensor

from .blocks import run_in_blocks
from .record import Record

MESSAGES_AT_ONCE = 2**19
MOST_ROUNDS = 40
LARGEST_LOGIT = 100.0


class MarginalFilter:
    def __init__(self, record: Record) -> None:
        self.record = record
        self.targets, self.inputs = record.A.nonzero().T.contiguous()
        self.weights = record.A[self.targets, self.inputs]
        self.last = record.A.new_zeros(record.A.shape[1])

    def _predict(self, base: Tensor, parents: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The logit of each node's event, and along each edge, that with its parent on and off.

        `parents` is each edge's belief in its parent. The drive is taken as Gaussian, and each edge
        then corrects that for being a coin.
        """
        push = self.weights * parents
        noise = (self.weights - push) * push * (math.pi / 8)
        mean = _total(base, push, self.targets)
        spread = _total(torch.ones_like(base), noise, self.targets)
        gaussian = mean * spread.rsqrt()

        scale = (_pick(spread, self.targets) - noise).rsqrt()
        off = ((_pick(mean, self.targets) - push) * scale).clamp(-LARGEST_LOGIT, LARGEST_LOGIT)
        on = (off + self.weights * scale).clamp(-LARGEST_LOGIT, LARGEST_LOGIT)
        event = torch.lerp(off.sigmoid(), on.sigmoid(), parents)
        mixed = (event / torch.lerp((-off).sigmoid(), (-on).sigmoid(), parents)).log()
        settled = _pick(gaussian, self.targets).clamp(-LARGEST_LOGIT, LARGEST_LOGIT)
        logits = _total(gaussian, mixed - settled, self.targets)
        rest = _pick(logits, self.targets) - mixed
        return logits, on + rest, off + rest

    def _messages(
        self, on: Tensor, off: Tensor, if_event: Tensor, if_none: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Along each edge, the log-chance of its target's evidence with the parent on and off."""
        if_event, if_none = _pick(if_event, self.targets), _pick(if_none, self.targets)
        return _chance(on, if_event, if_none).log(), _chance(off, if_event, if_none).log()

    def _step(self, history: Tensor, times: Tensor) -> tuple[Tensor, list[Tensor]]:
        now = self.record[times]
        history, (if_event, if_none) = history * ~now.fresh[:, None], now.likelihoods()
        logits, on, off = self._predict(now.base, _pick(history, self.inputs))
        alone = _chance(logits, if_event, if_none).log()

        # This step's record also tells of the missed events before it, which its siblings share.
        on, off = self._messages(on, off, if_event, if_none)
        nothing, shared = torch.zeros_like(history), _pick(alone, self.targets)
        all_on, all_off = (_total(nothing, side - shared, self.inputs) for side in (on, off))
        together = torch.logaddexp(history.log() + all_on, (-history).log1p() + all_off)
        revised = history.logit() + all_on - all_off
        informed = self._predict(now.base, (_pick(revised, self.inputs) - on + off).sigmoid())[0]

        filtered = (informed + (if_event / if_none).log()).sigmoid()
        history = torch.cat([filtered, revised[:, : -self.record.num_nodes].sigmoid()], dim=1)
        return history, [logits.sigmoid(), filtered, alone.sum(1) + together.sum(1)]

    def run(self) -> list[Tensor]:
        outputs, size = self.record.blank_results(), 4 * (len(self.weights) + len(self.last))
        self.last = run_in_blocks(self._step, self.last, outputs, self.record.lags, size, 1e-6)
        return outputs

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Histories from the belief after the last step."""
        return torch.bernoulli(self.last.expand(count, -1), generator=generator)

    def smooth(self) -> Tensor:
        """Belief propagation, on stretches of time that overlap."""
        record, margin = self.record, 16 * self.record.lags
        length = max(MESSAGES_AT_ONCE // (len(self.weights) + len(self.last)), 8 * margin)
        smoothed = record.blank_results()[0]
        for start in range(0, len(record), length):
            first = max(start - margin, 0)
            beliefs = self._propagate(record[first : start + length + margin])
            smoothed[start : start + length] = beliefs[start - first :][:length]
        return smoothed

    def _propagate(self, record: Record) -> Tensor:
        steps, M = record.z.shape
        times = torch.arange(steps, device=record.A.device)[:, None]
        trial_start = (times * record.fresh[:, None]).cummax(0).values
        earlier = times - 1 - self.inputs // M
        # The cell that each edge starts from at each step. One past the last is a quiet one.
        cells = torch.where(earlier >= trial_start, earlier * M + self.inputs % M, steps * M)

        if_event, if_none = record.likelihoods()
        seen = (if_event / if_none).log()
        forward, backward, messages = (
            record.base,
            torch.zeros_like(seen),
            torch.zeros_like(cells).to(seen),
        )
        beliefs = (forward + seen).sigmoid()
        for number in range(MOST_ROUNDS):
            odds = torch.cat(
                [(forward + seen + backward).flatten(), seen.new_full((1,), -math.inf)]
            )
            forward, on, off = self._predict(record.base, (odds.take(cells) - messages).sigmoid())
            ahead = (seen + backward).sigmoid()
            on, off = self._messages(on, off, ahead, 1 - ahead)
            messages = messages.lerp(on - off, 1.0 if number < 3 else 0.7)  # damped, against cycles
            backward = torch.zeros_like(odds).index_add_(0, cells.flatten(), messages.flatten())
            backward = backward[:-1].view(steps, M)
            before, beliefs = beliefs, (forward + seen + backward).sigmoid()
            if (beliefs - before).abs().max() < 2e-3:
                break
        return beliefs


def _total(start: Tensor, terms: Tensor, columns: Tensor) -> Tensor:
    return start.scatter_add(1, columns.expand_as(terms), terms)


def _pick(values: Tensor, columns: Tensor) -> Tensor:
    return values.gather(1, columns.expand(len(values), -1))


def _chance(logits: Tensor, if_event: Tensor, if_none: Tensor) -> Tensor:
    logits = logits.clamp(-LARGEST_LOGIT, LARGEST_LOGIT)
    return torch.addcmul(logits.sigmoid() * if_event, (-logits).sigmoid(), if_none)
