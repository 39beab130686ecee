"""What all training by gradient steps shares: the loop, its logs, and checkpoints that resume."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Self

import pytorch_lightning as pl
import torch
from pytorch_lightning.cli import LRSchedulerCallable, OptimizerCallable
from torch import Tensor, nn

from torchbar import InputError
from torchbar.checks import check_count, listing, warn
from torchbar.support.noise import seeded

from ..runs.checkpoints import (
    check_ranks_agree,
    check_resumable,
    first_change,
    read_checkpoint,
    stamp,
)
from . import recipe
from .board import show_weights
from .course import TRAINING, VALIDATION, Course, copy_of_state, is_watched
from .divergence import check_finite
from .resuming import Stage, resumable, settle_epoch
from .schedule import schedule_of, step_on_plateau

LEARNING_RATE = 0.01
BY_STEP = "loss/step", "learning_rate", "gradient_norm"  # the other metrics are by epoch


class GradientTraining(pl.LightningModule):
    """A subclass says how to make the model, and what its loss on a batch is.

    Attributes:
        size: The number of steps or events that an epoch scores. The loss is a mean over them.
        identity: All that a resumed run must share with the one that it continues.
    """

    method: str
    module: nn.Module
    size: int

    def __init__(
        self,
        module: Callable[[int], nn.Module] | None,
        optimizer: OptimizerCallable | None,
        scheduler: LRSchedulerCallable | None,
        seed: int,
    ) -> None:
        super().__init__()
        if isinstance(module, nn.Module):
            raise InputError("module must make the model from the number of nodes: pass its class.")
        check_count(seed, "seed", least=0)
        self.make_module, self.make_scheduler = module, scheduler
        self.make_optimizer = optimizer or partial(torch.optim.Adam, lr=LEARNING_RATE)
        self.data: Any = None
        self.identity: dict[str, Any] = {}
        self.layers: dict[str, Any] = {}
        self.arguments = recipe.arguments_of(module)
        self.course, self.stage = Course(), Stage.BETWEEN_EPOCHS
        self.validated: dict[str, Any] | None = None  # the weights that are being validated

    def survey_data(self, data: Any) -> dict[str, Any]:
        """Set `size`, make the model if there is none, and return the data's part of `identity`."""
        raise NotImplementedError

    def check_columns(self, data: Any) -> None:
        """That other data has the nodes, and any covariates, of the model."""
        raise NotImplementedError

    def build(self, facts: dict[str, Any]) -> None:
        """Make `module`, for the data that these facts describe."""
        raise NotImplementedError

    def summed_loss(self, batch: Any, generator: torch.Generator) -> tuple[Tensor, int]:
        """And the number of steps or events that it sums."""
        raise NotImplementedError

    def metrics(self) -> dict[str, float]:
        return {}

    def latest_weights(self) -> Tensor | None:
        """`A`, if the model has one."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        """Callbacks that average the weights copy the module, and need none of its data."""
        return super().__getstate__() | {"data": None}

    def attach(self, data: Any) -> None:
        """Check the options against the data, and make the model if there is none yet."""
        if data is self.data:
            return
        self.identity = {"method": self.method} | self.survey_data(data)
        shapes = [f"{name}{list(x.shape)}" for name, x in self.module.named_parameters()]
        self.identity |= {"parameters": shapes}
        self.identity |= recipe.plain(self.arguments, "module.init_args.") | self.layers
        self.identity |= recipe.of_steps(self.make_optimizer, self.make_scheduler)
        self.data = data

    def prepare(self, trainer: pl.Trainer, data: Any, checkpoint: Any = None) -> None:
        """Settle `identity`."""
        self.attach(data)
        self.identity |= recipe.of_trainer(trainer, data.batch_size)

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if stage != "fit" and self.identity:
            self.check_columns(data)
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
        optimizer = self.make_optimizer([x for x in self.parameters() if x.requires_grad])
        if self.make_scheduler is None:
            return optimizer
        schedule = schedule_of(self.make_scheduler(optimizer), self.hparams["interval"])
        if schedule.get("monitor") == VALIDATION:
            self._needs_validation("The scheduler")
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        total = self._total(batch, TRAINING, self.current_epoch, batch_idx)
        # Every step of the data weighs the same against the penalty, even in a short batch or in
        # a short last group of accumulated ones.
        trainer: Any = self.trainer
        used, group = trainer.num_training_batches, trainer.accumulate_grad_batches
        batches = len(trainer.train_dataloader) * trainer.world_size
        self.stage = Stage.LAST_BATCH if batch_idx + 1 == used else Stage.WITHIN_EPOCH
        return total * (batches / self.size * math.ceil(used / group) * group / used)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        if self.validated is None and is_watched(VALIDATION, self.trainer):
            # Averaged weights are in place now, but no longer when the validation ends.
            self.validated = copy_of_state(self.module)
        self._total(batch, VALIDATION, -1, batch_idx)  # the same particles' luck every time

    def _total(self, batch: Any, name: str, *place: int) -> Tensor:
        seed = hash((self.hparams["seed"], self.global_rank, *place)) % 2**63
        with seeded(seed + 1, self.device):  # for dropout
            total, steps = self.summed_loss(batch, torch.Generator().manual_seed(seed))
        sums = torch.tensor([total.item(), steps], dtype=torch.float64)
        if self.trainer.world_size > 1:  # so all ranks stop together, and none waits for ever
            sums = self.trainer.strategy.reduce(sums.to(self.device), reduce_op="sum")
        check_finite(self.trainer, [sums], "loss")
        self.course.add(name, *sums.tolist())
        if name == TRAINING and sums[1]:
            self.log("loss/step", float(sums[0] / sums[1]), batch_size=1)
        return total

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """The gradient's norm is that before any clipping."""
        norm = nn.utils.get_total_norm([x.grad for x in self.parameters() if x.grad is not None])
        self.log("gradient_norm", float(norm), batch_size=1)
        if (rate := optimizer.param_groups[0].get("lr")) is not None:
            self.log("learning_rate", float(rate), batch_size=1)

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        super().optimizer_step(*arguments, **options)
        check_finite(self.trainer, self.parameters())

    def _log_mean(self, name: str, weights: Callable[[], Any]) -> None:
        if (loss := self.course.close(name, self.trainer, weights)) is not None:
            self.log(name, loss, prog_bar=True)

    def on_validation_epoch_end(self) -> None:
        self._log_mean(VALIDATION, lambda: self.validated)
        self.validated = None

    def on_train_epoch_end(self) -> None:
        self._log_mean(TRAINING, partial(copy_of_state, self.module))
        self.log_dict(self.metrics())
        show_weights(self.trainer, self.module, self.latest_weights())
        if self.stage is Stage.LAST_BATCH:
            step_on_plateau(self.trainer, self.course)
        self.stage = Stage.CUT_SHORT if self.stage is Stage.WITHIN_EPOCH else Stage.BETWEEN_EPOCHS

    def on_train_end(self) -> None:
        if self.course.best:
            self.module.load_state_dict(self.course.best["weights"])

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
        if identity["method"] != cls.method:
            raise InputError(f"{checkpoint_path} is from {identity['method']}, not {cls.method}.")
        if (make := arguments.get("module")) and not isinstance(make, nn.Module):
            kept = recipe.arguments_beside(Path(checkpoint_path)) if kept is None else kept
            arguments["module"] = recipe.with_arguments(make, kept)
        settings = {k: v for k, v in checkpoint["hyper_parameters"].items() if k[0] != "_"}
        model = cls(**settings | arguments)
        try:
            model.build(identity)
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
