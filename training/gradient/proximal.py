"""The step after an optimizer's: soft-threshold, then project, both in the optimizer's metric.

An optimizer that divides a weight's gradient by `d` must divide its threshold by `d` too, and
project by the distance that `d` defines. Otherwise it comes to rest at another objective's minimum.
"""

import math
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn, optim

from torchbar import project_l1_ball
from torchbar.checks import InputError, listing, warn

LEAST_METRIC = 1e-12
NO_METRIC = (
    "has no known step size for each weight, so it reaches the minimum of the l1 objective only on "
    "whole batches and inside the ball. SGD, Adam and their relatives have no such limit."
)


class StepSize(NamedTuple):
    """A steady gradient `g` moves a weight by `rate * g / metric` a step."""

    rate: float
    metric: Tensor | None = None


def step_size(optimizer: optim.Optimizer, group: dict[str, Any], state: Any) -> StepSize | None:
    """That of the step just taken, or None if the optimizer has none for each weight."""
    rate = float(group.get("lr", math.nan))
    if isinstance(optimizer, optim.SGD):
        momentum = group["momentum"]
        return StepSize(rate * (1 - group["dampening"]) / (1 - momentum) if momentum else rate)
    if isinstance(optimizer, optim.ASGD):
        return StepSize(float(state.get("eta", 0)))
    known = optim.Adam, optim.AdamW, optim.NAdam, optim.RAdam, optim.Adamax, optim.RMSprop
    if not isinstance(optimizer, (*known, optim.Adagrad, optim.Adadelta)):
        return None
    if not (steps := float(state.get("step", 0))):  # loss scaling skips a step that overflows
        return StepSize(0.0)

    eps = group["eps"]
    if isinstance(optimizer, optim.Adagrad):
        return StepSize(rate / (1 + (steps - 1) * group["lr_decay"]), state["sum"].sqrt() + eps)
    if isinstance(optimizer, optim.Adadelta):
        return StepSize(rate, ((state["square_avg"] + eps) / (state["acc_delta"] + eps)).sqrt())
    if isinstance(optimizer, optim.RMSprop):
        variance = (state["square_avg"] - state.get("grad_avg", 0) ** 2).clamp(min=0)
        return StepSize(rate / (1 - group["momentum"]), variance.sqrt() + eps)
    if isinstance(optimizer, optim.Adamax):
        return StepSize(rate, state["exp_inf"])
    beta = group["betas"][1]
    if isinstance(optimizer, optim.RAdam):
        limit = 2 / (1 - beta) - 1
        memory = limit - 2 * steps * beta**steps / (1 - beta**steps)
        if memory <= 5:
            return StepSize(rate)
        rate *= math.sqrt((memory - 4) * (memory - 2) * limit / (limit - 4) / (limit - 2) / memory)
    variance = state.get("max_exp_avg_sq", state["exp_avg_sq"]) / (1 - beta**steps)
    return StepSize(rate, variance.sqrt() + eps)


def parameters_named(module: nn.Module, patterns: list[str], needed: bool) -> list[str]:
    named = [name for name, x in module.named_parameters() if x.requires_grad]
    matches = {each: [name for name in named if fnmatchcase(name, each)] for each in patterns}
    if not all(matches.values()) or (needed and not matches):
        raise InputError(
            "lam and radius act on the parameters that constrained names, but it names "
            f"{listing(matches) or 'none'}. The model has {listing(named)}."
        )
    return sorted({name for each in matches.values() for name in each})


class ProximalStep:
    """Keeps each row of some parameters sparse and inside an l1 ball. A vector is one row."""

    def __init__(
        self, parameters: Sequence[Tensor], lam: float, radius: float, rates: Sequence[Tensor] = ()
    ) -> None:
        """No entry of `rates` may be negative, whether or not it is among the `parameters`."""
        self.rates = rates
        self.parameters, self.lam, self.radius = set(parameters), lam, radius
        self.before: dict[Tensor, tuple[Tensor, float]] = {}  # signs, and the gradient's norm

    @torch.no_grad()
    def project(self) -> None:
        self._clamp()
        for parameter in self.parameters:
            self._update(parameter, 0.0, None)

    @torch.no_grad()
    def prepare(self, optimizer: optim.Optimizer) -> None:
        """Call it whenever the gradients are ready, before any clipping."""
        for parameter, gradient, group in self._stepped(optimizer):
            if step_size(optimizer, group, {}) is None:
                # With no metric, give the optimizer the penalised objective's steepest slope.
                warn(f"{type(optimizer).__name__} {NO_METRIC}")
                at_zero = gradient.clamp(-self.lam, self.lam) * (parameter == 0)
                gradient += self.lam * parameter.sign() - at_zero
            side = parameter.sign().where(parameter != 0, -gradient.sign())
            self.before.setdefault(parameter, (side, float(gradient.norm())))

    @torch.no_grad()
    def follow(self, optimizer: optim.Optimizer) -> None:
        """Finish the step that the optimizer has just taken."""
        self._clamp()
        for parameter, gradient, group in self._stepped(optimizer):
            side, norm = self.before.pop(parameter)
            size = step_size(optimizer, group, optimizer.state.get(parameter, {}))
            if size is None:  # the penalty was in the step, so a weight stops where it crosses zero
                parameter *= (parameter.sign() == side) | (self.lam == 0)
                self._update(parameter, 0.0, None)
                continue
            # Clipping shortens the step, and must shorten the penalty's share with it.
            kept = min(float(gradient.norm()) / norm, 1.0) if 0 < norm < math.inf else 1.0
            self._update(parameter, size.rate * kept * self.lam, size.metric)

    def _clamp(self) -> None:
        """The threshold and the ball keep signs, so this is the first part of one projection."""
        for parameter in self.rates:
            parameter.clamp_(min=0)

    def _stepped(self, optimizer: optim.Optimizer) -> Iterator[tuple[Tensor, Tensor, Any]]:
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                if parameter in self.parameters and parameter.grad is not None:
                    yield parameter, parameter.grad, group

    def _update(self, parameter: Tensor, threshold: float, metric: Tensor | None) -> None:
        shape = (len(parameter), -1) if parameter.ndim > 1 else (1, -1)
        rows = parameter.reshape(shape).to(torch.promote_types(parameter.dtype, torch.float32))
        if metric is not None:
            metric = metric.reshape(shape).to(rows).clamp(min=LEAST_METRIC)
        cut = threshold if metric is None else threshold / metric
        rows = rows.sign() * (rows.abs() - cut).clamp(min=0)
        inside = self.radius * (1 - max(torch.finfo(parameter.dtype).eps, 1e-12))  # once rounded
        parameter.copy_(project_l1_ball(rows, inside, metric=metric).view(parameter.shape))
