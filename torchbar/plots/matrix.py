"""Weights that are not a fitted network's: a plain matrix, and its entries as edges."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
import torch

from ..checks import InputError
from ..support.tensors import count_lags


def by_lag(weights: Any, nodes: Sequence[Any] | None) -> tuple[np.ndarray, list[str]]:
    """`(M, L*M)` as `[target, lag, source]`, and the nodes' names. NaN counts as no edge."""
    try:
        A = torch.as_tensor(weights).detach().cpu().double()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"Give a network or a matrix; got {type(weights).__name__}.") from None
    shape, names = (-1, count_lags(A), len(A)), range(len(A)) if nodes is None else nodes
    if len(names) != len(A):
        raise InputError(f"The matrix has {len(A)} rows, but nodes has {len(names)} names.")
    return A.where(~A.isnan(), 0).reshape(shape).numpy(), [*map(str, names)]


def strongest_lag(A: np.ndarray) -> np.ndarray:
    return np.take_along_axis(A, abs(A).argmax(1, keepdims=True), axis=1)[:, 0]


def edge_table(weights: Any, nodes: Sequence[Any] | None) -> pl.DataFrame:
    """The source, target, lag and weight of the non-zero entries, strongest first."""
    A, nodes = by_lag(weights, nodes)
    (targets, lags, sources), names = A.nonzero(), pl.Series(nodes, dtype=pl.String)
    ends = {"source": names[sources], "target": names[targets]}
    table = pl.DataFrame(ends | {"lag": lags + 1, "weight": A[targets, lags, sources]})
    return table.sort(pl.col("weight").abs(), descending=True, maintain_order=True)
