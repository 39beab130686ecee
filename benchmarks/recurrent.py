"""Networks on real logs that lost half their occupied cells, scored on complete later steps."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchbar import (
    MeanFieldLoss,
    ParticleMissingLoss,
    SequenceStep,
    TorchbarWarning,
    read_events,
    thin,
)

from .common import DATA, data_or_skip, markdown, seeded
from .forecasts import LOGS
from .gradient import GRU, P

NAMES = "culture/TC89_DIV15_A.nexTimestamps", "alarms/Alarm.csv"
WINDOW, WARM_UP, BATCH, HIDDEN, SCORED_AT_ONCE = 40, 8, 32, 32, 500
RATES = {"GRU": 0.02, "Transformer": 0.005}
SCORED = (torch.arange(WINDOW) >= WARM_UP).expand(BATCH, WINDOW)
ALL, UNCORRECTED = "all events", "uncorrected"


class Transformer(nn.Module):
    """Two causal layers, with learned positions."""

    def __init__(self, nodes: int, hidden: int) -> None:
        super().__init__()
        self.embed, self.readout = nn.Linear(nodes, hidden), nn.Linear(hidden, nodes)
        self.places = nn.Parameter(0.1 * torch.randn(WINDOW, hidden))
        layer = nn.TransformerEncoderLayer(hidden, 2, 2 * hidden, 0, batch_first=True)
        self.layers = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)

    def forward(self, x: Tensor) -> Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(steps := x.shape[1])
        return self.readout(self.layers(self.embed(x) + self.places[:steps], mask, is_causal=True))

    def logits(self, x: Tensor) -> Tensor:
        return self(F.pad(x, (0, 0, 1, -1)))


def cross_entropy(model: Any, z: Tensor, scored: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(model.logits(z)[scored], z[scored])


def swept(sweeps: int) -> Callable[..., Tensor]:
    loss, step = MeanFieldLoss(P, "mean"), cache(partial(SequenceStep, sweeps=sweeps))
    return lambda model, z, scored: loss(step(model), z, scored=scored)


def losses_for(kind: type) -> dict[str, Callable[..., Tensor]]:
    if kind is Transformer:
        return {f"{sweeps} sweep(s)": swept(sweeps) for sweeps in (1, 2, 3)}
    return {"mean field": MeanFieldLoss(P, "mean"), "particles": ParticleMissingLoss(P, 16, "mean")}


def train(kind: type, losses: list[Any], data: list[Tensor], seed: int, updates: int) -> list[Any]:
    """A model for each loss, with its seconds. They take turns, so all meet the same load."""
    runs, seconds = [], np.zeros(len(losses))
    for z in data:
        torch.manual_seed(seed)
        model = kind(z.shape[1], HIDDEN)
        model.readout.bias.data = z.mean(0).logit(1e-5)
        optimizer = torch.optim.Adam(model.parameters(), RATES[kind.__name__])
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
        runs.append((model, optimizer, schedule))
    for _ in range(updates):
        steps = torch.randint(len(data[0]) - WINDOW, (BATCH, 1)) + torch.arange(WINDOW)
        for n, (model, optimizer, schedule) in enumerate(runs):
            start = time.perf_counter()
            optimizer.zero_grad()
            losses[n](model, data[n][steps], scored=SCORED).backward()
            optimizer.step()
            seconds[n] += time.perf_counter() - start
            schedule.step()
    return [(run[0], cost) for run, cost in zip(runs, seconds / seconds[0], strict=True)]


@torch.no_grad()
def score(model: Any, x: Tensor, divisor: float = 1.0) -> tuple[float, float]:
    """The log loss an event, and the expected events over the true ones."""
    warm_up, length = (WARM_UP, WINDOW) if isinstance(model, Transformer) else (0, SCORED_AT_ONCE)
    x = x.unfold(0, length, length - warm_up).mT
    chances, x = (model.logits(x).sigmoid() / divisor).clamp(max=0.99)[:, warm_up:], x[:, warm_up:]
    loss = F.binary_cross_entropy(chances, x, reduction="sum")
    return (loss / x.sum()).item(), (chances.sum() / x.sum()).item()


def compare(kind: type, x: Tensor, seed: int, updates: int) -> dict[str, tuple[float, ...]]:
    """The uncorrected rates are divided by p if that scores better."""
    split = int(0.8 * len(x))
    z, later, found = thin(x[:split], P, seeded(43, seed)), x[split:], {}
    losses = {ALL: cross_entropy, UNCORRECTED: cross_entropy} | losses_for(kind)
    data = [x[:split], *[z] * (len(losses) - 1)]
    trained = train(kind, [*losses.values()], data, seed, updates)
    for name, (model, cost) in zip(losses, trained, strict=True):
        divisors = (1, P) if name == UNCORRECTED else (1,)
        found[name] = *min(score(model, later, each) for each in divisors), cost
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--updates", type=int, default=1000)
    parser.add_argument("--transformer", action="store_true", help="On the culture alone.")
    options = parser.parse_args()
    kind, seeds = Transformer if options.transformer else GRU, range(1, options.seeds + 1)
    warnings.simplefilter("ignore", TorchbarWarning)
    for name in NAMES[: 2 - options.transformer]:
        if path := data_or_skip(options.data, name):
            x = read_events(path, **LOGS[name]).to_dense(torch.float32)
            runs = [compare(kind, x, seed, options.updates) for seed in seeds]
            scores = {key: np.array([run[key] for run in runs]).T for key in runs[0]}
            best, worst = (scores[key][0].mean() for key in (ALL, UNCORRECTED))
            rows = []
            for key, (losses, totals, costs) in scores.items():
                each, mean = ", ".join(f"{loss:.3f}" for loss in losses), losses.mean()
                closed = f"{(worst - mean) / (worst - best):.0%}"
                rows.append([key, each, f"{mean:.3f}", closed, totals.mean(), costs.mean()])
            header = [name, "log loss by seed", "mean", "gap closed", "expected over true", "cost"]
            print(markdown(header, rows), flush=True)


if __name__ == "__main__":
    main()
