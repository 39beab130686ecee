import torch

from torchbar import BARProcess, thin


def simulate(A, nu, steps, p, seed=0, **options):
    """Recorded events of a process with the given parameters."""
    generator = torch.Generator().manual_seed(seed)
    x = BARProcess.from_parameters(A, nu).sample(steps, generator, **options)
    return thin(x, p, generator)


def chain(nodes, weight=1.5, lags=1):
    """Each node drives the next, at the last lag."""
    A = torch.zeros(nodes, lags * nodes, dtype=torch.float64)
    A[1:, -nodes:-1] = weight * torch.eye(nodes - 1)
    return A
