"""Training on a raster: a gradient step on a minibatch, then a threshold and a projection."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import torch
from pytorch_lightning.cli import LRSchedulerCallable, OptimizerCallable
from torch import Tensor, nn

from torchbar import Events, EventWindows, HawkesProcess, InputError, SequenceStep
from torchbar.checks import check_choice, check_count, warn
from torchbar.options import FAMILIES
from torchbar.reading.sources import read_numbers
from torchbar.support.noise import seeded
from torchbar.support.tensors import check_fraction

from ..runs.metrics import squared_error, weight_metrics
from . import recipe
from .base import GradientTraining
from .data import WINDOW, WindowData
from .forms import FORMS_OF_LOSSES, Form, form_of
from .objective import Objective
from .plain import PLAIN_MODELS, PlainNetwork
from .proximal import ProximalStep, parameters_named
from .survey import survey, warnings_about


class GradientModule(GradientTraining):
    method = "gradient steps"

    def __init__(
        self,
        p: float | list[float] | dict[Any, float],
        module: Callable[[int], nn.Module] | None = None,
        loss: Literal["auto", "unbiased", "particles", "mean_field"] = "auto",
        q: int | Literal["exact"] = "exact",
        particles: int = 16,
        missing: Literal["events", "cells"] = "events",
        lags: int = 1,
        warm_up: int = 0,
        lam: float = 0.0,
        radius: float = 5.0,
        constrained: list[str] | None = None,
        covariates: str | None = None,
        calendar: list[str] | str | None = None,
        optimizer: OptimizerCallable | None = None,
        scheduler: LRSchedulerCallable | None = None,
        interval: Literal["epoch", "step"] = "epoch",
        seed: int = 0,
        family: Literal["binary", "counts"] = "binary",
        sweeps: int | None = 3,
    ) -> None:
        """Minimises a loss a step plus `lam` times the l1 norm of the constrained parameters.

        Args:
            p: The fraction of events recorded: a number, one a node, or a mapping from node name.
            module: Makes your own model from the number of nodes. By default, a `BARProcess`.
            loss: With "unbiased", `module(past)` returns `(A, nu)`. With "mean_field" or
                "particles", `module(x, state)` returns `(logits, state)`, or `module(x)` the
                logits of a whole sequence. Covariates come last. "auto" takes the first that suits.
            q: For the unbiased loss: "exact", or the degree of the paper's truncation.
            particles: For the particle loss: how many for each window.
            missing: Whether each event is lost alone, or those of a cell together.
            lags: How many steps back `A` reaches.
            warm_up: Further steps that a window shows the model before any is scored.
            lam: The level of the l1 penalty.
            radius: The largest l1 norm of a row of a constrained parameter.
            constrained: Names or patterns of the parameters to threshold and project. By default
                `A`, or in your own model none.
            covariates: A file of known inputs: a table with a header, or an npy. One row a step.
            calendar: Any of "season", "weekday", "hour" and "trend", for dated events.
            optimizer: Any torch optimizer. By default, Adam at a rate of 0.01.
            scheduler: Any torch scheduler of its rate.
            interval: How often the scheduler steps.
            seed: Of the first weights, the order of the windows, and the particles.
            family: With "counts" the loss is `UnbiasedCountLoss`, and the default model a
                `HawkesProcess`. No constrained parameter, nor any such process's, goes below 0.
            sweeps: For the mean-field loss on a model of whole sequences: see `SequenceStep`.
        """
        super().__init__(module, optimizer, scheduler, seed)
        # Classes stay out of checkpoints, so that opening one imports nothing.
        self.save_hyperparameters(ignore=["module", "optimizer", "scheduler"], logger=False)
        if not 0 <= lam < math.inf or not radius > 0:
            raise InputError(f"lam must be 0 or more and radius above 0; got {lam} and {radius}.")
        check_choice(family, "family", [*FAMILIES])
        self.family = FAMILIES[family]
        check_choice(loss, "loss", [*FORMS_OF_LOSSES])
        if loss == "auto" and (module is None or self.family.counted):
            loss = self.hparams["loss"] = "unbiased"
        if self.family.counted and (loss, q, missing) != ("unbiased", "exact", "events"):
            raise InputError(
                "Counts have one loss, which is exact. Leave loss, q and missing unset."
            )
        self.history = check_count(lags, "lags") + check_count(warm_up, "warm_up", least=0)

    @property
    def missing(self) -> str:
        """What the loss takes `p` to be a fraction of."""
        return self.hparams["missing"] if self.hparams["loss"] == "unbiased" else "cells"

    @cached_property
    def covariates(self) -> Any:
        """The columns of the file that `covariates` names, or None."""
        return self.hparams["covariates"] and read_numbers(self.hparams["covariates"])

    def windows(self, events: Events, length: int, span: slice) -> EventWindows:
        known = {"covariates": self.covariates, "calendar": self.hparams["calendar"]}
        return EventWindows(events, length, self.history, span=span, **known)

    def survey_data(self, data: Any) -> dict[str, Any]:
        if not isinstance(data, WindowData):
            raise InputError("GradientModule takes its data from training.gradient.WindowData.")
        data.lose(self.hparams["missing"])
        settings, nodes = self.hparams, data.events.nodes
        p = check_fraction(settings["p"], nodes)
        windows = self.windows(data.events, data.window or WINDOW, slice(data.split))
        facts: dict[str, Any] = {"nodes": nodes, "covariates": windows.covariates.names}
        facts |= {"p": p.tolist(), "window": windows.length}
        if self.identity:
            self.check_columns(data)
        elif self.make_module:  # its form decides the loss, and that what the survey counts
            self.build(facts)
        skipped = settings["lags"] * (settings["loss"] == "unbiased")
        found = survey(windows, p, self.family, self.missing, skipped)
        merges = self.missing != settings["missing"]
        for message in warnings_about(found, nodes, self.family, merges):
            warn(message)

        self.size = found.steps
        if not (self.identity or self.make_module):
            self.build(facts, found.rates)
        facts |= {name: settings[name] for name in recipe.MODEL_OPTIONS}
        return facts | {"data": found.digest}

    def check_columns(self, data: Any) -> None:
        names = self.windows(data.events, WINDOW, slice(None)).covariates.names
        recipe.check_columns(self.identity, nodes=data.events.nodes, covariates=names)

    def build(self, facts: dict[str, Any], rates: Tensor | None = None) -> None:
        rates = torch.full((len(facts["nodes"]),), 0.5) if rates is None else rates
        settings, names, wrapped = self.hparams, self.hparams["constrained"], None
        if self.make_module is None:
            plain = PLAIN_MODELS[self.family.name]
            self.module = plain(rates, settings["lags"], len(facts["covariates"]))
            names = ["process.A"] if names is None else names
        else:
            with seeded(settings["seed"], torch.device("cpu")):
                self.module = self.make_module(len(rates))
                shape = facts["window"] + self.history, len(rates)
                known = len(facts["covariates"])
                form = form_of(self.module, settings["loss"], shape, settings["lags"], known)
            if settings["loss"] == "auto":
                settings["loss"] = "unbiased" if form is Form.WEIGHTS else "mean_field"
            if form is Form.SEQUENCE:
                wrapped = SequenceStep(self.module, sweeps=settings["sweeps"])
        self.objective = Objective(facts["p"], settings, wrapped)
        self.layers = recipe.of_model(self.module)  # before training can change any

        self.constrained = parameters_named(self.module, names or [], needed=settings["lam"] > 0)

    def configure_optimizers(self) -> Any:
        parameters = [self.module.get_parameter(name) for name in self.constrained]
        processes = [part for part in self.modules() if isinstance(part, HawkesProcess)]
        rates = [x for part in processes for x in part.parameters()]
        rates += parameters * self.family.counted
        self.proximal = ProximalStep(parameters, self.hparams["lam"], self.hparams["radius"], rates)
        self.proximal.project()
        return super().configure_optimizers()

    def on_train_epoch_start(self) -> None:
        self.objective.usage = None

    def summed_loss(self, batch: Any, generator: torch.Generator) -> tuple[Tensor, int]:
        return self.objective(self.module, batch, generator)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        super().on_before_optimizer_step(optimizer)
        self.proximal.prepare(optimizer)

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        # Any later hook would leave some checkpoints, or the final weights, outside the ball.
        super().optimizer_step(*arguments, **options)
        self.proximal.follow(self.trainer.optimizers[0])

    def latest_weights(self) -> Tensor | None:
        plain = isinstance(self.module, PlainNetwork)
        return self.module.get_parameter("process.A") if plain else self.objective.latest_A

    def metrics(self) -> dict[str, float]:
        constrained = [*map(self.module.get_parameter, self.constrained)]
        metrics = weight_metrics(constrained, self.hparams["radius"])
        if type(self.module) is PlainNetwork and self.data and self.data.truth is not None:
            metrics["squared_error"] = squared_error(self.module.process.A, self.data.truth.A)
        return metrics
