"""Stops a run whose numbers are no longer finite, before they reach a checkpoint."""

from collections.abc import Iterable
from typing import Any

import pytorch_lightning as pl
from torch import Tensor


def check_finite(
    trainer: pl.Trainer, tensors: Iterable[Any], what: str = "weights or their gradients"
) -> None:
    if all(x.isfinite().all() for x in tensors if isinstance(x, Tensor)):
        return
    advice = "Try a smaller learning rate or radius, or trainer.gradient_clip_val."
    if trainer.precision == "16-true":
        advice = (
            "With trainer.precision '16-true', small gradients and Adam's eps round to zero. "
            "Try 'bf16-true', 'bf16-mixed' or 32."
        )
    raise FloatingPointError(
        f"The {what} became NaN or infinite in epoch {trainer.current_epoch + 1}, and no "
        f"checkpoint was written since. {advice}"
    )
