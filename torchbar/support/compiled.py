"""Loops that Numba compiles on their first call, and keeps on disk for later ones."""

import gc
import hashlib
import logging
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])

# These let sums use vector instructions, and still keep NaN and infinity.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp"}}
COMPILING = (
    "torchbar is compiling its loops, which can take a minute. Later runs will find them ready."
)
_OURS: list[object] = []


def compiled(function: Function) -> Function:
    dispatcher = numba.njit(**OPTIONS, no_cfunc_wrapper=True)(function)  # type: ignore[call-overload]
    with suppress(RuntimeError, OSError):  # with no folder to write to, each process compiles
        dispatcher._cache = SourceCache(function)
    _OURS.append(dispatcher)
    return dispatcher


def subroutine(function: Function) -> Function:
    """For what only compiled loops call. It compiles faster, with no entry from Python."""
    return register_jitable(**OPTIONS)(function)


class Compilations(event.Listener):
    """Says once why a fit is slow to start. Pausing the garbage collector saves a tenth of that."""

    said, paused_for = False, None

    def on_start(self, started: event.Event) -> None:
        # It hears every compilation in the process, so it must assume nothing of the others.
        if any(started.data.get("dispatcher") is each for each in _OURS):
            if not self.said:
                self.said = True
                logging.getLogger("torchbar").warning(COMPILING)
            if gc.isenabled():
                self.paused_for = started.data
                gc.disable()

    def on_end(self, ended: event.Event) -> None:
        if ended.data is self.paused_for:
            gc.enable()


event.register("numba:compile", Compilations())


def unsigned(array: np.ndarray) -> np.ndarray:
    """The same bits. With such indices a loop need not check for negative ones."""
    return array.view(f"u{array.itemsize}")


class SourceCache(FunctionCache):
    """Numba's cache, under file names that change with any source that a loop may draw on.

    Numba's own names outlive an upgrade, and it looks only at the function's own file.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        source = Path(function.__code__.co_filename)
        self.stem, self.digest = source.stem, _digest(source)
        name = f"{self.stem}.{self.digest}.{function.__name__}.{sys.implementation.cache_tag}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, self.digest)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a damaged pickle can raise anything; compile, and start a new index
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):  # the loop runs as well if it cannot be kept
            super().save_overload(*arguments)
            for file in Path(self.cache_path).glob(f"{self.stem}.*.nb[ci]"):
                if self.digest not in file.name:
                    file.unlink()


@cache
def _digest(source: Path) -> str:
    """Of a module and, in turn, of those that it imports from this package."""
    text = source.read_text(encoding="utf-8")
    for dots, name in re.findall(r"^from (\.+)([\w.]*) import", text, re.MULTILINE):
        module = source.parents[len(dots) - 1].joinpath(*name.split("."))
        text += _digest(module / "__init__.py" if module.is_dir() else module.with_suffix(".py"))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
