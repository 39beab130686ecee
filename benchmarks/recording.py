"""Counts, gaps, strong weights, and a p that is misjudged or learned."""

import argparse
import math
import warnings

import numpy as np
import torch
from torch import Tensor

from torchbar import (
    BARProcess,
    Events,
    TorchbarWarning,
    estimate_p,
    filter_events,
    read_events,
    thin,
)
from torchbar.simulate import random_process

from .common import best_time, dense_case, error, markdown, quiet_fit, seeded
from .worlds import smooth


def counts(seeds: range) -> str:
    """Each occupied cell holds 1 to 5 events, and each event is recorded with chance 0.6."""
    ratios = []
    for seed in seeds:
        generator = seeded(40, seed)
        process = random_process(10, None, (1.5, 1.5), -2.0, generator=generator)
        x = process.sample(50_000, generator) * torch.randint(
            1, 6, (50_000, 10), generator=generator
        )
        z, edges = read_events(x).thin(0.6, generator), process.A.detach() != 0
        ratios.append(
            [quiet_fit(z, 0.6, missing=how).A[edges].mean() / 1.5 for how in ("events", "cells")]
        )
    return markdown(["weights / truth, missing='events'", "missing='cells'"], [np.mean(ratios, 0)])


def gaps(seeds: range) -> str:
    errors = []
    for seed in seeds:
        generator = seeded(41, seed)
        process = random_process(30, 30, (0.8, 1.6), -2.5, generator=generator)
        z = thin(process.sample(20_000, generator), 0.7, generator)
        holed = z.masked_fill(torch.rand(z.shape, generator=generator) < 0.05, math.nan)
        errors.append([error(quiet_fit(each, 0.7), process.A.detach()) for each in (z, holed)])
    whole, holed = np.mean(errors, 0)
    return markdown(["error with no gaps", "with 5% NaN", "ratio"], [[whole, holed, holed / whole]])


def strong_case(seed: int, p: float, steps: int = 5000) -> tuple[Tensor, Tensor]:
    """15 nodes with 4 parents each, of either sign and a size from 1.5 to 2.5."""
    generator = seeded(42, seed)
    parents = torch.rand(15, 15, generator=generator).argsort(1) < 4
    sizes, signs = torch.rand(2, 15, 15, generator=generator)
    A = parents * (1.5 + sizes) * (signs - 0.5).sign()
    return A, thin(BARProcess.from_parameters(A, -1.0).sample(steps, generator), p, generator)


def strong(seeds: range) -> str:
    rows = []
    for p in (0.4, 0.6):
        found = []
        for A, z in (strong_case(seed, p) for seed in seeds):
            network = quiet_fit(z, p)
            low, high = network.intervals()
            covered = ((low <= A) & (high >= A)).double()
            found.append(
                [
                    error(network, A) / A.square().sum(),
                    covered.mean(),
                    covered[A != 0].mean(),
                    len(network.warnings) > 0,
                ]
            )
        rows.append([p, *np.mean(found, 0)])
    table = markdown(
        ["p", "error / squared norm", "coverage", "of true edges", "runs with a warning"], rows
    )

    misjudged, certain = [], []
    for seed in seeds:
        generator = seeded(43, seed)
        A, x = dense_case(2000, generator)
        misjudged.append([error(quiet_fit(thin(x, 0.7, generator), 0.55), A), A.square().sum()])
        for _ in range(10):
            x = BARProcess.from_parameters([[0, 0], [6.0, 0]], -2.0).sample(5000, generator)
            low, high = quiet_fit(thin(x, 0.6, generator), 0.6).intervals()
            certain.append([low[1, 0] <= 6 <= high[1, 0], low[1, 0] > 0])
    header = [
        "p = 0.7 taken for 0.55: error",
        "of no edges",
        "a weight of 6: coverage",
        "intervals above 0",
    ]
    return table + "\n" + markdown(header, [[*np.mean(misjudged, 0), *np.mean(certain, 0)]])


def traced_case(seed: int, p: float, flaw: str = "") -> Tensor:
    """30 nodes with 45 weights from 1 to 2.5. A flaw breaks the model that is assumed."""
    generator, random = seeded(44, seed), np.random.default_rng(seed)
    process = random_process(30, 45, (1, 2.5), -3.5, 1 + (flaw == "a second lag"), generator)
    offset = (
        smooth(random, 30_000, 1, 100) * random.uniform(0.5, 1, 30) * (flaw == "a shared drive")
    )
    return thin(process.sample(30_000, generator, offset=torch.tensor(offset)), p, generator)


def crowded_ring(seed: int, p: float) -> Events:
    """12 nodes in a ring with weights of 2.5, and 1 + Poisson(1) events in each occupied cell."""
    generator = seeded(46, seed)
    x = BARProcess.from_parameters(2.5 * torch.eye(12).roll(1, 0), -3.0).sample(20_000, generator)
    return read_events(x * (1 + torch.poisson(torch.ones_like(x), generator))).thin(p, generator)


def learned(seeds: range) -> str:
    rows = []
    for p, flaw in (
        (0.5, ""),
        (0.8, ""),
        (1.0, ""),
        (0.7, "a shared drive"),
        (0.8, "a second lag"),
        (0.4, "ring"),
        (0.5, "ring"),
    ):
        logs = (crowded_ring(s, p) if flaw == "ring" else traced_case(s, p, flaw) for s in seeds)
        found = [*map(estimate_p, logs)]
        covers, warned = np.array(
            [(each.low <= p <= each.high, bool(each.warnings)) for each in found]
        ).T
        off, width = np.median([(abs(each.p - p), each.high - each.low) for each in found], 0)
        rows.append(
            [p, flaw or "-", off, width, covers.mean(), warned.mean(), (covers | warned).mean()]
        )
    z = traced_case(0, 0.5)
    cost = best_time(lambda: estimate_p(z), 2) / best_time(
        lambda: filter_events(quiet_fit(z, 0.5), z, 0.5), 3
    )
    header = ["p", "flaw", "median error", "width", "covers", "warns", "either"]
    return markdown(header, rows) + f"\nIt costs {cost:.1f} times one fit and its filter.\n"


def main() -> None:
    parts = {
        "counts": (counts, 10),
        "gaps": (gaps, 10),
        "strong": (strong, 10),
        "learned": (learned, 50),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(parts), help="All by default.")
    parser.add_argument("--seeds", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TorchbarWarning)
    for name in [arguments.part] if arguments.part else parts:
        measure, seeds = parts[name]
        print(measure(range(arguments.seeds or seeds)), flush=True)


if __name__ == "__main__":
    main()
