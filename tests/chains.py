"""A model in event time whose thinned likelihood is known exactly."""

import torch
from torch import nn

from torchbar import SequenceBatch


class Chain(nn.Module):
    """The rates depend on the last event's node alone: `rates[last, next]`."""

    def __init__(self, rates=((0.3, 1.6, 0.2), (0.4, 0.2, 2.0), (1.1, 0.3, 0.5))):
        super().__init__()
        self.log_rates = nn.Parameter(torch.tensor(rates, dtype=torch.float64).log())

    def advance(self, state, gaps, nodes):
        return nodes

    def intensity(self, state, gaps):
        return self.log_rates.exp()[state, None].expand(-1, gaps.shape[1], -1)

    def exact_loss(self, batch, p):
        """Between records the chain moves by missed events, and is killed by a recorded one."""
        rates, p = self.log_rates.exp(), torch.as_tensor(p, dtype=torch.float64)
        p = p.expand(len(rates))
        generator, total = rates * (1 - p) - rates.sum(1).diag(), 0
        for times, nodes, mask, end in zip(*batch[:4], strict=True):
            times, nodes = times[mask], nodes[mask]
            passed = torch.matrix_exp(generator * times.diff(append=end[None])[:, None, None])
            passed = passed[range(len(nodes)), nodes]
            records = (passed[:-1] * (rates * p).T[nodes[1:]]).sum(1)
            total = total - records.log().sum() - passed[-1].sum().log()
        return total


def batch_of(*sequences, copies=1):
    """From `(times, nodes, end)` for each."""
    sequences = sequences * copies
    times, nodes = (
        nn.utils.rnn.pad_sequence([torch.tensor(each[k], dtype=dtype) for each in sequences], True)
        for k, dtype in enumerate((torch.float64, torch.long))
    )
    mask = torch.arange(times.shape[1]) < torch.tensor([[len(each[0])] for each in sequences])
    end = torch.tensor([each[2] for each in sequences], dtype=torch.float64)
    return SequenceBatch(times, nodes, mask, end)
