"""The delays that all pairs share: a histogram over spans of lags that grow in length."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

GROWTH = 1.5  # a flat span then misses under 1% of the variance of a fading kernel


@dataclass(frozen=True)
class Spans:
    """Span b has the lags from `edges[b]` up to `edges[b + 1]`."""

    edges: np.ndarray

    @classmethod
    def up_to(cls, *ends: int) -> "Spans":
        edges = [1]
        for end in ends:
            while edges[-1] <= end:
                edges.append(min(max(int(edges[-1] * GROWTH), edges[-1] + 1), end + 1))
        return cls(np.array(edges))

    def __len__(self) -> int:
        return len(self.widths)

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    def fading(self, scale: float) -> np.ndarray:
        """The shares of a kernel that fades over so many steps."""
        shares = -np.diff(np.exp(-(self.edges - 1) / scale))
        return shares / shares.sum()

    def by_lag(self, shares: np.ndarray) -> np.ndarray:
        """Lag 1 first, up to the last that has a share."""
        return np.trim_zeros(np.repeat(shares / self.widths, self.widths), "b")
