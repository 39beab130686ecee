"""What a row of the model regresses on, and how its coefficients map to `A`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from ...checks import Degree, InputError, check_count
from ...options import Options


@dataclass(frozen=True)
class Design:
    """A row's coefficients are its base (nu, then covariates) and one for each feature.

    Feature `b * M + j` is node `j`'s history seen through basis function `b`. Without a lag basis
    that is lag `b + 1`, and features are the columns of `A`.
    """

    mean: np.ndarray  # (M,): the value imputed for an input that was not watched
    multiplicity: np.ndarray  # (M,): see `events_a_cell`
    q: Degree
    lags: int
    basis: np.ndarray | None  # (L, B), each column with an l1 norm of 1
    covariate_centre: np.ndarray
    covariate_scale: np.ndarray

    screened: ClassVar[bool] = True  # features join a row by their scores, and are not given

    @property
    def awaits_scan(self) -> bool:
        """Whether its features are still to be chosen, by a scan of the cross-correlograms."""
        return False

    @property
    def lag_breaks(self) -> list[int]:
        """The lags at which a correlogram's spans must break: the blocks' starts, unless many."""
        starts = self.block_starts.tolist()
        return starts if self.basis is None or len(starts) < 12 else starts[-1:]

    @property
    def num_nodes(self) -> int:
        return len(self.mean)

    @property
    def num_base(self) -> int:
        return 1 + len(self.covariate_scale)

    @property
    def num_features(self) -> int:
        return len(self.per_lag)

    @cached_property
    def block_starts(self) -> np.ndarray:
        """The first lag of each block of lags that the basis treats alike, and then `L + 1`."""
        basis = self.basis
        differs = np.ones(self.lags - 1) if basis is None else np.diff(basis, axis=0).any(1)
        return 1 + np.flatnonzero(np.r_[1, differs, 1])

    @cached_property
    def spans(self) -> np.ndarray:
        """`(G, M, 2)`: input `g * M + j` counts node `j`'s events at lags `near` up to `far`."""
        starts = self.block_starts
        return np.repeat(np.c_[starts[:-1], starts[1:]][:, None], self.num_nodes, axis=1)

    @property
    def num_inputs(self) -> int:
        return self.spans.size // 2

    @property
    def entries_an_event(self) -> int:
        """About how many inputs and runs an event has a part in."""
        return len(self.spans)

    @cached_property
    def block_basis(self) -> np.ndarray | None:
        return None if self.basis is None else self.basis[self.block_starts[:-1] - 1]

    @cached_property
    def per_lag(self) -> np.ndarray:
        """The largest weight in `A` that a unit of each feature gives."""
        basis = np.ones((1, self.lags)) if self.basis is None else self.basis
        return np.repeat(abs(basis).max(0), self.num_nodes)

    @cached_property
    def tie(self) -> sparse.csc_array | None:
        """`(inputs, features)`: the weights on the inputs that a unit of each feature gives."""
        if self.block_basis is None:
            return None
        return sparse.kron(self.block_basis, sparse.eye_array(self.num_nodes), format="csc")

    @cached_property
    def squared_norms(self) -> np.ndarray:
        """Of each feature's basis function."""
        squares = np.ones(self.lags) if self.basis is None else (self.basis**2).sum(0)
        return np.repeat(squares, self.num_nodes)

    def permitted(self, options: Options, nodes: list[str]) -> np.ndarray:
        """Which features each row may use."""
        return options.permitted(nodes, self.num_features)

    def carry(self, weights: np.ndarray, other: Any) -> np.ndarray:
        """These weights as a start for the `other` design."""
        return weights

    def by_input(self, weights: np.ndarray) -> np.ndarray:
        return weights if self.tie is None else weights @ self.tie.T

    @property
    def on_itself(self) -> np.ndarray:
        """`(M, features)`: those of each row's own node."""
        return np.tile(np.eye(self.num_nodes, dtype=bool), self.num_features // self.num_nodes)

    def expand(self, weights: np.ndarray, basis: np.ndarray | None = None) -> np.ndarray:
        """Feature weights `(R, B*M)` as weights on the lagged inputs, `(R, L*M)`."""
        basis = self.basis if basis is None else basis
        if basis is None:
            return weights
        return (basis @ weights.reshape(len(weights), -1, self.num_nodes)).reshape(len(weights), -1)

    def inputs_of(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The inputs that features draw on, and the matrix that ties their weights."""
        if (basis := self.block_basis) is None:
            return features, None
        functions, sources = np.divmod(features, self.num_nodes)
        blocks, slots = np.nonzero(basis[:, functions])
        inputs, position = np.unique(blocks * self.num_nodes + sources[slots], return_inverse=True)
        tie = np.zeros((len(inputs), len(features)))
        tie[position, slots] = basis[blocks, functions[slots]]
        return inputs, tie

    def with_overlaps(self, features: np.ndarray) -> np.ndarray:
        """Add the features that share an input with these: thinning couples their estimates."""
        if self.basis is None:
            return features
        overlap = (self.basis != 0).T @ (self.basis != 0)
        functions, sources = np.divmod(features, self.num_nodes)
        slots, linked = np.nonzero(np.linalg.matrix_power(overlap, len(overlap))[functions])
        return np.unique(linked * self.num_nodes + sources[slots])


def with_base(tie: np.ndarray | None, num_base: int) -> np.ndarray | None:
    """Extend a tie matrix to all of a row's coefficients, with the identity on the base."""
    if tie is None:
        return None
    whole = np.eye(num_base + tie.shape[0], num_base + tie.shape[1])
    whole[num_base:, num_base:] = tie
    return whole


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
