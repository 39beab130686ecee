"""Random networks, for testing against a known truth."""

from collections.abc import Sequence

import torch

from .checks import InputError, check_count
from .process import BARProcess


def random_process(
    num_nodes: int,
    num_edges: int | None = None,
    weights: Sequence[float] = (-1.0, 1.0),
    nu: float = 0.0,
    lags: int = 1,
    generator: torch.Generator | None = None,
) -> BARProcess:
    """Weights drawn evenly from a range: `num_edges` anywhere or, if None, one into each node."""
    A = BARProcess(num_nodes, lags).A.detach()
    if num_edges is None:
        columns = torch.randint(A.shape[1], (num_nodes,), generator=generator)
        places = torch.arange(num_nodes) * A.shape[1] + columns
    elif check_count(num_edges, "edges", least=0) > A.numel():
        raise InputError(f"{num_nodes} nodes have room for {A.numel()} edges, not {num_edges}.")
    else:
        places = torch.randperm(A.numel(), generator=generator)[:num_edges]
    low, high = weights
    A.view(-1)[places] = low + (high - low) * torch.rand(len(places), generator=generator)
    return BARProcess.from_parameters(A, nu)
