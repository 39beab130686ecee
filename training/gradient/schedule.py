"""Hands a scheduler to Lightning, and steps one that follows a loss in time for the checkpoint."""

from typing import Any

import pytorch_lightning as pl
from torch.optim.lr_scheduler import ReduceLROnPlateau

from .course import TRAINING, VALIDATION, Course

NEVER = 2**62


def schedule_of(scheduler: Any, interval: str) -> dict[str, Any]:
    schedule = {"scheduler": scheduler, "interval": interval}
    if isinstance(scheduler, ReduceLROnPlateau):
        schedule["monitor"] = getattr(scheduler, "monitor", TRAINING)
        if schedule["monitor"] in (TRAINING, VALIDATION):
            # Lightning would step it after the epoch's checkpoint, and with no new loss too.
            schedule["frequency"] = NEVER
    return schedule


def step_on_plateau(trainer: pl.Trainer, course: Course) -> None:
    for config in trainer.lr_scheduler_configs:
        if config.frequency == NEVER:
            loss = course.latest(str(config.monitor), trainer.current_epoch + 1)
            if loss is not None:
                trainer.lightning_module.lr_scheduler_step(config.scheduler, loss)
