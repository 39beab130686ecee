"""The design in which each pair has its own lags, and the choice between it and the plain one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from ...options import Options
from .design import Design, as_lag_basis

FINEST_UP_TO = 40  # lags that are scanned one by one


def grain_of(lags: int) -> int:
    """The resolution, in steps, of the ends of a pair's own window."""
    return -(-lags // FINEST_UP_TO)


@dataclass(frozen=True)
class WindowDesign(Design):
    """Each pair has its own window of lags, or none.

    Feature `b * M + j` is the mean of node `j`'s events over the `b`th of the windows that it has.
    """

    windows: np.ndarray  # [target, source]: lags `near` up to `far`; the two are equal for none
    scanned: bool = True

    screened: ClassVar[bool] = False

    @property
    def awaits_scan(self) -> bool:
        return not self.scanned

    @property
    def lag_breaks(self) -> list[int]:
        return [*range(1, self.lags + 1, grain_of(self.lags)), self.lags + 1]

    @cached_property
    def _distinct(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each source, its windows after an empty one, and which of them each target has."""
        chosen = self.windows * (np.diff(self.windows) > 0)
        padded = np.pad(chosen, ((1, 0), (0, 0), (0, 0))).swapaxes(0, 1)
        return [np.unique(each, axis=0, return_inverse=True) for each in padded]

    @cached_property
    def spans(self) -> np.ndarray:
        most = max(len(own) for own, _ in self._distinct)
        spans = np.ones((max(most - 1, 1), self.num_nodes, 2), np.int64)
        for source, (own, _) in enumerate(self._distinct):
            spans[: len(own) - 1, source] = own[1:]
        return spans

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The target, source and feature of each pair that has a window."""
        which = np.array([places.ravel()[1:] for _, places in self._distinct]).T
        targets, sources = which.nonzero()
        return targets, sources, (which[targets, sources] - 1) * self.num_nodes + sources

    @property
    def entries_an_event(self) -> int:
        return int(np.diff(self.spans).sum() / self.num_nodes) + 1

    @cached_property
    def per_lag(self) -> np.ndarray:
        return 1 / np.diff(self.spans).ravel().clip(1)

    @cached_property
    def squared_norms(self) -> np.ndarray:
        return self.per_lag

    @cached_property
    def tie(self) -> sparse.csc_array:
        return sparse.diags_array(self.per_lag, format="csc")

    def permitted(self, options: Options, nodes: list[str]) -> np.ndarray:
        targets, _, features = self.pairs
        mask = np.zeros((self.num_nodes, self.num_features), bool)
        mask[targets, features] = True
        return mask

    def expand(self, weights: np.ndarray, basis: np.ndarray | None = None) -> np.ndarray:
        lags = np.arange(1, self.lags + 1)[:, None, None]
        inside = (self.spans[..., 0] <= lags) & (lags < self.spans[..., 1])
        lag, function, source = np.nonzero(inside)
        features, columns = np.array([function, lag]) * self.num_nodes + source
        shape = self.num_features, self.lags * self.num_nodes
        return weights @ sparse.csr_array((self.per_lag[features], (features, columns)), shape)

    def by_pair(self, values: np.ndarray) -> np.ndarray:
        """From `(M, features)` to `(M, M)`, with 0 for a pair that has no window."""
        targets, sources, features = self.pairs
        spread = np.zeros((self.num_nodes, self.num_nodes))
        spread[targets, sources] = values[targets, features]
        return spread

    def by_feature(self, values: np.ndarray) -> np.ndarray:
        """From `(M, M)` to `(M, features)`."""
        return np.tile(values, len(self.spans))

    def carry(self, weights: np.ndarray, other: Any) -> np.ndarray:
        """Each pair keeps its weight at the lags that it keeps, spread over its new window."""
        common = lags_in_common(self.windows, other.windows)
        return other.by_feature(self.by_pair(weights * self.per_lag) * common)

    def inputs_of(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return features, np.diag(self.per_lag[features])


def lags_in_common(windows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each pair, how many lags its two windows share."""
    near, far = np.moveaxis(np.array([windows, others]), 3, 0)
    return (far.min(0) - near.max(0)).clip(0)


def design_for(
    options: Options, multiplicity: np.ndarray, covariates: int, windows: np.ndarray | None = None
) -> Design:
    """With imputed means of 0, and unscaled covariates. `windows` are those of a scan."""
    size, units = len(multiplicity), (np.zeros(covariates), np.ones(covariates))
    parts = np.zeros(size), multiplicity, options.q, options.lags
    if not options.chooses_windows:
        return Design(*parts, as_lag_basis(options.lag_basis, options.lags), *units)
    if windows is None:
        return WindowDesign(*parts, None, *units, np.zeros((size, size, 2), int), scanned=False)
    return WindowDesign(*parts, None, *units, windows)
