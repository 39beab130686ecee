"""The Lightning module: a gradient step on a minibatch, then a threshold and a projection."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal, Self

import pytorch_lightning as pl
import torch
from pytorch_lightning.cli import LRSchedulerCallable, OptimizerCallable
from torch import Tensor, nn

from torchbar import Events, EventWindows, HawkesProcess, InputError
from torchbar.checks import check_choice, check_count, listing, warn
from torchbar.options import FAMILIES
from torchbar.reading.sources import read_numbers
from torchbar.support.tensors import check_fraction

from ..runs.checkpoints import (
    check_ranks_agree,
    check_resumable,
    first_change,
    read_checkpoint,
    stamp,
)
from ..runs.metrics import squared_error, weight_metrics
from . import recipe
from .course import TRAINING, VALIDATION, Course
from .data import WINDOW, WindowData
from .divergence import check_finite
from .objective import Objective, seeded
from .plain import PLAIN_MODELS, PlainNetwork
from .proximal import ProximalStep, parameters_named
from .resuming import Stage, resumable, settle_epoch
from .schedule import schedule_of, step_on_plateau
from .survey import survey, warnings_about

LEARNING_RATE = 0.01


class GradientModule(pl.LightningModule):
    def __init__(
        self,
        p: float | list[float] | dict[Any, float],
        module: Callable[[int], nn.Module] | None = None,
        loss: Literal["unbiased", "particles", "mean_field"] = "unbiased",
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
    ) -> None:
        """Minimises a loss a step plus `lam` times the l1 norm of the constrained parameters.

        Args:
            p: The fraction of events recorded: a number, one a node, or a mapping from node name.
            module: Makes your own model from the number of nodes. By default, a `BARProcess`.
            loss: With "unbiased", `module(past)` returns `(A, nu)`. With "particles" or
                "mean_field", `module(x, state)` returns `(logits, state)`. Covariates come last.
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
        """
        super().__init__()
        # Classes stay out of checkpoints, so that opening one imports nothing.
        self.save_hyperparameters(ignore=["module", "optimizer", "scheduler"], logger=False)
        if not 0 <= lam < math.inf or not radius > 0:
            raise InputError(f"lam must be 0 or more and radius above 0; got {lam} and {radius}.")
        if isinstance(module, nn.Module):
            raise InputError("module must make the model from the number of nodes: pass its class.")
        check_count(seed, "seed", least=0)
        check_choice(family, "family", [*FAMILIES])
        self.family = FAMILIES[family]
        if self.family.counted and (loss, q, missing) != ("unbiased", "exact", "events"):
            raise InputError(
                "Counts have one loss, which is exact. Leave loss, q and missing unset."
            )
        self.history = check_count(lags, "lags") + check_count(warm_up, "warm_up", least=0)
        self.make_module, self.make_scheduler = module, scheduler
        self.make_optimizer = optimizer or partial(torch.optim.Adam, lr=LEARNING_RATE)
        self.data: WindowData | None = None
        self.identity: dict[str, Any] = {}
        self.arguments = recipe.arguments_of(module)
        self.course, self.stage = Course(), Stage.BETWEEN_EPOCHS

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

    def attach(self, data: WindowData) -> None:
        """Check the options against the data, and make the model if there is none yet."""
        if data is self.data:
            return
        if not isinstance(data, WindowData):
            raise InputError("GradientModule takes its data from training.gradient.WindowData.")
        data.lose(self.hparams["missing"])
        settings, nodes = self.hparams, data.events.nodes
        p = check_fraction(settings["p"], nodes)
        windows = self.windows(data.events, data.window or WINDOW, slice(data.split))
        skipped = settings["lags"] * (settings["loss"] == "unbiased")
        self.survey = found = survey(windows, p, self.family, self.missing, skipped)
        merges = self.missing != settings["missing"]
        for message in warnings_about(found, nodes, self.family, merges):
            warn(message)

        facts = {"nodes": nodes, "covariates": windows.covariates.names, "p": p.tolist()}
        if self.identity:
            recipe.check_columns(self.identity, windows)
        else:
            self._build(facts, found.rates)
        self.identity = {"method": "gradient steps"} | facts
        self.identity |= {name: settings[name] for name in recipe.MODEL_OPTIONS}
        shapes = [f"{name}{list(x.shape)}" for name, x in self.module.named_parameters()]
        self.identity |= {"parameters": shapes, "window": windows.length, "data": found.digest}
        self.identity |= recipe.plain(self.arguments, "module.init_args.") | self.layers
        self.identity |= recipe.of_steps(self.make_optimizer, self.make_scheduler)
        self.data = data

    def prepare(self, trainer: pl.Trainer, data: WindowData, checkpoint: Any = None) -> None:
        """Settle `identity`: all that a resumed run must share with the one that it continues."""
        self.attach(data)
        self.identity |= recipe.of_trainer(trainer, data.batch_size)

    def _build(self, facts: dict[str, Any], rates: Tensor) -> None:
        settings, names = self.hparams, self.hparams["constrained"]
        if self.make_module is None:
            plain = PLAIN_MODELS[self.family.name]
            self.module: nn.Module = plain(rates, settings["lags"], len(facts["covariates"]))
            names = ["process.A"] if names is None else names
        else:
            with seeded(settings["seed"], torch.device("cpu")):
                self.module = self.make_module(len(rates))
        self.objective = Objective(facts["p"], settings)
        self.layers = recipe.of_model(self.module)  # before training can change any

        self.constrained = parameters_named(self.module, names or [], needed=settings["lam"] > 0)
        self.objective.check(self.module, bool(facts["covariates"]))

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if stage != "fit" and self.identity:
            recipe.check_columns(self.identity, self.windows(data.events, WINDOW, slice(None)))
            return
        self.prepare(self.trainer, data)
        check_ranks_agree(self.trainer, self.identity)
        for callback in self.trainer.early_stopping_callbacks:
            if callback.monitor == VALIDATION:
                self._needs_validation("EarlyStopping")
                callback.strict = False  # max_steps may end a run before its first validation

    def _needs_validation(self, follower: str) -> None:
        if self.data and not self.data.validation:
            raise InputError(f"{follower} follows {VALIDATION}, so set data.validation.")

    def configure_optimizers(self) -> Any:
        parameters = [self.module.get_parameter(name) for name in self.constrained]
        processes = [part for part in self.modules() if isinstance(part, HawkesProcess)]
        rates = [x for part in processes for x in part.parameters()]
        rates += parameters * self.family.counted
        self.proximal = ProximalStep(parameters, self.hparams["lam"], self.hparams["radius"], rates)
        self.proximal.project()
        optimizer = self.make_optimizer([x for x in self.parameters() if x.requires_grad])
        if self.make_scheduler is None:
            return optimizer
        schedule = schedule_of(self.make_scheduler(optimizer), self.hparams["interval"])
        if schedule.get("monitor") == VALIDATION:
            self._needs_validation("The scheduler")
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def on_train_epoch_start(self) -> None:
        self.objective.usage = None

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        total = self._total(batch, TRAINING, self.current_epoch, batch_idx)
        # Every step of the data weighs the same against the penalty, even in a short batch or in
        # a short last group of accumulated ones.
        trainer: Any = self.trainer
        used, group = trainer.num_training_batches, trainer.accumulate_grad_batches
        batches = len(trainer.train_dataloader) * trainer.world_size
        self.stage = Stage.LAST_BATCH if batch_idx + 1 == used else Stage.WITHIN_EPOCH
        return total * (batches / self.survey.steps * math.ceil(used / group) * group / used)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._total(batch, VALIDATION, -1, batch_idx)  # the same particles' luck every time

    def _total(self, batch: Any, name: str, *place: int) -> Tensor:
        seed = hash((self.hparams["seed"], self.global_rank, *place)) % 2**63
        with seeded(seed + 1, self.device):  # for dropout
            total, steps = self.objective(self.module, batch, torch.Generator().manual_seed(seed))
        sums = torch.tensor([total.item(), steps], dtype=torch.float64)
        if self.trainer.world_size > 1:  # so all ranks stop together, and none waits for ever
            sums = self.trainer.strategy.reduce(sums.to(self.device), reduce_op="sum")
        check_finite(self.trainer, [sums], "loss")
        self.course.add(name, *sums.tolist())
        return total

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.proximal.prepare(optimizer)

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        # Any later hook would leave some checkpoints, or the final weights, outside the ball.
        super().optimizer_step(*arguments, **options)
        check_finite(self.trainer, self.parameters())
        self.proximal.follow(self.trainer.optimizers[0])

    def _log_mean(self, name: str) -> None:
        if (loss := self.course.close(name, self.trainer, self.module)) is not None:
            self.log(name, loss, prog_bar=True)

    def on_validation_epoch_end(self) -> None:
        self._log_mean(VALIDATION)

    def on_train_epoch_end(self) -> None:
        self._log_mean(TRAINING)
        self.log_dict(self.metrics())
        if self.stage is Stage.LAST_BATCH:
            step_on_plateau(self.trainer, self.course)
        self.stage = Stage.CUT_SHORT if self.stage is Stage.WITHIN_EPOCH else Stage.BETWEEN_EPOCHS

    def on_train_end(self) -> None:
        if self.course.best:
            self.module.load_state_dict(self.course.best["weights"])

    def metrics(self) -> dict[str, float]:
        metrics = weight_metrics([*map(self.module.get_parameter, self.constrained)])
        if type(self.module) is PlainNetwork and self.data and self.data.truth is not None:
            metrics["squared_error"] = squared_error(self.module.process.A, self.data.truth.A)
        return metrics

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_finite(self.trainer, self.parameters())
        for optimizer in checkpoint.get("optimizer_states", ()):
            for state in optimizer["state"].values():
                check_finite(self.trainer, state.values())
        facts = {"arguments": self.arguments, "course": vars(self.course)}
        can_resume = resumable(self.trainer, self.stage)
        stamp(checkpoint, identity=self.identity, resumable=can_resume, **facts)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.trainer.state.fn == "fit":
            check_resumable(checkpoint, self.identity)
            self.course = Course(**checkpoint["torchbar"].get("course", {}))
            settle_epoch(checkpoint["loops"]["fit_loop"])

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, **arguments: Any) -> Self:  # type: ignore[override]
        """Open a checkpoint, on the CPU. For a model of your own, pass its `module` again.

        It gets the run's `init_args`. Lightning's own method would unpickle the file if asked, and
        import what it names.
        """
        checkpoint = read_checkpoint(checkpoint_path)
        identity, kept = checkpoint["torchbar"]["identity"], checkpoint["torchbar"].get("arguments")
        if "method" not in identity:
            raise InputError(f"{checkpoint_path} is from the Newton solver. Use load_network.")
        if (make := arguments.get("module")) and not isinstance(make, nn.Module):
            kept = recipe.arguments_beside(Path(checkpoint_path)) if kept is None else kept
            arguments["module"] = recipe.with_arguments(make, kept)
        settings = {k: v for k, v in checkpoint["hyper_parameters"].items() if k[0] != "_"}
        model = cls(**settings | arguments)
        try:
            model._build(identity, torch.full((len(identity["nodes"]),), 0.5))
            model.load_state_dict(checkpoint["state_dict"])
        except (RuntimeError, InputError, TypeError):
            raise InputError(
                f"The checkpoint holds the parameters {listing(identity['parameters'])}. Pass the "
                "class that made them, as in load_from_checkpoint(path, module=MyModel)."
            ) from None
        given = recipe.plain(model.arguments, "module.init_args.") | model.layers
        if change := first_change(identity, given):
            warn(
                f"The checkpoint was fitted with {change}. Unless you mean that, give a function "
                "that makes the model as the run did."
            )
        model.identity = identity
        return model
