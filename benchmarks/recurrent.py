"""A GRU on real logs that lost half their occupied cells, scored on complete later steps."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchbar import MeanFieldLoss, ParticleMissingLoss, TorchbarWarning, read_events, thin

from .common import DATA, data_or_skip, markdown, seeded
from .forecasts import LOGS
from .gradient import GRU, P

NAMES = "culture/TC89_DIV15_A.nexTimestamps", "alarms/Alarm.csv"
WINDOW, WARM_UP, BATCH, HIDDEN, RATE, SCORED_AT_ONCE = 40, 8, 32, 32, 0.02, 500
SCORED = (torch.arange(WINDOW) >= WARM_UP).expand(BATCH, WINDOW)
ALL, UNCORRECTED = "all events", "uncorrected"


def cross_entropy(model: GRU, z: Tensor, scored: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(model.logits(z)[scored], z[scored])


def train(loss: Callable[..., Tensor], z: Tensor, seed: int, updates: int) -> GRU:
    torch.manual_seed(seed)
    model = GRU(z.shape[1], HIDDEN)
    model.readout.bias.data = z.mean(0).logit(1e-5)
    optimizer = torch.optim.Adam(model.parameters(), RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    for _ in range(updates):
        windows = z[torch.randint(len(z) - WINDOW, (BATCH, 1)) + torch.arange(WINDOW)]
        optimizer.zero_grad()
        loss(model, windows, scored=SCORED).backward()
        optimizer.step()
        schedule.step()
    return model


@torch.no_grad()
def score(model: GRU, x: Tensor, divisor: float = 1.0) -> tuple[float, float]:
    """The log loss an event, and the expected events over the true ones."""
    chances, events = (model.logits(x).sigmoid() / divisor).clamp(max=0.99), x.sum().item()
    loss = F.binary_cross_entropy(chances, x, reduction="sum")
    return loss.item() / events, chances.sum().item() / events


def compare(x: Tensor, seed: int, updates: int) -> dict[str, tuple[float, float]]:
    """The uncorrected rates are divided by p if that scores better."""
    split = int(0.8 * len(x))
    z, later = thin(x[:split], P, seeded(43, seed)), x[split:]
    later = later[: len(later) - len(later) % SCORED_AT_ONCE].unflatten(0, (-1, SCORED_AT_ONCE))
    plain = train(cross_entropy, z, seed, updates)
    found = {
        ALL: score(train(cross_entropy, x[:split], seed, updates), later),
        UNCORRECTED: min(score(plain, later), score(plain, later, P)),
    }
    for loss in (MeanFieldLoss(P, "mean"), ParticleMissingLoss(P, reduction="mean")):
        found[type(loss).__name__] = score(train(loss, z, seed, updates), later)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--updates", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", TorchbarWarning)
    for name in NAMES:
        if path := data_or_skip(options.data, name):
            x = read_events(path, **LOGS[name]).to_dense(torch.float32)
            runs = [compare(x, seed, options.updates) for seed in range(1, options.seeds + 1)]
            scores = {key: np.array([run[key] for run in runs]).T for key in runs[0]}
            best, worst = (scores[key][0].mean() for key in (ALL, UNCORRECTED))
            rows = []
            for key, (losses, totals) in scores.items():
                each, mean = ", ".join(f"{loss:.3f}" for loss in losses), losses.mean()
                closed = f"{(worst - mean) / (worst - best):.0%}"
                rows.append([key, each, f"{mean:.3f}", closed, totals.mean()])
            header = [name, "log loss by seed", "mean", "gap closed", "expected over true"]
            print(markdown(header, rows), flush=True)


if __name__ == "__main__":
    main()
