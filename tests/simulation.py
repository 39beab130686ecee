import numpy as np
import torch

from torchbar import BARProcess, HawkesProcess, thin


def simulate(A, nu, steps, p, seed=0, **options):
    """Recorded events of a process with the given parameters."""
    generator = torch.Generator().manual_seed(seed)
    x = BARProcess.from_parameters(A, nu).sample(steps, generator, **options)
    return thin(x, p, generator)


def simulate_counts(A, nu, steps, p, delays=(1.0,), dispersion=0.0, seed=0, **options):
    """The true counts, and the recorded ones."""
    generator, weights = torch.Generator().manual_seed(seed), np.kron(delays, np.asarray(A, float))
    x = HawkesProcess.from_parameters(weights, nu, dispersion).sample(steps, generator, **options)
    return x, torch.binomial(x, torch.as_tensor(p).to(x).expand_as(x), generator=generator)


def chain(nodes, weight=1.5, lags=1):
    """Each node drives the next, at the last lag."""
    A = torch.zeros(nodes, lags * nodes, dtype=torch.float64)
    A[1:, -nodes:-1] = weight * torch.eye(nodes - 1)
    return A
