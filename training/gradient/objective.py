"""Calls a model and a loss on a batch of windows, in the way that keeps the loss right."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchbar import (
    InputError,
    MeanFieldLoss,
    ParticleMissingLoss,
    UnbiasedCountLoss,
    UnbiasedMissingLoss,
    baseline_inputs,
)
from torchbar.checks import check_choice
from torchbar.data.dataset import Batch
from torchbar.loss.cells import usable_cells

from .plain import PlainNetwork


def step_of(module: nn.Module) -> Any:
    return module.step if isinstance(module, PlainNetwork) else module


class Objective:
    """It is no module, so that it adds nothing to a checkpoint."""

    def __init__(self, p: list[float], settings: Mapping[str, Any]) -> None:
        check_choice(settings["loss"], "loss", ("unbiased", "particles", "mean_field"))
        self.lags, self.loss = settings["lags"], settings["loss"]
        self.by_steps = self.loss != "unbiased"
        self.unbiased: nn.Module = UnbiasedMissingLoss(
            p, settings["q"], missing=settings["missing"]
        )
        self.largest = 1.0  # of the counts that a model sees
        if settings["family"] == "counts":
            self.unbiased, self.largest = UnbiasedCountLoss(p), torch.inf
        self.particle = ParticleMissingLoss(p, settings["particles"])
        self.mean_field = MeanFieldLoss(p)
        self.usage: Tensor | None = None  # each node's cells that counted, and that were watched

    def check(self, module: nn.Module, has_covariates: bool) -> None:
        """That the model takes what this loss will give it."""
        names = ["x", "state"] if self.by_steps else ["past"]
        names += ["covariates"] * has_covariates
        try:
            function = step_of(module) if self.by_steps else module
            inspect.signature(getattr(function, "forward", function)).bind(*names)
        except TypeError:
            other = "unbiased" if self.by_steps else "particles"
            raise InputError(
                f"This loss calls module({', '.join(names)}), which {type(module).__name__} does "
                f"not take. Change its forward, or set loss to {other!r}."
            ) from None

    def __call__(
        self, module: nn.Module, batch: Batch, generator: torch.Generator
    ) -> tuple[Tensor, int]:
        """The loss, summed over the batch's steps, and their number."""
        like = next(module.parameters())
        z, known = batch.z, batch.covariates.to(like) if batch.covariates.shape[-1] else None
        if self.by_steps:
            scored, z = batch.scored, z.clamp(max=1).to(like)
            particle = partial(self.particle, generator=generator)
            loss = particle if self.loss == "particles" else self.mean_field
            mean = loss(step_of(module), z, batch.mask, scored=scored, covariates=known)
        else:
            scored = batch.scored[:, self.lags :]
            past = baseline_inputs(z.nan_to_num().clamp(max=self.largest).to(like), self.lags)
            inputs = [past] if known is None else [past, known[:, self.lags :]]
            A, nu = self._checked(module(*inputs), z.shape[-1])
            mean = self.unbiased(z, A, nu, scored)
            if module.training and (gaps := z.isnan()).any():
                cells = usable_cells(~gaps, A.detach()), ~gaps[:, self.lags :]
                usage = torch.stack([each[scored].sum(0) for each in cells])
                self.usage = usage if self.usage is None else self.usage + usage
        steps = int(scored.sum())
        return mean * steps, steps

    def _checked(self, result: Any, num_nodes: int) -> tuple[Tensor, Tensor]:
        shape = num_nodes, self.lags * num_nodes
        if not isinstance(result, tuple) or len(result) != 2 or result[0].shape != shape:
            raise InputError(
                f"For the unbiased loss with lags = {self.lags}, module(past) must return (A, nu), "
                f"with A shaped {shape}. For a model that returns logits, set loss to 'particles'."
            )
        return result


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global generators for a while, and then put them back."""
    others = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(others, device_type=device.type if others else "cuda"):
        (torch if others else torch.default_generator).manual_seed(seed)
        yield
