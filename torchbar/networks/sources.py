"""Where the events of a network of counts come from, and how fast they multiply."""

from dataclasses import dataclass

import numpy as np

SOURCES = ["own past", "neighbours", "other nodes", "outside"]


@dataclass(frozen=True, eq=False)
class Sources:
    """What a network keeps for its intervals on totals.

    Attributes:
        neighbours: The map that the fit was given, indexed like `A`.
        shares: Of each of `SOURCES`, with a row for each node and then one for all.
        errors: Their standard errors.
        radii: The spectral radius and its standard error, of a cautious and of a generous `A`.
    """

    neighbours: np.ndarray
    shares: np.ndarray
    errors: np.ndarray
    radii: np.ndarray

    def radius_limits(self, errors: float) -> tuple[float, float]:
        """Own weights that were too weak to be kept would reproduce as well."""
        (low, below), (high, above) = self.radii.tolist()
        own = float(self.shares[-1, 0] + errors * self.errors[-1, 0])
        return max(low - errors * below, 0.0), max(high + errors * above, own)


def by_source(A: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """`A` in three parts: each node on itself, the map's pairs, and the other pairs."""
    own, near = np.diag(A.diagonal()), A * (neighbours > 0)
    return np.array([own, near, A - own - near])


def spectral_radius(A: np.ndarray) -> float:
    """By strongly connected components, since rounding gives a long chain a radius of its own."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(A != 0, connection="strong")
    parts = (np.flatnonzero(labels == label) for label in range(count))
    return float(max(abs(np.linalg.eigvals(A[np.ix_(part, part)])).max() for part in parts))
