"""The sequences of a run in event time, as shuffled batches."""

import inspect
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from torchbar import InputError, read_events, read_sequences
from torchbar.continuous.sequences import HISTORY, LENGTH, EventSequences
from torchbar.continuous.simulate import random_kernels

from ..runs.source import EventSource
from .data import GradientData


@dataclass
class KernelSimulation:
    """A random `KernelProcess` to draw sequences from.

    Args:
        nodes: The number of nodes.
        edges: The number of edges, placed at random.
        reach: The longest delay.
        nu: The rate from outside at every node.
        sequences: The number of sequences.
        duration: The length of each.
    """

    nodes: int = 5
    edges: int = 6
    reach: float = 5.0
    nu: float = 0.1
    sequences: int = 200
    duration: float = 100.0


class SequenceData(EventSource, GradientData):
    def __init__(
        self,
        path: str | list[str] | None = None,
        simulate: KernelSimulation | None = None,
        unit: str | float | None = None,
        history: int = HISTORY,
        batch_size: int = 32,
        **options: Any,
    ) -> None:
        """Sequences for `SequenceModule`. Here `validation` and `window` count events.

        Args:
            path: EasyTPP's JSON, or a log.
            simulate: A random network to use in place of a file.
            unit: The unit of time, such as "1h". By default, that of numbers, or days for dates.
            history: How many events a window of a long sequence repeats from the one before.
            batch_size: Sequences, or windows of them, in a batch.
        """
        super().__init__(path=path, simulate=simulate, batch_size=batch_size, **options)  # type: ignore[arg-type]
        self.unit, self.history = unit, history

    @cached_property
    def events(self) -> EventSequences:  # type: ignore[override]
        generator, plan = torch.Generator().manual_seed(self.seed), self.simulate
        if isinstance(plan, KernelSimulation):
            self.truth = random_kernels(plan.nodes, plan.edges, plan.reach, plan.nu, generator)
            sequences = self.truth.sample(plan.duration, plan.sequences, generator)
            sequences.summary["source"] = f"a simulation with seed {self.seed}"
        else:
            defaults = {k: v.default for k, v in inspect.signature(read_events).parameters.items()}
            given = {k: v for k, v in self.reading.items() if k not in defaults or v != defaults[k]}
            sequences = read_sequences(self.path, unit=self.unit, **given)
        if self.thin is None:
            return sequences
        summary = sequences.summary | {"thinned_on_purpose_to": self.thin}
        return replace(sequences.thin(self.thin, generator), summary=summary)

    @cached_property
    def parts(self) -> tuple[EventSequences, EventSequences | None]:
        """To train on, and held out."""
        total = len(self.events.times)
        held = int(self.validation) if self.validation >= 1 else round(self.validation * total)
        if held and held >= total - 1:
            raise InputError(f"data.validation holds out {held:,} of the {total:,} events.")
        return self.events.split(held) if held else (self.events, None)

    @property
    def split(self) -> int:
        return len(self.parts[0].times)

    def keep(self, folder: Path) -> None:
        """No command reads sequences back from a run."""

    def batches(self, sequences: EventSequences, **options: Any) -> Any:
        options |= {"length": self.window or LENGTH, "history": self.history}
        return sequences.loader(self.batch_size, **options)

    def train_dataloader(self) -> Any:
        return self._shared_out(self.parts[0], shuffle=True)

    def val_dataloader(self) -> Any:
        return self._shared_out(self.parts[1], shuffle=False) if self.parts[1] else []

    def _shared_out(self, sequences: EventSequences, shuffle: bool) -> Any:
        trainer: Any = self.trainer
        ranks = {"rank": trainer.global_rank, "world_size": trainer.world_size}
        seed = trainer.lightning_module.hparams["seed"]
        return self.batches(
            sequences, shuffle=shuffle, seed=seed, num_workers=self.num_workers, **ranks
        )
