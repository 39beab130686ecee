"""Looks at a tensor's values under `torch.func`, and tells when it has none."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def has_values(x: Tensor) -> bool:
    return not (torch.compiler.is_compiling() or x.is_meta)


def unwrapped(*tensors: Tensor) -> list[Tensor]:
    """The values behind any transforms, to look at. Each `vmap` over one adds a first axis."""
    found: list[Tensor] = []
    _Unwrap.apply(found.extend, *(x.detach() for x in tensors))
    return found


def is_mapped(*tensors: Tensor) -> bool:
    """Whether `vmap` runs over any of them."""
    return has_values(tensors[0]) and any(
        x.ndim != whole.ndim for x, whole in zip(tensors, unwrapped(*tensors), strict=True)
    )


class _Unwrap(torch.autograd.Function):
    @staticmethod
    def forward(*arguments: Any) -> None:
        arguments[0](arguments[1:])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: None) -> None:
        pass

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], *arguments: Any) -> tuple[None, None]:
        pairs = zip(arguments, axes, strict=True)
        moved = (x if axis is None else x.movedim(axis, 0) for x, axis in pairs)
        return _Unwrap.apply(*moved), None
