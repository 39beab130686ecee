"""One progress bar for the whole fit."""

from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ProgressBar
from tqdm import tqdm


class EpochBar(ProgressBar):
    """Shows the share of the current epoch that is done, and the latest losses."""

    unit = "Epoch"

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

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.bar.set_description_str(f"{self.unit} {trainer.current_epoch + 1}", refresh=False)
        self.bar.set_postfix_str(self.status(trainer, pl_module), refresh=False)
        self.bar.n = batch_idx
        self.bar.update()

    def status(self, trainer: pl.Trainer, pl_module: Any) -> str:
        return ", ".join(f"{k} {v:.5g}" for k, v in trainer.progress_bar_metrics.items())


class PassBar(EpochBar):
    """Shows the share of the current pass that is done, and how far there is to go."""

    unit = "Pass"

    def status(self, trainer: pl.Trainer, pl_module: Any) -> str:
        return pl_module.driver.status()
