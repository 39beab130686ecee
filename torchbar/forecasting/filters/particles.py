"""A fully adapted particle filter: it resamples by the predictive likelihood, then proposes."""

from functools import partial

import torch
from torch import Tensor

from ...checks import check_size
from .record import Record


class ParticleFilter:
    method = "particle"

    def __init__(self, record: Record, count: int, generator: torch.Generator) -> None:
        check_size(particles=count, inputs=record.A.shape[1], arrays=4)
        self.record, self.generator = record, generator
        self.histories = record.A.new_zeros(count, record.A.shape[1])

    def run(self) -> list[Tensor]:
        record, count = self.record, len(self.histories)
        predicted, filtered, log_likelihood = outputs = record.blank_results()
        if_event, if_none = record.likelihoods()
        uniform = partial(torch.rand, generator=self.generator)
        grid = torch.arange(count).to(record.A) / count

        for t, fresh in enumerate(record.fresh.tolist()):
            if fresh:
                self.histories.zero_()
            logits = torch.addmm(record.base[t], self.histories, record.A.T)
            chances = logits.clamp_(-200, 30).sigmoid_()
            predicted[t] = chances.mean(0)
            evidence = torch.addcmul(if_none[t], chances, if_event[t] - if_none[t])
            chances.mul_(if_event[t]).div_(evidence)
            log_weights = evidence.log_().sum(1)
            weights = log_weights.softmax(0)
            filtered[t], log_likelihood[t] = weights @ chances, log_weights.logsumexp(0)

            positions = grid + uniform(()) / count  # systematic resampling
            parents = torch.searchsorted(weights.cumsum(0), positions).clamp_(max=count - 1)
            events = (uniform(chances.shape) < chances.index_select(0, parents)).to(chances)
            older = self.histories[:, : -record.num_nodes].index_select(0, parents)
            self.histories = torch.cat([events, older], dim=1)

        log_likelihood -= torch.tensor(count).to(log_likelihood).log()
        filtered.clamp_(max=1).masked_fill_(record.z, 1)
        return outputs
