"""Error and calibration of the default fit on simulated networks."""

import argparse

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchbar import thin

from .common import dense_case, error, markdown, paper_fit, quiet_fit, rare_case, seeded

DENSE = [(p, steps) for p in (0.3, 0.6, 0.75) for steps in (500, 2000, 8000, 32_000)]


def dense_errors(p: float, steps: int, seed: int) -> list[float]:
    generator = seeded(1, steps, seed)
    truth, x = dense_case(steps, generator)
    z = thin(x, p, generator)
    fits = quiet_fit(z, p), paper_fit(z, p), paper_fit(x, 1, "exact")
    return [*(error(network, truth) for network in fits), truth.square().sum().item()]


def rare_errors(seed: int) -> list[float]:
    generator = seeded(2, seed)
    truth, x = rare_case(200_000, generator)
    network = quiet_fit(thin(x, 0.6, generator), 0.6)
    share = error(network, truth) / truth.square().sum().item()
    return [share, (network.nu + 4).abs().mean().item()]


def calibration(truth: Tensor, x: Tensor, generator: torch.Generator) -> list[float]:
    """Coverage over all pairs and over true edges, the false share, and any report on noise."""
    z = thin(x, 0.6, generator)
    network = quiet_fit(z, 0.6)
    low, high = network.intervals()
    covered = ((low <= truth) & (truth <= high)).double()
    found = network.edges(fdr=0.1).select("target", "source").rows()
    false = sum(truth[int(target), int(source)].item() == 0 for target, source in found)

    noise = torch.rand(z.shape, generator=generator) < z.double().mean()
    any_edge = len(quiet_fit(noise, 0.6).edges(fdr=0.1)) > 0
    return [
        covered.mean().item(),
        covered[truth != 0].mean().item(),
        false / max(len(found), 1),
        any_edge,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    seeds = range(parser.parse_args().trials)

    rows = []
    for p, steps in tqdm(DENSE, "dense", leave=False):
        ours, recipe, complete, zero = np.median([dense_errors(p, steps, s) for s in seeds], axis=0)
        rows.append([p, steps, ours, recipe, ours / recipe, complete, ours / zero])
    header = [
        "p",
        "T",
        "default",
        "recipe",
        "default / recipe",
        "l1, complete data",
        "default / no edges",
    ]
    print(markdown(header, rows))

    rare = np.median([rare_errors(seed) for seed in tqdm(seeds, "rare", leave=False)], axis=0)
    print(markdown(["rare: error / squared norm of A", "mean error of nu"], [rare]))

    rows = []
    cases = [("dense", dense_case, 2000), ("dense", dense_case, 8000)]
    for name, case, steps in [*cases, ("rare", rare_case, 50_000), ("rare", rare_case, 200_000)]:
        generators = (seeded(3, steps, seed) for seed in range(5 * len(seeds)))
        progress = tqdm(generators, name, 5 * len(seeds), leave=False)
        rows.append(
            [name, steps, *np.mean([calibration(*case(steps, g), g) for g in progress], axis=0)]
        )
    header = ["set-up", "T", "coverage", "of true edges", "false share", "noise runs with an edge"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
