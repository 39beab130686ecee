"""Random networks in event time, to try the method where the truth is known."""

import torch
from torch import Tensor

from ..checks import InputError, check_count
from .kernel import KernelProcess

LARGEST_BRANCHING = 0.8  # the spectral radius of A; at 1 the events would never die out


def random_kernels(
    nodes: int, edges: int, reach: float, nu: float, generator: torch.Generator
) -> KernelProcess:
    """Each edge adds 0.25 to 0.5 events, in a bump around a delay of its own."""
    if check_count(edges, "edges", least=0) > check_count(nodes, "nodes") ** 2:
        raise InputError(f"{nodes} nodes have {nodes**2} pairs, so there cannot be {edges} edges.")
    linked = torch.randperm(nodes**2, generator=generator).view(nodes, nodes) < edges
    weights, peaks = torch.rand(2, nodes, nodes, generator=generator)
    weights, peaks = linked * (1 + weights) / 4, reach * (0.05 + 0.5 * peaks)
    weights /= (torch.linalg.eigvals(weights).abs().max() / LARGEST_BRANCHING).clamp(min=1)

    def kernel(delays: Tensor) -> Tensor:
        bumps = (-8 * (delays[:, None, None] / peaks).log() ** 2).exp()
        return weights * bumps / torch.trapezoid(bumps, delays, dim=0)

    return KernelProcess(nodes, reach, kernel, nu)
