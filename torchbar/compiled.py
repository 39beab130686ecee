"""Loops that Numba compiles on their first call, and keeps on disk for later ones."""

from collections.abc import Callable
from typing import TypeVar

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., object])

# These let sums use vector instructions, and still keep NaN and infinity.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp"}}


def compiled(function: Function) -> Function:
    try:
        return numba.njit(cache=True, **OPTIONS)(function)  # type: ignore[call-overload]
    except RuntimeError:  # no folder can be written to, so each process compiles for itself
        return numba.njit(**OPTIONS)(function)  # type: ignore[call-overload]


def unsigned(array: np.ndarray) -> np.ndarray:
    """The same bits. With such indices a loop need not check for negative ones."""
    return array.view(f"u{array.itemsize}")
