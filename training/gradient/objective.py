"""Calls a model and a loss on a batch of windows, in the way that keeps the loss right."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchbar import (
    InputError,
    ParticleMissingLoss,
    UnbiasedCountLoss,
    UnbiasedMissingLoss,
    baseline_inputs,
)
from torchbar.checks import check_choice
from torchbar.data.dataset import Batch
from torchbar.loss.cells import usable_cells

from .plain import PlainNetwork


class Objective:
    """It is no module, so that it adds nothing to a checkpoint."""

    def __init__(self, p: list[float], settings: Mapping[str, Any]) -> None:
        check_choice(settings["loss"], "loss", ("unbiased", "particles"))
        self.lags, self.by_particles = settings["lags"], settings["loss"] == "particles"
        self.unbiased: nn.Module = UnbiasedMissingLoss(
            p, settings["q"], missing=settings["missing"]
        )
        self.largest = 1.0  # of the counts that a model sees
        if settings["family"] == "counts":
            self.unbiased, self.largest = UnbiasedCountLoss(p), torch.inf
        self.particle = ParticleMissingLoss(p, settings["particles"])
        self.usage: Tensor | None = None  # each node's cells that counted, and that were watched

    def check(self, module: nn.Module, has_covariates: bool) -> None:
        """That the model takes what this loss will give it."""
        names = ["x", "state"] if self.by_particles else ["past"]
        names += ["covariates"] * has_covariates
        try:
            inspect.signature(self._function(module)).bind(*names)
        except TypeError:
            other = "unbiased" if self.by_particles else "particles"
            raise InputError(
                f"This loss calls module({', '.join(names)}), which {type(module).__name__} does "
                f"not take. Change its forward, or set loss to {other!r}."
            ) from None

    def _function(self, module: nn.Module) -> Any:
        plain = self.by_particles and isinstance(module, PlainNetwork)
        return module.step if plain else module.forward

    def __call__(
        self, module: nn.Module, batch: Batch, generator: torch.Generator
    ) -> tuple[Tensor, int]:
        """The loss, summed over the batch's steps, and their number."""
        like = next(module.parameters())
        z, known = batch.z, batch.covariates.to(like) if batch.covariates.shape[-1] else None
        if self.by_particles:
            scored, step = batch.scored, module.step if isinstance(module, PlainNetwork) else module
            options = {"scored": scored, "covariates": known, "generator": generator}
            mean = self.particle(step, z.clamp(max=1).to(like), batch.mask, **options)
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
