"""Loops that Numba compiles on their first call, and keeps on disk for later ones."""

from collections.abc import Callable
from typing import TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# These let sums use vector instructions, and still keep NaN and infinity.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp"}}


def compiled(function: Function) -> Function:
    try:
        return numba.njit(cache=True, **OPTIONS)(function)  # type: ignore[call-overload]
    except RuntimeError:  # no folder can be written to, so each process compiles for itself
        return numba.njit(**OPTIONS)(function)  # type: ignore[call-overload]
