"""The events of a run, as shuffled batches of dense windows."""

from typing import Any

import pytorch_lightning as pl

from ..runs.data import EventData

WINDOW = 64


class GradientData(pl.LightningDataModule):
    def setup(self, stage: str) -> None:
        """Callbacks are set up next, before the module is, and some of them need its model."""
        if self.trainer and stage == "fit":
            self.trainer.lightning_module.attach(self)  # type: ignore[operator]


class WindowData(EventData, GradientData):
    """`EventData` for `GradientModule`, which says how much history its windows need."""

    def train_dataloader(self) -> Any:
        return self._batches(slice(self.split), shuffle=True)

    def val_dataloader(self) -> Any:
        held_out = self.split < len(self.events)
        return self._batches(slice(self.split, None), shuffle=False) if held_out else []

    def _batches(self, span: slice, shuffle: bool) -> Any:
        trainer: Any = self.trainer
        model = trainer.lightning_module
        return model.windows(self.events, self.window or WINDOW, span).loader(
            self.batch_size,
            shuffle=shuffle,
            seed=model.hparams["seed"],
            num_workers=self.num_workers,
            rank=trainer.global_rank,
            world_size=trainer.world_size,
        )
