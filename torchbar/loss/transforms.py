"""Lets code that branches on values, or has a gradient written by hand, work under `torch.func`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .precision import without_autocast

Function = Callable[..., tuple[Tensor, ...]]

DIRECTIONS_AT_ONCE = 64


@dataclass(frozen=True)
class Operation:
    """A function of tensors with derivatives of every order, in both modes and under `vmap`.

    Attributes:
        plain: The function in differentiable operations. It returns a tuple.
        branching: How many of the first arguments it may look into. `vmap` loops over those.
        fast: The same function, which autograd need not follow.
        fast_gradient: From the arguments and then the upstream gradients, each argument's
            gradient, or None to leave it to `plain`.
    """

    plain: Function
    branching: int
    fast: Function | None = None
    fast_gradient: Callable[..., Sequence[Tensor | None]] | None = None

    def __call__(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        return _Apply.apply(self, *tensors)

    def pullback(self, count: int, varied: list[int]) -> "Operation":
        """From `count` arguments and the upstream gradients, the gradients of those `varied`."""

        def plain(*tensors: Tensor) -> tuple[Tensor, ...]:
            return self._linearise(tensors[:count], varied)[1](tensors[count:])

        def fast(*tensors: Tensor) -> tuple[Tensor, ...]:
            gradients: Any = self.fast_gradient(*tensors)  # type: ignore[misc]
            wanted = tuple(gradients[index] for index in varied)
            return plain(*tensors) if any(x is None for x in wanted) else wanted

        return Operation(plain, self.branching, fast if self.fast_gradient else None)

    def pushforward(self, count: int, varied: list[int]) -> "Operation":
        """From `count` arguments and the tangents of those `varied`, the results' tangents."""

        def plain(*tensors: Tensor) -> tuple[Tensor, ...]:
            results, pull = self._linearise(tensors[:count], varied)
            # The pullback is linear, so its own pullback is the derivative itself.
            push = torch.func.vjp(pull, tuple(map(torch.zeros_like, results)))[1]
            return push(tensors[count:])[0]

        return Operation(plain, self.branching)

    def _linearise(self, tensors: Sequence[Tensor], varied: list[int]) -> Any:
        def of_varied(*values: Tensor) -> tuple[Tensor, ...]:
            changed = dict(zip(varied, values, strict=True))
            with without_autocast(values[0].device):
                return self.plain(*(changed.get(index, x) for index, x in enumerate(tensors)))

        return torch.func.vjp(of_varied, *(tensors[index] for index in varied))


class _Apply(torch.autograd.Function):
    """Every rule is again an `Operation`, so no order of derivative is ever dropped."""

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        operation, *tensors = arguments
        tensors = [x.detach() if x.requires_grad else x for x in tensors]
        with without_autocast(tensors[0].device):
            return (operation.fast or operation.plain)(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.operation = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.results = [(x.shape, x.dtype) for x in output]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        varied = [index for index, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        filled = [
            tensors[0].new_zeros(shape, dtype=dtype) if x is None else x
            for x, (shape, dtype) in zip(upstream, ctx.results, strict=True)
        ]
        gradients = ctx.operation.pullback(len(tensors), varied)(*tensors, *filled)
        return None, *map(dict(zip(varied, gradients, strict=True)).get, range(len(tensors)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        given = {index: x for index, x in enumerate(tangents) if x is not None}
        derivative = ctx.operation.pushforward(len(tangents), list(given))
        return derivative(*ctx.saved_tensors, *given.values())

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], operation: Operation, *tensors: Tensor) -> Any:
        axes = tuple(axes[1:])
        if all(axis is None for axis in axes[: operation.branching]):
            mapped = torch.vmap(operation.plain, axes, chunk_size=DIRECTIONS_AT_ONCE)
            return Operation(mapped, operation.branching)(*tensors), 0
        pairs = list(zip(tensors, axes, strict=True))
        results = [
            operation(*(x if axis is None else x.select(axis, index) for x, axis in pairs))
            for index in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*results, strict=True))), 0
