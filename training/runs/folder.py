"""A run, its own folder, and its TensorBoard log."""

import itertools
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers import TensorBoardLogger

from torchbar.support.storage import naming

RUNS = "lightning_logs"


@dataclass(frozen=True)
class Run:
    """`warnings` are those that were raised in training."""

    trainer: pl.Trainer
    model: Any
    data: Any
    folder: Path
    warnings: list[str]

    @property
    def progress(self) -> bool:
        return self.trainer.progress_bar_callback is not None

    @property
    def settings(self) -> dict[str, Any]:
        return {k: v for k, v in self.model.hparams.items() if v is not None and k[0] != "_"}


def claim_folder(trainer: pl.Trainer) -> Path:
    """Create a folder that no other run has. Creating it is the lock, so runs may start together.

    A logger of the user's own is asked first, so that its files and the results lie side by side.
    """
    logger = trainer.logger
    own = None if isinstance(logger, RunLogger) else getattr(logger, "log_dir", None)
    numbered = _numbered(Path(trainer.default_root_dir, RUNS))
    for folder in itertools.chain([Path(own)] if own else [], numbered):
        folder.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):
            folder.mkdir()
            break
    if isinstance(logger, RunLogger):
        trainer.logger = RunLogger(trainer.default_root_dir, folder.name)
    return folder


def _numbered(root: Path) -> Iterator[Path]:
    names = os.listdir(root) if root.is_dir() else []
    taken = [int(match[1]) for name in names if (match := re.fullmatch(r"version_(\d+)", name))]
    return (root / f"version_{number}" for number in itertools.count(max(taken, default=-1) + 1))


class RunLogger(TensorBoardLogger):
    """TensorBoard's own errors do not say which file could not be written."""

    def __init__(self, root: str, version: str | None = None) -> None:
        super().__init__(root, RUNS, version, default_hp_metric=False)

    def naming_errors(self) -> Any:
        return naming(Path(self.log_dir, "events.out.tfevents"))

    def log_metrics(self, *args: Any, **kwargs: Any) -> None:
        with self.naming_errors():
            try:
                super().log_metrics(*args, **kwargs)
            except ValueError as error:  # Lightning blames the value, whatever went wrong
                raise error.__cause__ if isinstance(error.__cause__, OSError) else error from None

    def finalize(self, status: str) -> None:
        with self.naming_errors():
            super().finalize(status)
