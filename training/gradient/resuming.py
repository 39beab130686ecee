"""Makes a resumed run end where an unbroken one would, or tells that it cannot."""

from enum import Enum
from typing import Any

import pytorch_lightning as pl

from ..runs.checkpoints import KeepLast

Stage = Enum("Stage", "BETWEEN_EPOCHS WITHIN_EPOCH LAST_BATCH CUT_SHORT")


def resumable(trainer: pl.Trainer, stage: Stage) -> bool:
    """Lightning skips a validation that was due at the checkpoint, which matters if it steers."""
    plateau = any(config.reduce_on_plateau for config in trainer.lr_scheduler_configs)
    if stage is Stage.BETWEEN_EPOCHS or not (plateau or trainer.early_stopping_callbacks):
        return True
    by_epoch = bool(trainer.check_val_every_n_epoch) and trainer.val_check_interval == 1.0
    return stage is Stage.WITHIN_EPOCH and by_epoch and not trainer.validating


def settle_epoch(loop: dict[str, Any]) -> None:
    """An epoch that was ending at the checkpoint becomes one that is over, or still under way.

    Otherwise Lightning skips the rest of one that was cut short, and with `max_steps` the next.
    """
    epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
    if epochs["total"]["processed"] > epochs["total"]["completed"]:
        over = batches["is_last_batch"]
        for counts in epochs.values():
            counts["completed"] = counts["processed"] = counts["processed"] - (not over)
        if over:
            batches |= {"current": dict.fromkeys(batches["current"], 0), "is_last_batch": False}


class KeepLastStep(KeepLast):
    """An epoch that is cut short is saved before its end, at which a callback may take stock."""

    stopped = False

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        stops = trainer.should_stop or trainer.global_step == trainer.max_steps
        self.stopped = stops and batch_idx + 1 < trainer.num_training_batches
        if self.stopped:
            self.save(trainer)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not self.stopped:
            self.save(trainer)
