"""Simulations that break the model: a hidden term moves the baselines."""

import argparse
import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from torchbar import BARProcess, thin
from torchbar.networks.network import reported
from torchbar.simulate import random_process

from .common import markdown, quiet_fit, seeded

P = 0.7
Hidden = Callable[[np.random.Generator, int, int], np.ndarray]


def smooth(random: np.random.Generator, steps: int, count: int, width: float) -> np.ndarray:
    """White noise under a Gaussian filter, with unit variance."""
    values = gaussian_filter1d(random.normal(size=(steps, count)), width, axis=0, mode="wrap")
    return (values - values.mean(0)) / values.std(0)


def on_and_off(random: np.random.Generator, steps: int, on: float, off: float) -> np.ndarray:
    """Spells of geometric lengths with these means."""
    lengths = random.geometric([1 / off, 1 / on], (steps, 2)).ravel()
    return np.searchsorted(lengths.cumsum(), np.arange(steps), side="right") % 2.0


def _late_start(random: np.random.Generator, steps: int, nodes: int) -> np.ndarray:
    return -30.0 * np.outer(np.arange(steps) < steps // 2, np.arange(nodes) < 0.4 * nodes)


HIDDEN: dict[str, Hidden] = {
    "none": lambda r, T, M: np.zeros((T, M)),
    "shared slow": lambda r, T, M: smooth(r, T, 1, 100) * r.uniform(0.5, 1, M),
    "shared fast": lambda r, T, M: smooth(r, T, 1, 8) * r.uniform(0.5, 1, M),
    "three": lambda r, T, M: smooth(r, T, 3, 50) @ r.normal(0, 0.5, (3, M)),
    "own drift": lambda r, T, M: 0.8 * smooth(r, T, M, 500),
    "daily": lambda r, T, M: np.sin(2 * math.pi * np.arange(T)[:, None] / 24 + r.normal(0, 0.4, M)),
    "late start": _late_start,
    "shared, as fast as influence": lambda r, T, M: smooth(r, T, 1, 1.5) * r.uniform(0.5, 1, M),
}
WORLDS = [*HIDDEN, "trials", "outage", "spells"]  # a world's place here seeds it
HIDDEN["spells"] = lambda r, T, M: np.outer(on_and_off(r, T, 30, 300), np.full(M, 2.5))


def world(
    name: str, seed: int, nodes: int = 20, edges: int = 20, steps: int = 20_000
) -> tuple[Tensor, Tensor]:
    """The true `A`, and events recorded with chance `P`."""
    random, generator = np.random.default_rng([seed, WORLDS.index(name)]), seeded(30, seed)
    if name in HIDDEN:
        process = random_process(nodes, edges, (0.8, 1.6), -3.0, generator=generator)
        hidden = HIDDEN[name](random, steps, nodes)
    else:
        process, hidden = (
            BARProcess.from_parameters(torch.zeros(10, 10), -3.0),
            np.zeros((steps, 10)),
        )
        if name == "trials":
            hidden += np.repeat(
                random.normal(0, 0.7, (50, 1)) + random.normal(0, 0.3, (50, 10)), steps // 50, 0
            )
        else:
            hidden[int(0.3 * steps) : int(0.75 * steps)] = -30
    z = thin(process.sample(steps, generator, offset=torch.tensor(hidden)), P, generator)
    return process.A.detach().double(), z.view(50, -1, 10) if name == "trials" else z


def outcome(name: str, seed: int, **sizes: int) -> list[float]:
    """False share, share found, weights over the truth; then the first with no background."""
    A, z = world(name, seed, **sizes)
    networks = quiet_fit(z, P), quiet_fit(z, P, background=None)
    found, plain = (reported(each, 0.1) for each in networks)
    true = A.numpy() != 0
    false, false_plain = ((each & ~true).sum() / max(each.sum(), 1) for each in (found, plain))
    if not true.any():
        return [false, math.nan, math.nan, false_plain]
    return [false, found[true].mean(), (networks[0].A[true] / A[true]).mean().item(), false_plain]


def moved(name: str, seed: int) -> float:
    """How far dropping the first 5 of 10,000 steps moves `A`, as a share of its norm."""
    z = world(name, seed, steps=10_000)[1]
    whole, later = quiet_fit(z, P).A, quiet_fit(z[5:], P).A
    return ((whole - later).norm() / whole.norm()).item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--nodes", type=int, default=20)
    parser.add_argument("--edges", type=int, default=20)
    parser.add_argument("--start", action="store_true", help="Drop the first steps instead.")
    sizes = vars(parser.parse_args())
    seeds = range(sizes.pop("seeds"))
    if sizes.pop("start"):
        rows = [[n, *np.quantile([moved(n, seed) for seed in seeds], [0.5, 1])] for n in HIDDEN]
        print(markdown(["world", "median", "largest"], rows))
        return
    rows = [
        [name, *np.mean([outcome(name, seed, **sizes) for seed in seeds], 0)] for name in WORLDS
    ]
    print(
        markdown(
            ["world", "false share", "found", "weights / truth", "false share, background=None"],
            rows,
        )
    )


if __name__ == "__main__":
    main()
