"""Calls a model and a loss on a batch of windows, in the way that keeps the loss right."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchbar import (
    MeanFieldLoss,
    ParticleMissingLoss,
    SequenceStep,
    UnbiasedCountLoss,
    UnbiasedMissingLoss,
    baseline_inputs,
)
from torchbar.data.dataset import Batch
from torchbar.loss.cells import usable_cells

from .plain import PlainNetwork


class Objective:
    """It is no module, so that it adds nothing to a checkpoint."""

    def __init__(
        self, p: list[float], settings: Mapping[str, Any], wrapped: SequenceStep | None
    ) -> None:
        """`wrapped` is the step of a model of whole sequences."""
        self.wrapped = wrapped
        self.latest_A: Tensor | None = None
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

    def step_of(self, module: nn.Module) -> Any:
        return module.step if isinstance(module, PlainNetwork) else self.wrapped or module

    def weights(self, module: nn.Module, batch: Batch, z: Tensor) -> tuple[Tensor, Tensor]:
        """`A` and `nu`, from a module of that form."""
        like = next(module.parameters())
        past = baseline_inputs(z.nan_to_num().clamp(max=self.largest).to(like), self.lags)
        known = batch.covariates[:, self.lags :].to(like)
        return module(past, *[known] * bool(known.shape[-1]))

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
            mean = loss(self.step_of(module), z, batch.mask, scored=scored, covariates=known)
        else:
            scored = batch.scored[:, self.lags :]
            A, nu = self.weights(module, batch, z)
            self.latest_A = A.detach().reshape(-1, *A.shape[-2:]).mean(0)
            mean = self.unbiased(z, A, nu, scored)
            if module.training and (gaps := z.isnan()).any():
                cells = usable_cells(~gaps, A.detach()), ~gaps[:, self.lags :]
                usage = torch.stack([each[scored].sum(0) for each in cells])
                self.usage = usage if self.usage is None else self.usage + usage
        steps = int(scored.sum())
        return mean * steps, steps
