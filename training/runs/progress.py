"""One progress bar for the whole fit."""

from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ProgressBar
from tqdm import tqdm


class OneBar(ProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self.enabled = True
        self.bar = tqdm(disable=True)

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def teardown(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self.bar.close()

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        layout = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
        total = self.total_train_batches
        self.bar = tqdm(total=total, disable=not self.enabled, bar_format=layout)

    def show(self, title: str, status: str, batch_idx: int) -> None:
        self.bar.set_description_str(title, refresh=False)
        self.bar.set_postfix_str(status, refresh=False)
        self.bar.n = batch_idx
        self.bar.update()


class EpochBar(OneBar):
    """Shows the share of the current epoch that is done, and the latest losses."""

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        status = ", ".join(f"{k} {v:.5g}" for k, v in trainer.progress_bar_metrics.items())
        self.show(f"Epoch {trainer.current_epoch + 1}", status, batch_idx)


class PassBar(OneBar):
    """Shows the share of the current pass that is done, and how far there is to go."""

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.show(f"Pass {trainer.current_epoch + 1}", pl_module.driver.status(), batch_idx)
