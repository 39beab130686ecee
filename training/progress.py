"""One progress bar for the whole fit."""

from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ProgressBar
from tqdm import tqdm


class PassBar(ProgressBar):
    """Shows the share of the current pass that is done, and how far there is to go."""

    def __init__(self) -> None:
        super().__init__()
        self.enabled = True
        self.bar = tqdm(disable=True)

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        layout = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
        total = self.total_train_batches
        self.bar = tqdm(desc="Pass 1", total=total, disable=not self.enabled, bar_format=layout)

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        rows = pl_module.solver.rows
        done = f"{(~rows.working).sum()}/{len(rows.working)} nodes done"
        status = f"residual {rows.residual.max():.0e}, {done}"
        self.bar.set_description_str(f"Pass {trainer.current_epoch + 1}", refresh=False)
        self.bar.set_postfix_str(status, refresh=False)
        self.bar.n = batch_idx
        self.bar.update()

    def teardown(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self.bar.close()
