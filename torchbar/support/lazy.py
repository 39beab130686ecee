"""Libraries that are slow to import, and so are loaded when something in them is first used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["pl", "scipy", "torch"]


class Library:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # as doctest and copy ask
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)


if TYPE_CHECKING:
    import polars as pl
    import scipy
    import torch
else:
    pl, scipy, torch = Library("polars"), Library("scipy"), Library("torch")
