"""Shares compiled work among as many threads as torch uses."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")

THREADED_FROM = 50_000


def threads_for(work: float) -> int:
    return torch.get_num_threads() if work >= THREADED_FROM else 1


def in_threads(
    function: Callable[[Any], Result], items: Sequence[Any], work: float = math.inf
) -> list[Result]:
    """Map a function that mostly runs compiled loops, over `work` numbers an item."""
    if (count := min(threads_for(work), len(items))) < 2:
        return [*map(function, items)]
    with ThreadPoolExecutor(count) as pool:
        return [*pool.map(function, items)]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The solver's matrices are small, and BLAS's idle threads would spin on the cores it needs."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 - its BLAS has to be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
