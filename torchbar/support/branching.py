"""Draws counts in the order of time, each of which raises the means of later ones."""

import numpy as np

from .compiled import compiled

LARGEST_MEAN = 1e15  # float64 still holds whole numbers there


@compiled
def branch(
    paths: np.ndarray,
    starts: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    dispersion: np.ndarray,
    random: np.random.Generator,
) -> bool:
    """Turn each path's flat means into counts. A source's edges are from `starts[j]` on."""
    size = len(dispersion)
    for cells in paths:
        for first in range(0, len(cells), size):
            for j in range(size):
                mean = cells[first + j]
                if not mean < LARGEST_MEAN:
                    return False
                if dispersion[j] > 0:
                    mean *= random.gamma(1 / dispersion[j], dispersion[j])
                count = cells[first + j] = random.poisson(mean)
                for edge in range(starts[j], starts[j + 1] if count else 0):
                    if first + places[edge] < len(cells):
                        cells[first + places[edge]] += count * weights[edge]
    return True
