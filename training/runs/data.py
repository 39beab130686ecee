"""How events stream to the model."""

from typing import Any

import pytorch_lightning as pl
from torch.utils.data import DataLoader, Dataset

from torchbar.data.windows import Observations, Window, cut_window, history_for

from .source import EventSource, Simulation

__all__ = ["EventData", "Simulation"]


class Windows(Dataset[Window]):
    """Consecutive windows of a span of steps. An index past the last gives an empty one."""

    def __init__(self, seen: Observations, history: int, span: range, length: int) -> None:
        self.seen, self.history, self.span, self.length = seen, history, span, length

    def __len__(self) -> int:
        return -(-len(self.span) // self.length)

    def __getitem__(self, index: int) -> Window:
        steps = self.span[index * self.length : (index + 1) * self.length]
        return cut_window(self.seen, self.history, steps.start, steps.stop)


def shard(num_windows: int, batch_size: int, rank: int, world_size: int) -> list[list[int]]:
    """One rank's batches. Every rank gets as many, padded with empty windows and never repeats."""
    stride = batch_size * world_size
    firsts = range(rank * batch_size, num_windows + rank * batch_size, stride)
    return [list(range(i, min(i + batch_size, num_windows))) or [num_windows] for i in firsts]


class EventData(EventSource, pl.LightningDataModule):
    """Streams the events of a file or a simulation to a model."""

    def train_dataloader(self) -> DataLoader[Window]:
        return self._loader(range(self.split))

    def val_dataloader(self) -> DataLoader[Window] | list[DataLoader[Window]]:
        span = range(self.split, self.events.num_steps)
        return self._loader(span) if span else []

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        if isinstance(batch, list) and isinstance(batch[0], Window):  # they hold no tensor
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def _loader(self, span: range) -> DataLoader[Window]:
        trainer: Any = self.trainer
        model = trainer.lightning_module
        seen, lags = model.seen, model.reach
        length = model.driver_class.window_length(seen, model.options)
        # Equal windows, in a number that the ranks can share evenly.
        ranks = trainer.world_size
        count = -(-len(span) // (length * ranks)) * ranks * self.batch_size
        windows = Windows(seen, history_for(lags), span, self.window or -(-len(span) // count))
        return DataLoader(
            windows,
            batch_sampler=shard(len(windows), self.batch_size, trainer.global_rank, ranks),
            collate_fn=list,
            num_workers=self.num_workers,
            persistent_workers=self.num_workers > 0,
        )
