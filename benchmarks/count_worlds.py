"""Worlds of counts, drawn at random: from 0.01 to 300 a cell, with the hidden terms of the rest."""

import argparse
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from scipy import stats
from torch import Tensor

from torchbar import CountNetwork, HawkesProcess
from torchbar.networks.network import reported
from torchbar.networks.sources import spectral_radius

from .common import markdown, quiet_fit, seeded
from .random_worlds import FDR, KINDS, LARGEST_TERM, log_uniform

LARGEST_RADIUS = 0.8


@dataclass(frozen=True)
class World:
    A: np.ndarray
    delays: np.ndarray
    rate: float
    dispersion: float
    p: float
    sizes: dict[str, float]  # of the kinds of hidden term that it has
    z: Tensor  # (trials, steps, M)
    x: Tensor  # the true counts, (T, M)
    hidden: np.ndarray


def random_delays(random: Generator, longest: float) -> np.ndarray:
    """One step, or a gamma's shape that fades or has a hump."""
    if random.random() < 0.4:
        return np.ones(1)
    shape, mean = random.choice([1, 1, 3]), log_uniform(random, 1, longest)
    delays = np.diff(stats.gamma.cdf(np.arange(int(6 * mean) + 1), shape, scale=mean / shape))
    return delays / delays.sum()


def draw(seed: int) -> World:
    random = np.random.default_rng([32, seed])
    nodes, rate = round(log_uniform(random, 5, 50)), log_uniform(random, 0.01, 300)
    p, steps = min(random.uniform(0.4, 1.1), 1.0), log_uniform(random, 8000, 40_000)
    steps = round(steps / np.clip(10 * rate, 1, log_uniform(random, 1, 16)))  # tables are shorter
    sizes = {kind: random.uniform(0, LARGEST_TERM) for kind in KINDS if random.random() < 0.4}
    trial = round(log_uniform(random, 40, min(400, steps / 10))) if "response" in sizes else steps
    steps -= steps % trial
    hidden = np.zeros((steps, nodes))
    for kind, size in sizes.items():
        hidden += size * KINDS[kind](random, steps, nodes, trial)

    A, count = np.zeros((nodes, nodes)), round(nodes * random.uniform(0.5, 1.5))
    A.flat[random.choice(A.size, count, replace=False)] = random.uniform(0.2, 0.5, count)
    if random.random() < 0.3:
        np.fill_diagonal(A, random.uniform(0.2, 0.5, nodes))
    A /= max(abs(np.linalg.eigvals(A)).max() / LARGEST_RADIUS, 1)
    delays = random_delays(random, np.clip(min(steps / 500, trial / 40), 1.5, 20))
    dispersion = log_uniform(random, 0.01, 0.5) * (random.random() < 0.7)
    nu = np.exp(random.normal(0, 0.3, nodes))
    nu *= rate / np.linalg.solve(np.eye(nodes) - A, nu * np.exp(hidden).mean(0)).mean()
    process = HawkesProcess.from_parameters(np.kron(delays, A), nu, dispersion)
    x = process.sample(steps, seeded(32, seed), offset=torch.tensor(hidden), dtype=torch.int64)
    z = torch.from_numpy(random.binomial(x.numpy(), p)).view(-1, trial, nodes)
    return World(A, delays, rate, dispersion, p, sizes, z, x, hidden)


def outcome(world: World) -> dict[str, float]:
    """A world with no finding, or no true edge among its findings, has no weights to judge."""
    network = quiet_fit(world.z, world.p, family="counts")
    assert isinstance(network, CountNetwork)
    found, true, A = reported(network, FDR), world.A > 0, network.A.numpy()
    low, high = (each.numpy() for each in network.intervals())
    _, least, most = network.reproduction()
    return {
        "false share": (found & ~true).sum() / max(found.sum(), 1),
        "edges found": found[true].mean(),
        "weights / truth": A[hit].sum() / world.A[hit].sum()
        if (hit := found & true).any()
        else np.nan,
        "weights covered": ((low <= world.A) & (high >= world.A))[true].mean(),
        "R covered": least <= spectral_radius(world.A) <= most,
        "warn": bool(network.warnings),
    }


def groups_of(world: World) -> set[str]:
    rate = "under 0.3" if world.rate < 0.3 else "0.3 to 10" if world.rate < 10 else "over 10"
    size = max(world.sizes.values(), default=0)
    term = "no term" if not size else "a term above 1.5" if size > 1.5 else "only smaller terms"
    return {"all", f"counts {rate}", term}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="The first seed.")
    parser.add_argument("--draws", type=int, default=200)
    arguments, outcomes, groups = parser.parse_args(), [], []
    for seed in range(arguments.first, arguments.first + arguments.draws):
        outcomes.append(outcome(world := draw(seed)))
        groups.append(groups_of(world))
    table, rows = np.array([[*each.values()] for each in outcomes], float), []
    for name in sorted(set().union(*groups)):
        chosen = table[[name in each for each in groups]]
        rows.append([name, len(chosen), *np.nanmean(chosen, 0)])
    print(markdown(["worlds", "draws", *outcomes[0]], rows))


if __name__ == "__main__":
    main()
