"""Where events come from, and how they stream to the model."""

import tempfile
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, Dataset

from torchbar import BARProcess, Events, InputError, read_events
from torchbar.checks import check_count
from torchbar.data.windows import Observations, Window, cut_window, history_for, window_length
from torchbar.events import from_raster
from torchbar.simulate import random_process
from torchbar.solver.design import design_for
from torchbar.support.storage import naming


@dataclass
class Simulation:
    """A random network to draw events from.

    Args:
        nodes: The number of nodes.
        steps: The number of steps.
        edges: The number of edges, placed at random. If null, each node gets one parent.
        weights: The range that weights are drawn from.
        nu: The baseline logit of every node.
        lags: How far back the edges reach.
    """

    nodes: int = 10
    steps: int = 10_000
    edges: int | None = None
    weights: tuple[float, float] = (-1.0, 1.0)
    nu: float = 0.0
    lags: int = 1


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


class EventData(pl.LightningDataModule):
    def __init__(
        self,
        path: str | list[str] | None = None,
        simulate: Simulation | None = None,
        thin: float | list[float] | dict[Any, float] | None = None,
        seed: int = 0,
        validation: int | float = 0,
        window: int | None = None,
        batch_size: int = 1,
        num_workers: int = 0,
        **reading: Any,
    ) -> None:
        """Events from a file or a simulation. The further keys are those of `read_events`.

        Args:
            path: The event file, a glob, or a list of files.
            simulate: A random network to use in place of a file.
            thin: Keep only this fraction of the events, to test against a known truth.
            seed: Seeds the simulation and the thinning.
            validation: How much to hold out at the end: a number of steps, or a fraction.
            window: Steps in a window. For the Newton solver it changes only memory and speed.
            batch_size: Windows in a batch.
            num_workers: Processes that cut windows.
        """
        super().__init__()
        if (path is None) == (simulate is None):
            raise InputError(
                "Give the event file with --data.path FILE, or set data.simulate; one but not both."
            )
        if not (0 <= validation < 1 or (validation >= 1 and validation % 1 == 0)):
            raise InputError(
                "data.validation must be a fraction below 1 or a number of steps; got "
                f"{validation}."
            )
        self.path, self.simulate, self.thin, self.seed = path, simulate, thin, seed
        self.validation = validation
        self.window = window if window is None else check_count(window, "data.window")
        self.batch_size = check_count(batch_size, "data.batch_size")
        self.num_workers = check_count(num_workers, "data.num_workers", least=0)
        self.truth: BARProcess | None = None
        self.missing = "events"
        self.reading = reading  # alone on its line, or jsonargparse would not find the keys

    def lose(self, missing: str) -> None:
        """Make `thin` lose what the model takes to be lost: single events, or whole cells."""
        if missing != self.missing and self.thin is not None:
            vars(self).pop("events", None)
        self.missing = missing

    def read(self) -> Events:
        return read_events(self.path, **self.reading)

    @cached_property
    def events(self) -> Events:
        """All the recorded events, mapped from disk."""
        generator = torch.Generator().manual_seed(self.seed)
        if (plan := self.simulate) is None:
            events = self.read()
        else:
            self.truth = random_process(
                plan.nodes, plan.edges, plan.weights, plan.nu, plan.lags, generator
            )
            events = from_raster(self.truth.sample(plan.steps, generator, dtype=torch.bool))
            events = replace(events, summary={"source": f"a simulation with seed {self.seed}"})
        if self.thin is not None:
            events = events.thin(self.thin, generator, missing=self.missing)
            events = replace(events, summary=events.summary | {"thinned_on_purpose_to": self.thin})
        return _on_disk(events)

    @property
    def split(self) -> int:
        """The first step of the validation block."""
        total = self.events.num_steps
        held = int(self.validation) if self.validation >= 1 else round(self.validation * total)
        if held and held >= total - 1:
            raise InputError(
                f"data.validation holds out {held:,} of {total:,} steps, leaving nothing to fit."
            )
        return total - held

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
        seen, options = trainer.lightning_module.seen, trainer.lightning_module.options
        lags, length = trainer.lightning_module.reach, len(span)
        if not options.counted:  # whose passes hold nothing of a window's size
            blocks = design_for(options, np.ones(1), 0).entries_an_event
            blocks = lags if options.chooses_windows else blocks  # they are not known yet
            length = window_length(seen, blocks, streaming=True)
        # Equal windows, in a number that the ranks can share evenly.
        count = (
            -(-len(span) // (length * trainer.world_size)) * trainer.world_size * self.batch_size
        )
        windows = Windows(seen, history_for(lags), span, self.window or -(-len(span) // count))
        return DataLoader(
            windows,
            batch_sampler=shard(
                len(windows), self.batch_size, trainer.global_rank, trainer.world_size
            ),
            collate_fn=list,
            num_workers=self.num_workers,
            persistent_workers=self.num_workers > 0,
        )


def _on_disk(events: Events) -> Events:
    """The file has no name and dies with the process, so it is never shared and never stale."""
    if not len(events.cells):
        return events
    place = Path(tempfile.gettempdir(), "(a temporary file; TMPDIR chooses the folder)")
    with naming(place), tempfile.TemporaryFile() as file:
        file.write(events.cells.data)
        file.flush()
        return replace(events, cells=np.memmap(file, np.int64, mode="r"))
