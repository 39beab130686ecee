"""Worlds drawn at random: their size, their rates, p, and a hidden term of several kinds."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchbar import BARProcess, Network, thin
from torchbar.background.model import Background
from torchbar.binary.assessment import assess
from torchbar.binary.phases import Fit
from torchbar.binary.solver.losses import Losses
from torchbar.binary.solver.problem import Problem
from torchbar.binary.solver.solver import Solver
from torchbar.data.sources import as_events
from torchbar.networks.network import reported
from torchbar.options import Options

from .common import markdown, quiet_fit, seeded
from .worlds import on_and_off, smooth

FDR = 0.1
LARGEST_TERM = 3.0


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def loadings(random: Generator, nodes: int) -> np.ndarray:
    """How much each node feels a shared term: all alike, all somewhat, some, or either way."""
    some, sizes = random.random(nodes) < 0.5, random.uniform(0.5, 1, nodes)
    return [np.ones(nodes), sizes, sizes * some, sizes * (2 * some - 1)][random.integers(4)]


def drift(random: Generator, steps: int, nodes: int, trial: int) -> np.ndarray:
    if random.random() < 0.3:
        return smooth(random, steps, nodes, log_uniform(random, 50, 1000)) / 2
    return smooth(random, steps, 1, log_uniform(random, 5, 1000)) / 2 * loadings(random, nodes)


def spells(random: Generator, steps: int, nodes: int, trial: int) -> np.ndarray:
    on = log_uniform(random, 10, 300)
    off = on * log_uniform(random, 2, 20)
    return np.outer(on_and_off(random, steps, on, off), loadings(random, nodes))


def jumps(random: Generator, steps: int, nodes: int, trial: int) -> np.ndarray:
    times = np.sort(random.integers(steps, size=random.integers(1, 9)))
    period = np.searchsorted(times, np.arange(steps))
    if random.random() < 0.3:
        return random.uniform(-0.5, 0.5, (len(times) + 1, nodes))[period]
    return np.outer(random.permutation(len(times) + 1) / len(times) - 0.5, loadings(random, nodes))[
        period
    ]


def cycle(random: Generator, steps: int, nodes: int, trial: int) -> np.ndarray:
    phases = random.uniform(0, 2 * np.pi) + random.normal(0, random.uniform(0, 1), nodes)
    angles = 2 * np.pi * np.arange(steps)[:, None] / log_uniform(random, 7, 2000) + phases
    return np.sin(angles) * loadings(random, nodes)


def response(random: Generator, steps: int, nodes: int, trial: int) -> np.ndarray:
    """Each node has a peak of its own, so long after the start of every trial."""
    peaks = trial * random.uniform(0.2, 0.6) + random.uniform(0, random.uniform(0, 12), nodes)
    distance = (np.arange(steps)[:, None] % trial - peaks) / log_uniform(random, 1, 10)
    return np.exp(-(distance**2) / 2) * loadings(random, nodes)


KINDS: dict[str, Callable[[Generator, int, int, int], np.ndarray]] = {
    "drift": drift,
    "spells": spells,
    "steps": jumps,
    "cycle": cycle,
    "response": response,
}


@dataclass(frozen=True)
class World:
    A: np.ndarray
    nu: float
    p: float
    sizes: dict[str, float]  # of the kinds of term that it has
    hidden: np.ndarray  # (T, M)
    z: Tensor  # (trials, steps, M)
    x: Tensor  # the true events, (T, M)


def draw(seed: int, least: float = 0.0, lags: int = 1) -> World:
    """Each edge acts at one to three neighbouring steps, anywhere within the lags."""
    random, generator = np.random.default_rng([31, seed]), seeded(31, seed)
    nodes, nu = round(log_uniform(random, 5, 50)), random.uniform(-5, -1.5)
    p, steps = min(random.uniform(0.4, 1.1), 1.0), round(log_uniform(random, 8000, 40_000))
    sizes = {kind: random.uniform(least, LARGEST_TERM) for kind in KINDS if random.random() < 0.4}
    trial = round(log_uniform(random, 40, 400)) if "response" in sizes else steps
    steps -= steps % trial

    hidden = np.zeros((steps, nodes))
    for kind, size in sizes.items():
        hidden += size * KINDS[kind](random, steps, nodes, trial)
    A, count = np.zeros((nodes, nodes)), round(nodes * random.uniform(0.5, 1.5))
    weights = random.uniform(0.8, 1.6, count) * random.choice([1, -1], count, p=[0.9, 0.1])
    A.flat[random.choice(A.size, count, replace=False)] = weights
    if lags > 1:
        widths, lag = random.choice([1, 1, 2, 3], A.shape), np.arange(lags)[:, None, None]
        first = random.integers(lags - widths + 1)
        A = np.hstack([*(A / np.sqrt(widths) * ((first <= lag) & (lag < first + widths)))])
    process = BARProcess.from_parameters(A, nu + random.normal(0, 0.3, nodes))
    x = process.sample(steps, generator, offset=torch.tensor(hidden), dtype=torch.bool)
    return World(A, nu, p, sizes, hidden, thin(x, p, generator).view(-1, trial, nodes), x)


def draw_spells(seed: int) -> World:
    """Strong spells that all nodes share, which a dense network could mimic by feeding itself."""
    random, generator = np.random.default_rng([34, seed]), seeded(34, seed)
    nodes, nu, size = random.integers(12, 37), random.uniform(-3.6, -2.7), random.uniform(2.4, 3.3)
    p, steps = random.uniform(0.5, 0.9), random.integers(10_000, 25_000)
    on = log_uniform(random, 20, 80)
    felt = random.uniform(random.choice([0.8, 1]), 1, nodes)
    hidden = size * np.outer(on_and_off(random, steps, on, on * random.uniform(4, 15)), felt)
    A, parents = np.zeros((nodes, nodes)), np.arange(nodes) + random.integers(1, nodes, nodes)
    A[np.arange(nodes), parents % nodes] = random.uniform(0.9, 1.5, nodes)
    process = BARProcess.from_parameters(A, nu)
    x = process.sample(steps, generator, offset=torch.tensor(hidden), dtype=torch.bool)
    return World(A, nu, p, {"spells": size}, hidden, thin(x, p, generator)[None], x)


def told(world: World) -> Network:
    """The fit that is given the hidden term, as offsets that it holds."""
    options, hidden = Options(world.p, background=None), world.hidden - world.hidden.mean(0)
    problem, step = Problem(options.observe(as_events(world.z)), options), np.array(1 / 16)
    blank = Background.flat(np.arange(len(hidden)), len(world.A), np.zeros(0))
    levels = (hidden / step).round().clip(-127, 127).astype(np.int8)
    losses = Losses(problem, replace(blank, levels=levels, step=step))
    return assess(Fit(problem, Solver(losses)).run()).network()


def outcome(world: World) -> list[float]:
    """True and false findings, whether the fit warned, and the true findings of `told`."""
    network, true = quiet_fit(world.z, world.p), world.A != 0
    found, possible = reported(network, FDR), reported(told(world), FDR)
    counts = (each.sum() for each in (found & true, found & ~true, possible & true))
    return [*counts, bool(network.warnings)]


def summary(outcomes: np.ndarray) -> list[float]:
    true, false, possible, warned = outcomes.T
    share = false / np.maximum(true + false, 1)
    failed = (false > 5) & (share > 0.5)
    counts = int(failed.sum()), int((failed & (warned == 0)).sum())
    return [len(true), share.mean(), true.sum() / possible.sum(), warned.mean(), *counts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="The first seed.")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--least", type=float, default=0.0, help="The smallest size of a term.")
    parser.add_argument("--spells", action="store_true", help="Worlds with strong shared spells.")
    arguments, outcomes, groups = parser.parse_args(), [], []
    for seed in range(arguments.first, arguments.first + arguments.draws):
        world = draw_spells(seed) if arguments.spells else draw(seed, arguments.least)
        outcomes.append(outcome(world))
        large = {f"{kind} above 1.5" for kind, size in world.sizes.items() if size > 1.5}
        groups.append({"all", *large} | ({"no term"} if not world.sizes else set()))
    rows = [
        [name, *summary(np.array(outcomes, float)[[name in each for each in groups]])]
        for name in sorted(set().union(*groups))
    ]
    header = [
        "worlds",
        "draws",
        "false share",
        "found / told",
        "warn",
        "mostly false",
        "in silence",
    ]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
