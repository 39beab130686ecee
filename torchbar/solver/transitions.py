"""A window as a regression: one row of inputs and targets for each step that counts."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..data.windows import DENSE_ABOVE, Window
from .design import Design

CELLS_AT_ONCE = 2**17


class Weighting(NamedTuple):
    """`Q` numbers for each step, given by pattern. Steps that are not listed have pattern 0."""

    steps: np.ndarray
    patterns: np.ndarray  # of those steps
    weights: np.ndarray  # (Q, patterns)


class Transitions:
    """Sums over its steps add up across windows and processes.

    Without covariates, steps with no event in sight are all alike: they are counted, not stored.

    Attributes:
        times: Where each of the `n` stored steps lies among all those that count.
        inputs: The recorded events that each step follows, sparse `(n, L*M)`.
        targets: The recorded events of each step, sparse `(n, M)`.
        base: A column of ones, then the standardised covariates.
    """

    def __init__(self, window: Window, design: Design) -> None:
        self.design = design
        skipped = np.flatnonzero(~window.counted)
        self.num_steps = len(window.counted) - len(skipped)

        raster, occupied = _occupied_steps(window, design.num_nodes)
        row_of = np.zeros(len(window.counted), np.int32)
        row_of[occupied] = np.arange(1, len(occupied) + 1)

        stored = np.full(len(window.counted) + design.lags, design.num_base > 1)
        for lag in range(design.lags + 1):
            stored[occupied + lag] = True
        stored[window.counted.argmax() if self.num_steps else 0] = True
        steps = np.flatnonzero(stored[: -design.lags] & window.counted)
        self.times = steps - np.searchsorted(skipped, steps)

        lagged = [raster[row_of[steps - lag]] for lag in range(1, design.lags + 1)]
        self.inputs = sparse.hstack(lagged, format="csr") if design.lags > 1 else lagged[0]
        self.inputs_by_column, self.targets = self.inputs.tocsc(), raster[row_of[steps]].tocsc()
        covariates = (window.covariates[steps] - design.covariate_centre) / design.covariate_scale
        self.base = np.c_[np.ones(len(steps)), covariates]
        self.tables: dict[int, Any] = {}  # where `patterns.table_of` keeps its results

    def __len__(self) -> int:
        return self.num_steps

    @cached_property
    def base_groups(self) -> np.ndarray:
        """A number for each step, shared by the steps with the same covariates."""
        rows = np.ascontiguousarray(self.base).view(f"V{self.base.shape[1] * 8}").ravel()
        return np.unique(rows, return_inverse=True)[1]

    @cached_property
    def features(self) -> sparse.csr_array:
        """Unbiased estimates of the features, `(n, B*M)`."""
        values = (1 / self.design.input_p).take(self.inputs.indices)
        scaled = sparse.csr_array(
            (values, self.inputs.indices, self.inputs.indptr), self.inputs.shape
        )
        return scaled if self.design.basis is None else scaled @ self._tie

    @cached_property
    def _tie(self) -> sparse.csr_array:
        identity = sparse.eye_array(self.design.num_nodes)
        return sparse.kron(sparse.csr_array(self.design.basis), identity, format="csr")

    @cached_property
    def _moments(self) -> sparse.csr_array:
        """The features; with a basis, also their squares and unbiased estimates of true squares."""
        if self.design.basis is None:
            return self.features
        squares = self.features.power(2)
        excess = (self.inputs @ self._tie.power(2)).multiply(self._thinning_variance[None])
        return sparse.hstack([self.features, squares, squares - excess], format="csr")

    @cached_property
    def _thinning_variance(self) -> np.ndarray:
        return (1 - self.design.feature_p) / self.design.feature_p**2

    def _split_moments(self, sums: np.ndarray) -> np.ndarray:
        if self.design.basis is None:
            return np.stack([sums, sums / self.design.feature_p, sums])
        return np.stack(np.split(sums, 3, axis=-1))

    @cached_property
    def _totals(self) -> np.ndarray:
        if self.design.basis is None:
            return np.diff(self.inputs_by_column.indptr) / self.design.input_p
        return self._moments.sum(0)

    def feature_sums(self) -> np.ndarray:
        """`(3, B*M)`: sums of the features, of their squares, and of the true squares."""
        return self._split_moments(self._totals)

    def sums_before_events(self) -> np.ndarray:
        """`(3, M, B*M)`: the same, over the steps at which each node was recorded."""
        if not self.is_dense:
            return self._split_moments(_to_array(self.targets.T @ self._moments))
        parts = (slice(start, start + 1024) for start in range(0, len(self.times), 1024))
        products = (self._bits[0][:, part] @ self._dense_moments[part] for part in parts)
        return self._split_moments(reduce(np.add, products))

    @property
    def recorded(self) -> np.ndarray:
        return np.diff(self.targets.indptr)

    @cached_property
    def is_dense(self) -> bool:
        return self.inputs.nnz > DENSE_ABOVE * self.inputs.shape[0] * self.inputs.shape[1]

    @cached_property
    def every_step(self) -> np.ndarray:
        return np.arange(len(self.times))

    @cached_property
    def _bits(self) -> tuple[np.ndarray, np.ndarray]:
        return _to_array(self.targets.T), _to_array(self.inputs_by_column.T)

    def encode(self, target: int, inputs: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """For each stored step, the sum of its events' keys: the target's, then the inputs'."""
        codes = np.zeros(len(self.times), keys.dtype)
        columns = [
            (self.targets, target, 0),
            *((self.inputs_by_column, j, 1) for j in inputs.tolist()),
        ]
        for key, (matrix, j, side) in zip(keys, columns, strict=True):
            if self.is_dense:
                codes += key * self._bits[side][j]
            else:
                codes[matrix.indices[matrix.indptr[j] : matrix.indptr[j + 1]].astype(np.intp)] += (
                    key
                )
        return codes

    @cached_property
    def _dense_moments(self) -> np.ndarray:
        if self.design.basis is None:
            return self._bits[1].T * (1 / self.design.input_p)
        return _to_array(self._moments)

    def weighted_sums(self, weightings: Sequence[Weighting]) -> Iterator[np.ndarray]:
        """For each weighting, `(3, Q, B*M)` weighted feature sums."""
        costs = [len(weights) * len(steps) for steps, _, weights in weightings]
        groups = np.cumsum(costs) // CELLS_AT_ONCE
        for _, members in groupby(zip(groups, weightings, strict=True), key=itemgetter(0)):
            group = [weighting for _, weighting in members]
            sums = self._dense_sums(group) if self.is_dense else self._sparse_sums(group)
            moments, row = self._split_moments(sums), 0
            for *_, weights in group:
                yield moments[:, row : row + len(weights)]
                row += len(weights)

    def _dense_sums(self, group: list[Weighting]) -> np.ndarray:
        by_step = np.concatenate([weights.take(patterns, 1) for _, patterns, weights in group])
        return by_step @ self._dense_moments

    def _sparse_sums(self, group: list[Weighting]) -> np.ndarray:
        """The quiet pattern's weight applies to every step, and the others add their difference."""
        values = [(w - w[:, :1]).take(patterns, 1).ravel() for _, patterns, w in group]
        steps = [each.steps for each in group for _ in each.weights]
        starts = np.cumsum([0, *map(len, steps)], dtype=np.int32)
        entries = np.concatenate(values), np.concatenate(steps, dtype=np.int32), starts
        by_step = sparse.csr_array(entries, shape=(len(steps), len(self.times)))
        quiet = np.concatenate([weights[:, :1] for *_, weights in group])
        return (by_step @ self._moments).toarray() + quiet * self._totals

    @cached_property
    def second_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Unbiased sums of `x x'` and of `target x'`, for `x` the base and all the features."""
        x = sparse.hstack([sparse.csr_array(self.base), self.features], format="csr")
        if self.is_dense:
            x = _to_array(x)
        gram, matched = (_to_array(left.T @ x) for left in (x, self.targets))

        gram[0, 0] = self.num_steps
        inputs = self.inputs.sum(0) * (1 - self.design.input_p) / self.design.input_p**2
        excess = sparse.diags_array(inputs)
        if self.design.basis is not None:
            excess = self._tie.T @ excess @ self._tie
        gram[self.design.num_base :, self.design.num_base :] -= excess.toarray()
        return gram, matched / self.design.p[:, None]


def _occupied_steps(window: Window, num_nodes: int) -> tuple[sparse.csr_array, np.ndarray]:
    """A raster of an empty row and then the steps that hold an event, and those steps."""
    fits = len(window.counted) * num_nodes < 2**31
    nodes: np.ndarray = window.cells.astype(np.int32 if fits else np.int64)
    steps = nodes // num_nodes
    nodes -= steps * num_nodes
    opens = np.ones(len(steps), bool)
    opens[1:] = steps[1:] != steps[:-1]
    firsts = np.flatnonzero(opens)
    starts = np.r_[0, firsts, len(nodes)].astype(np.int32)
    entries = np.ones(len(nodes), np.int8), nodes.astype(np.int32, copy=False), starts
    return sparse.csr_array(entries, shape=(len(firsts) + 1, num_nodes)), steps[firsts]


def _to_array(matrix: np.ndarray | sparse.sparray) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return matrix
    # SciPy adds into the array, and on fresh zero pages that faults twice: give it one to clear.
    return matrix.toarray(out=np.empty(matrix.shape, matrix.dtype))
