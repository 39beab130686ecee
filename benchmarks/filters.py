"""Accuracy of the approximate filters: against the exact one, and against the true events."""

import numpy as np
import torch

from torchbar import filter_events, smooth_events, thin
from torchbar.simulate import random_process

from .common import markdown, seeded

SMALL = [(81, (-1, 1), 0.0), (20, (1, 2), -3.0), (15, (-3, 3), -1.0)]  # edges, weights, nu
SEEDS = range(10)


def distances(edges: int, weights: tuple[float, float], nu: float, seed: int) -> list[float]:
    process = random_process(9, edges, weights, nu, generator=(generator := seeded(40, seed)))
    z = thin(process.sample(500, generator), 0.6, generator)
    methods = "exact", "particle", "marginal"
    exact, *others = (filter_events(process, z, 0.6, method=name).predicted for name in methods)
    smoothed = [smooth_events(process, z, 0.6, method=name) for name in ("exact", "marginal")]
    gaps = *(other - exact for other in others), smoothed[1] - smoothed[0]
    return [gap.abs().mean().item() for gap in gaps]


def miscalibration() -> list[float]:
    """The largest gap between a tenth of the cells' mean probability and their share of events."""
    process = random_process(200, 500, (-2, 2.5), -1.5, generator=(generator := seeded(41)))
    x = process.sample(5000, generator)
    z = thin(x, 0.6, generator)
    result, gaps = filter_events(process, z, 0.6), []
    for chances in (result.predicted, result.filtered, smooth_events(process, z, 0.6)):
        errors = (x - chances).flatten()[chances.flatten().argsort()]
        gaps.append(torch.stack([tenth.mean() for tenth in errors.chunk(10)]).abs().max().item())
    return gaps


def main() -> None:
    rows = [[*case, *np.mean([distances(*case, s) for s in SEEDS], axis=0)] for case in SMALL]
    print(markdown(["M = 9: edges", "weights", "nu", "particle", "marginal", "smoother"], rows))
    print(markdown(["M = 200: predicted", "filtered", "smoothed"], [miscalibration()]))


if __name__ == "__main__":
    main()
