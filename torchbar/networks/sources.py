"""Where the events of a network of counts come from, and how fast they multiply."""

from dataclasses import dataclass

import numpy as np

from ..support.lazy import scipy

SOURCES = ["own past", "neighbours", "other nodes", "outside"]
SLIGHT = 0.1  # a share of the events that is negligible


@dataclass(frozen=True, eq=False)
class Sources:
    """What a network keeps for its intervals on the shares and on the reproduction number."""

    neighbours: np.ndarray  # the map that the fit was given, indexed like `A`
    shares: np.ndarray  # of events, from each of `SOURCES`: a row for each node, then one for all
    errors: np.ndarray  # their standard errors
    radii: np.ndarray  # spectral radius and standard error, for the lower and the upper limit's `A`

    def radius_limits(self, errors: float) -> tuple[float, float]:
        """Limits at so many standard errors. The upper is at least that of the own-past share."""
        (low, below), (high, above) = self.radii.tolist()
        own = float(self.shares[-1, 0] + errors * self.errors[-1, 0])
        return max(low - errors * below, 0.0), max(high + errors * above, own)


def by_source(A: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """`A` in three parts: each node on itself, the map's pairs, and the other pairs."""
    own, near = np.diag(A.diagonal()), A * (neighbours > 0)
    return np.array([own, near, A - own - near])


def spectral_radius(A: np.ndarray) -> float:
    """By strongly connected component, since rounding gives long chains false eigenvalues."""

    count, labels = scipy.sparse.csgraph.connected_components(A != 0, connection="strong")
    parts = (np.flatnonzero(labels == label) for label in range(count))
    return float(max(abs(np.linalg.eigvals(A[np.ix_(part, part)])).max() for part in parts))
