"""The losses that a run has measured, and its best weights. Checkpoints keep both."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import pytorch_lightning as pl
from torch import Tensor, nn

TRAINING, VALIDATION = "loss/train", "loss/validation"


@dataclass
class Course:
    """A curve lists (epoch, step, loss). `sums` has each loss so far, and its number of steps."""

    curves: dict[str, list[Any]] = field(default_factory=lambda: {TRAINING: [], VALIDATION: []})
    sums: dict[str, list[float]] = field(default_factory=dict)
    best: dict[str, Any] | None = None

    def add(self, name: str, total: float, steps: float) -> None:
        before = self.sums.get(name, [0.0, 0.0])
        self.sums[name] = [before[0] + total, before[1] + steps]

    def close(self, name: str, trainer: pl.Trainer, weights: Callable[[], Any]) -> float | None:
        """The mean loss since the last call, if there is any. It is that of `weights()`."""
        total, steps = self.sums.pop(name, (0, 0))
        if not steps:
            return None
        loss, epoch = total / steps, trainer.current_epoch + 1
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self.curves[name].append((epoch, trainer.global_step, loss))
            if is_watched(name, trainer) and (self.best is None or loss < self.best["loss"]):
                place = {"epoch": epoch, "step": trainer.global_step}
                self.best = {"name": name, "loss": loss, "weights": weights()} | place
        return loss

    def latest(self, name: str, epoch: int) -> float | None:
        """The last loss of that name, if that epoch measured it."""
        curve = self.curves[name]
        return curve[-1][2] if curve and curve[-1][0] == epoch else None


def is_watched(name: str, trainer: pl.Trainer) -> bool:
    return any(each.monitor == name for each in trainer.early_stopping_callbacks)


def copy_of_state(module: nn.Module) -> dict[str, Any]:
    """On the CPU. What `get_extra_state` adds need not be a tensor."""
    state = module.state_dict().items()
    return {k: x.to("cpu", copy=True) if isinstance(x, Tensor) else deepcopy(x) for k, x in state}
