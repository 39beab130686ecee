"""Checks of what users pass as tensors. They stand apart, so that reading a file needs no torch."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import InputError, listing, warn
from .values import has_values, unwrapped

# The fraction of events recorded: a number, one a node, or a mapping from node name.
Recorded = float | Sequence[float] | Mapping[str, float] | np.ndarray | Tensor


def constant(p: Any) -> Any:
    """`p` without its gradient."""
    if isinstance(p, Tensor) and p.requires_grad:
        warn(
            "p requires a gradient, but gets none. The losses correct for a known p, and the p at "
            "which one is least is no estimate of it: a lower p with higher rates explains much "
            "the same record. Pass p.detach(), and see estimate_p."
        )
    return p.detach() if isinstance(p, Tensor) else p


def check_fraction(p: Recorded, nodes: Sequence[str] | int | None = None) -> Tensor:
    """Return `p` in float64: one value a node if the nodes, or their number, are given."""
    names = [str(i) for i in range(nodes)] if isinstance(nodes, int) else nodes
    if isinstance(p, Mapping):
        if nodes is None or isinstance(nodes, int):
            raise InputError("Nodes have no names here: give p as a number or one value a node.")
        p = _in_node_order(p, nodes)
    p = constant(p).cpu() if isinstance(p, Tensor) else p
    try:
        values = torch.as_tensor(p, dtype=torch.float64, device="cpu").clone()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"p must be a number or one number a node; got {p!r}.") from None

    if values.ndim > 1 or (values.ndim == 1 and names is not None and len(values) != len(names)):
        wanted = "" if names is None else f" ({len(names)})"
        raise InputError(
            f"p must be a number or one number a node{wanted}; got shape {tuple(values.shape)}."
        )
    if (outside := ~((values > 0) & (values <= 1))).any():
        wrong = outside.reshape(-1).nonzero().flatten().tolist()
        where = f" for node {names[wrong[0]] if names else wrong[0]!r}" if values.ndim else ""
        raise InputError(
            "p is the fraction of events recorded and must lie in (0, 1], such as 0.75; "
            f"got {values.reshape(-1)[wrong[0]].item():g}{where}."
        )
    return values if names is None else values.expand(len(names)).clone()


def _in_node_order(p: Mapping[str, float], nodes: Sequence[str]) -> list[float]:
    by_name = {str(name): value for name, value in p.items()}
    if unknown := sorted(by_name.keys() - set(nodes)):
        raise InputError(f"p names {listing(unknown)}, but the nodes are {listing(nodes)}.")
    if missing := [name for name in nodes if name not in by_name]:
        raise InputError(f"p has no value for {listing(missing)}. Give one for every node.")
    return [by_name[name] for name in nodes]


def check_binary(x: Tensor, name: str) -> None:
    if x.dtype == torch.bool or not has_values(x) or x.numel() == 0:
        return
    (x,) = unwrapped(x)
    if x.is_floating_point():
        low, high = torch.aminmax(torch.addcmul(x, x, x, value=-1))
        binary = low == 0 and high == 0
    else:
        binary = x.min() >= 0 and x.max() <= 1
    if not binary:
        index = tuple(((x != 0) & (x != 1)).nonzero()[0].tolist())
        raise InputError(
            f"{name} must hold only 0 and 1, but {name}{list(index)} is {x[index].item():g}. "
            f"For counts, pass {name} > 0."
        )


def check_raster(x: Tensor, name: str, num_nodes: int, least_steps: int = 0) -> None:
    if x.ndim < 2 or x.shape[-1] != num_nodes:
        raise InputError(
            f"{name} must have shape (*, T, {num_nodes}), with time before nodes; "
            f"got {tuple(x.shape)}."
        )
    if x.shape[-2] < least_steps:
        raise InputError(f"{name} needs at least {least_steps} steps; it has {x.shape[-2]}.")


def count_lags(A: Tensor, batch: tuple[int, ...] = ()) -> int:
    """`A` may have one matrix for each sequence of a `batch` of that shape."""
    sound = A.ndim >= 2 and A.numel() and broadcasts(A.shape[:-2], batch)
    if not sound or A.shape[-1] % A.shape[-2]:
        each = f", or {tuple(batch)} + that for one a sequence" if batch else ""
        raise InputError(f"A must have shape (M, lags * M){each}; got {tuple(A.shape)}.")
    return A.shape[-1] // A.shape[-2]


def broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(shape[k] in (1, to[k]) for k in range(-len(shape), 0))
