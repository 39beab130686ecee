"""Two PyTorch models trained through `UnbiasedMissingLoss`: python examples/embedding.py

Each is trained twice on the same thinned events, once with that loss and once with binary
cross-entropy, and then judged by how near it comes to the true event rates of fresh data.
"""

import argparse

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import trange

from torchbar import BARProcess, UnbiasedMissingLoss, baseline_inputs, project_l1_ball, thin

P = 0.6


class RecurrentBaseline(nn.Module):
    """A GRU follows a slow hidden state and supplies nu, while A holds the direct edges."""

    def __init__(self, num_nodes: int, width: int = 8) -> None:
        super().__init__()
        self.gru = nn.GRU(num_nodes, width, batch_first=True)
        self.readout = nn.Linear(width, num_nodes)
        self.A = nn.Parameter(torch.zeros(num_nodes, num_nodes))

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        # The GRU must not see the steps that the loss corrects: baseline_inputs holds them back.
        states, _ = self.gru(baseline_inputs(z, lags=1))
        return project_l1_ball(self.A, 5.0), self.readout(states)


class LowRank(nn.Module):
    """A is the product of an embedding of each target and one of each source."""

    def __init__(self, num_nodes: int, rank: int = 2) -> None:
        super().__init__()
        self.targets = nn.Parameter(0.1 * torch.randn(num_nodes, rank))
        self.sources = nn.Parameter(0.1 * torch.randn(num_nodes, rank))
        self.nu = nn.Parameter(torch.full((num_nodes,), -1.0))

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.targets @ self.sources.T, self.nu


def drifting_events(count: int, nodes: int = 8, steps: int = 60) -> tuple[Tensor, Tensor]:
    """Trials of a ring whose nodes share a slow wave, and the true rate of each cell."""
    process = BARProcess.from_parameters(1.2 * torch.eye(nodes).roll(1, 0), -1.5)
    phases = 2 * torch.pi * torch.rand(count, 1, 1)
    waves = torch.sin(torch.arange(steps)[:, None] / 15 + phases).expand(-1, -1, nodes)
    x = process.sample(count * steps, offset=waves.flatten(0, 1)).view(count, steps, nodes)
    return x, torch.sigmoid(process(x) + waves[:, 1:]).detach()


def low_rank_events(count: int, nodes: int = 20, steps: int = 60) -> tuple[Tensor, Tensor]:
    targets, sources = torch.randn(2, nodes, 2)
    process = BARProcess.from_parameters(0.2 * targets @ sources.T, -1.5)
    x = process.sample(steps, batch_shape=(count,))
    return x, torch.sigmoid(process(x)).detach()


def train(model: nn.Module, z: Tensor, unbiased: bool, iterations: int) -> None:
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
    criterion = UnbiasedMissingLoss(P, reduction="mean")
    for _ in trange(iterations, desc=type(model).__name__, leave=False):
        batch = z[torch.randint(len(z), (32,))]
        A, nu = model(batch)
        if unbiased:
            loss = criterion(batch, A, nu)
        else:
            loss = F.binary_cross_entropy_with_logits(nu + batch[:, :-1] @ A.T, batch[:, 1:])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


def compare(kind: type[nn.Module], x: Tensor, rates: Tensor, iterations: int) -> list[float]:
    """Root mean square errors: with the unbiased loss, cross-entropy, and the latter over p."""
    z, held = thin(x, P), len(x) // 5
    estimates = []
    for unbiased in (True, False):
        train(model := kind(x.shape[-1]), z[held:], unbiased, iterations)
        A, nu = model(z[:held])
        estimates.append(torch.sigmoid(nu + x[:held, :-1] @ A.T))
    estimates.append((estimates[1] / P).clamp(max=1))
    return [(estimate - rates[:held]).square().mean().sqrt().item() for estimate in estimates]


CASES = {RecurrentBaseline: drifting_events, LowRank: low_rank_events}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    print(f"Error of the true rates, mean of {seeds} seeds")
    print(f"{'':18} unbiased  cross-entropy  cross-entropy / p")
    for kind, simulate in CASES.items():
        errors = []
        for seed in range(seeds):
            torch.manual_seed(seed)
            errors.append(compare(kind, *simulate(1000), iterations=400))
        ours, plain, rescaled = torch.tensor(errors).mean(0)
        print(f"{kind.__name__:18} {ours:8.3f}  {plain:13.3f}  {rescaled:17.3f}")


if __name__ == "__main__":
    main()
