"""What a row of the model regresses on, and how its coefficients map to `A`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..checks import Degree, InputError, check_count


@dataclass(frozen=True)
class Design:
    """A row's coefficients are its base (nu, then covariates) and one for each feature.

    Feature `b * M + j` is node `j`'s history seen through basis function `b`. Without a lag basis
    that is lag `b + 1`, and features are the columns of `A`.
    """

    p: np.ndarray  # (M,)
    q: Degree
    lags: int
    basis: np.ndarray | None  # (L, B), each column with an l1 norm of 1
    covariate_centre: np.ndarray
    covariate_scale: np.ndarray

    @property
    def num_nodes(self) -> int:
        return len(self.p)

    @property
    def num_base(self) -> int:
        return 1 + len(self.covariate_scale)

    @property
    def num_features(self) -> int:
        return self.num_nodes * (self.lags if self.basis is None else self.basis.shape[1])

    @cached_property
    def input_p(self) -> np.ndarray:
        return np.tile(self.p, self.lags)

    @cached_property
    def feature_p(self) -> np.ndarray:
        return np.resize(self.p, self.num_features)

    def expand(self, weights: np.ndarray, basis: np.ndarray | None = None) -> np.ndarray:
        """Feature weights `(R, B*M)` as weights on the lagged inputs, `(R, L*M)`."""
        basis = self.basis if basis is None else basis
        if basis is None:
            return weights
        return (basis @ weights.reshape(len(weights), -1, self.num_nodes)).reshape(len(weights), -1)

    def inputs_of(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The lagged inputs that features draw on, and the matrix that ties their weights."""
        if self.basis is None:
            return features, None
        functions, sources = np.divmod(features, self.num_nodes)
        lags, slots = np.nonzero(self.basis[:, functions])
        inputs, position = np.unique(lags * self.num_nodes + sources[slots], return_inverse=True)
        tie = np.zeros((len(inputs), len(features)))
        tie[position, slots] = self.basis[lags, functions[slots]]
        return inputs, tie

    def with_overlaps(self, features: np.ndarray) -> np.ndarray:
        """Add the features that share an input with these: thinning couples their estimates."""
        if self.basis is None:
            return features
        overlap = (self.basis != 0).T @ (self.basis != 0)
        functions, sources = np.divmod(features, self.num_nodes)
        slots, linked = np.nonzero(np.linalg.matrix_power(overlap, len(overlap))[functions])
        return np.unique(linked * self.num_nodes + sources[slots])


def as_lag_basis(lag_basis: Any, lags: int) -> np.ndarray | None:
    """A matrix as given, or that many blocks of lags, growing in length geometrically."""
    if lag_basis is None:
        return None
    if np.ndim(lag_basis) == 0:
        count = check_count(lag_basis, "lag_basis")
        if count > lags:
            raise InputError(f"lag_basis={count} needs at least as many lags; got lags={lags}.")
        stops = np.geomspace(1, lags + 1, count + 1)[1:].round().astype(int) - 1
        stops = np.maximum(stops, np.arange(1, count + 1))
        basis = np.eye(count)[np.searchsorted(stops, np.arange(lags), side="right")]
    else:
        basis = np.asarray(lag_basis, float)
        if basis.ndim != 2 or len(basis) != lags or not np.isfinite(basis).all():
            raise InputError(
                f"lag_basis must be a count or a finite ({lags}, B) matrix with one row a lag; "
                f"got shape {basis.shape}. Is lags={lags} what you meant?"
            )
        if not 0 < basis.shape[1] == np.linalg.matrix_rank(basis):
            raise InputError("The columns of lag_basis must be independent, and none all zero.")
    # With unit columns, coefficients inside the l1 ball give an A inside it.
    return basis / abs(basis).sum(0)
