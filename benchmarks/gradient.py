"""Training by gradient steps: the losses for any model on a GRU, and the paper's algorithm."""

import argparse
import contextlib
import io
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchbar import MeanFieldLoss, ParticleMissingLoss, TorchbarWarning, load_network, thin
from torchbar.events import load_events
from training import fit

from .common import best_time, markdown, quiet_fit, seeded

P = 0.5
CHECK_EVERY = 50
TRUTH = torch.tensor([-2, 3.5, 2, 1.2, -1.5])
SIZES = (6, 24), (6, 500), (20, 24), (50, 24), (50, 500), (100, 24)
Objective = Callable[[nn.Module, Tensor], Tensor]


def true_logits(last: Tensor, earlier: Tensor, weights: Tensor = TRUTH) -> Tensor:
    """A ring whose nodes need two neighbours at once, remember two steps, and tire."""
    near = last.roll(1, -1)
    terms = near * last.roll(2, -1), earlier.roll(3, -1) * (1 - last), near, last
    return weights[0] + torch.stack(terms, -1) @ weights[1:]


def world(count: int, steps: int, nodes: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Complete events, and their true rates."""
    x, rates = [torch.zeros(count, nodes)] * 2, []
    for _ in range(steps):
        rates.append(true_logits(x[-1], x[-2]).sigmoid())
        x.append(torch.bernoulli(rates[-1], generator=generator))
    return torch.stack(x[2:], 1), torch.stack(rates, 1)


class GRU(nn.Module):
    def __init__(self, nodes: int, hidden: int) -> None:
        super().__init__()
        self.cell, self.readout = nn.GRUCell(nodes, hidden), nn.Linear(hidden, nodes)
        self.whole = nn.GRU(nodes, hidden, batch_first=True)  # the rivals get torch's own loop
        for name, parameter in self.cell.named_parameters():
            setattr(self.whole, f"{name}_l0", parameter)

    def forward(self, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        state = self.cell(x, state)
        return self.readout(state), state

    def logits(self, x: Tensor) -> Tensor:
        return self.readout(self.whole(F.pad(x, (0, 0, 1, -1)))[0])


class Ring(nn.Module):
    """The true form with its five weights unknown, so that what error is left is the loss's."""

    def __init__(self, *_: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(5))

    def forward(self, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        return true_logits(x, x if state is None else state, self.weights), x

    def logits(self, x: Tensor) -> Tensor:
        return true_logits(F.pad(x, (0, 0, 1, -1)), F.pad(x, (0, 0, 2, -2)), self.weights)


def cross_entropy(model: GRU, z: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(model.logits(z), z)


def thinned_entropy(model: GRU, z: Tensor) -> Tensor:
    """Corrects the targets, but feeds the model the recorded events as they are."""
    return F.binary_cross_entropy(P * model.logits(z).sigmoid(), z)


def take_step(model: GRU, optimizer: torch.optim.Optimizer, loss: Objective, z: Tensor) -> None:
    optimizer.zero_grad()
    loss(model, z).backward()
    optimizer.step()


def train(loss: Objective, z: Tensor, seed: int, size: argparse.Namespace) -> Iterator[GRU]:
    """The model, every so many steps."""
    torch.manual_seed(seed)
    model = size.model(z.shape[-1], size.hidden)
    optimizer = torch.optim.Adam(model.parameters(), size.lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, size.updates)
    for update in range(1, size.updates + 1):
        take_step(model, optimizer, loss, z[torch.randint(len(z), (size.batch,))])
        schedule.step()
        if update % CHECK_EVERY == 0 or update == size.updates:
            yield model


@torch.no_grad()
def rate_error(model: GRU, x: Tensor, rates: Tensor, divisor: float = 1.0) -> float:
    found = (model.logits(x).sigmoid() / divisor).clamp(max=1)
    return (found - rates).square().mean().sqrt().item()


def corrections(size: argparse.Namespace) -> dict[str, Objective]:
    particles = {f"{n} particles": ParticleMissingLoss(P, n, "mean") for n in size.particles}
    return {"mean field": MeanFieldLoss(P, "mean"), **particles}


def compare(size: argparse.Namespace) -> dict[str, list[float]]:
    """Every rival stops where its true error is least. The corrections run to the end."""
    errors: dict[str, list[float]] = {}
    for seed in range(size.seeds):
        generator = seeded(40, seed)
        x = world(size.sequences, size.steps, size.nodes, generator)[0]
        z = thin(x, P, generator)
        test = world(max(12_000 // size.steps, 8), size.steps, size.nodes, generator)
        for name, loss, data, divisors in (
            ("complete data", cross_entropy, x, [1]),
            ("cross-entropy, rates divided by p or not", cross_entropy, z, [1, P]),
            ("the likelihood of `p s`, fed z", thinned_entropy, z, [1]),
        ):
            models = train(loss, data, seed, size)
            best = min(rate_error(model, *test, by) for model in models for by in divisors)
            errors.setdefault(name, []).append(best)
        for name, loss in corrections(size).items():
            *_, model = train(loss, z, seed, size)
            errors.setdefault(name, []).append(rate_error(model, *test))
    return errors


def accuracy(size: argparse.Namespace) -> str:
    errors = compare(size)
    rival = min(np.mean(each) for each in list(errors.values())[1:3])
    rows = [
        [name, ", ".join(f"{e:.3f}" for e in each), np.mean(each), np.mean(each) / rival]
        for name, each in errors.items()
    ]
    return markdown(["training", "error by seed", "mean", "over the best uncorrected"], rows)


def limits(size: argparse.Namespace) -> str:
    rows = []
    for nodes, steps in SIZES:
        batch = max(20_000 // (nodes * steps), 1)
        changes = {"nodes": nodes, "steps": steps, "batch": batch, "sequences": 40 * batch}
        changes |= {"model": Ring, "lr": 0.3, "updates": 100, "seeds": 1}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TorchbarWarning)
            errors = compare(argparse.Namespace(**vars(size) | changes))
        _, plain, thinned, *ours = (each[0] for each in errors.values())
        rows.append([nodes, steps, min(plain, thinned), *ours, "yes" if caught else "no"])
    return markdown(["nodes", "steps", "best uncorrected", *corrections(size), "warns"], rows)


def cost(size: argparse.Namespace) -> str:
    z = thin(world(size.batch, size.steps, size.nodes, seeded(41))[0], P, seeded(42))
    model, rows = GRU(size.nodes, size.hidden), []
    step = partial(take_step, model, torch.optim.Adam(model.parameters(), size.lr))
    for name, correction in corrections(size).items():
        works = [partial(step, loss, z) for loss in (cross_entropy, correction)]
        # In turns, so that both meet the same load on the machine.
        plain, ours = np.min([[best_time(work, 3) for work in works] for _ in range(8)], axis=0)
        rows.append([name, 1000 * ours, 1000 * plain, ours / plain])
    return markdown(["loss", "ms a step", "cross-entropy, ms", "ratio"], rows)


def network(_: argparse.Namespace) -> str:
    """How near the shipped config comes to the Newton solver, on the same objective."""
    rows = []
    for seed, radius in ((0, 5.0), (1, 5.0), (2, 1.5)):
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            flags = (
                f"--data.seed {seed} --model.radius {radius} --trainer.enable_progress_bar false"
            )
            fit.main(["--config", "gradient", "--trainer.default_root_dir", folder, *flags.split()])
            run = Path(folder, "lightning_logs", "version_0")
            A, events = load_network(run).A, load_events(run / "events.npz")
        goal = quiet_fit(events[:16_000], 0.7, penalty="l1", lam=0.002, radius=radius).A
        distance = f"{(A - goal).norm() / goal.norm():.2%}"
        rows.append([seed, radius, distance, int(A.count_nonzero()), int(goal.count_nonzero())])
    return markdown(["seed", "radius", "distance", "non-zero weights", "the solver's"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, limits, cost, network)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="All by default.")
    sizes = {"nodes": 6, "steps": 24, "sequences": 4000, "hidden": 32, "batch": 16}
    for name, value in (sizes | {"updates": 2500, "lr": 0.02, "seeds": 3}).items():
        parser.add_argument(f"--{name}", type=type(value), default=value)
    parser.add_argument("--particles", type=int, nargs="+", default=[16])
    parser.set_defaults(model=GRU)
    size = parser.parse_args()
    for name in [size.part] if size.part else parts:
        print(parts[name](size), flush=True)


if __name__ == "__main__":
    main()
