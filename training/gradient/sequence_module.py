"""Training in event time: any model with `advance` and `intensity`, on thinned sequences."""

import hashlib
import math
from collections.abc import Callable
from typing import Any, Literal

import torch
from pytorch_lightning.cli import LRSchedulerCallable, OptimizerCallable
from torch import Tensor, nn

from torchbar import EventTimeLoss, InputError, KernelProcess, RecurrentProcess, UnbiasedKernelLoss
from torchbar.checks import check_draws
from torchbar.continuous.runner import Runner
from torchbar.support.noise import seeded
from torchbar.support.tensors import check_fraction

from ..runs.metrics import squared_error
from . import recipe
from .base import GradientTraining
from .sequence_data import SequenceData


class SequenceModule(GradientTraining):
    method = "gradient steps in event time"

    def __init__(
        self,
        p: float | list[float] | dict[Any, float],
        module: Callable[[int], nn.Module] | None = None,
        particles: int = 8,
        reach: float | None = None,
        optimizer: OptimizerCallable | None = None,
        scheduler: LRSchedulerCallable | None = None,
        interval: Literal["epoch", "step"] = "epoch",
        seed: int = 0,
    ) -> None:
        """Minimises `EventTimeLoss`, or for a `KernelProcess` the exact `UnbiasedKernelLoss`.

        Args:
            p: The fraction of events recorded: a number, one a node, or a mapping from node name.
            module: Makes the model from the number of nodes. By default, a `RecurrentProcess`.
            particles: How many for each sequence, to draw the missed events.
            reach: How long after an event its influence is counted, for edges.csv. By default,
                the model's own reach, or else the time that a few events take.
            optimizer: Any torch optimizer. By default, Adam at a rate of 0.01.
            scheduler: Any torch scheduler of its rate.
            interval: How often the scheduler steps.
            seed: Of the first weights, the order of the sequences, and the particles.
        """
        super().__init__(module, optimizer, scheduler, seed)
        # Classes stay out of checkpoints, so that opening one imports nothing.
        self.save_hyperparameters(ignore=["module", "optimizer", "scheduler"], logger=False)
        check_draws(particles, "particles")
        if reach is not None and not 0 < reach < math.inf:
            raise InputError(f"reach must be a time above 0; got {reach}.")

    def survey_data(self, data: Any) -> dict[str, Any]:
        if not isinstance(data, SequenceData):
            raise InputError("SequenceModule takes its data from training.gradient.SequenceData.")
        fitted, settings = data.parts[0], self.hparams
        facts = {"nodes": fitted.nodes, "p": check_fraction(settings["p"], fitted.nodes).tolist()}
        self.size = len(fitted.times) - len(fitted)
        if not self.size:
            raise InputError(
                "No sequence has a second event, so there is nothing to learn from. Check trial."
            )
        if self.identity:
            self.check_columns(data)
        else:
            self.build(facts)
            # Every rank's model adapts to the same batch, and mistakes surface before a run starts.
            batch = next(iter(data.batches(fitted, rank=0, world_size=1)))
            self.loss.prepare(self.module, batch)
        digest = hashlib.sha256(
            b"".join(x.tobytes() for x in (fitted.times, fitted.codes, fitted.end))
        )
        facts |= {name: settings[name] for name in ("particles", "interval", "seed")}
        return facts | {"window": data.window, "history": data.history, "data": digest.hexdigest()}

    def check_columns(self, data: Any) -> None:
        recipe.check_columns(self.identity, nodes=data.events.nodes)

    def build(self, facts: dict[str, Any]) -> None:
        with seeded(self.hparams["seed"], torch.device("cpu")):
            self.module = (self.make_module or RecurrentProcess)(len(facts["nodes"]))
            if any(map(nn.parameter.is_lazy, self.module.parameters())):
                Runner(self.module).count_nodes()  # a first run sizes them
        self.layers = recipe.of_model(self.module)
        self.loss: EventTimeLoss | UnbiasedKernelLoss = (
            UnbiasedKernelLoss(facts["p"], "sum")
            if isinstance(self.module, KernelProcess)
            else EventTimeLoss(facts["p"], self.hparams["particles"], "sum")
        )

    def summed_loss(self, batch: Any, generator: torch.Generator) -> tuple[Tensor, int]:
        luck = [generator] if isinstance(self.loss, EventTimeLoss) else []
        return self.loss(self.module, batch, *luck), int(batch.scored.sum())

    def latest_weights(self) -> Tensor | None:
        return self.module.A if isinstance(self.module, KernelProcess) else None

    def metrics(self) -> dict[str, float]:
        if isinstance(self.module, KernelProcess) and self.data and self.data.truth is not None:
            return {"squared_error": squared_error(self.module.A, self.data.truth.A)}
        return {}
