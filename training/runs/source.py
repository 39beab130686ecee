"""Where a command's events come from. Reading a file loads neither torch nor Lightning."""

import tempfile
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchbar import Events, InputError, read_events
from torchbar.checks import check_count
from torchbar.events import from_raster, save_events
from torchbar.support.lazy import torch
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


class EventSource:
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
        self.truth: Any = None  # the process of a simulation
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
        events = self.read() if self.simulate is None else None
        return _on_disk(self._drawn(events) if events is None or self.thin is not None else events)

    def _drawn(self, events: Events | None) -> Events:
        """Simulated if there are none, and thinned if that is asked for."""
        from torchbar.simulate import random_process

        generator = torch.Generator().manual_seed(self.seed)
        if events is None:
            plan = self.simulate or Simulation()
            self.truth = random_process(
                plan.nodes, plan.edges, plan.weights, plan.nu, plan.lags, generator
            )
            events = from_raster(self.truth.sample(plan.steps, generator, dtype=torch.bool))
            events = replace(events, summary={"source": f"a simulation with seed {self.seed}"})
        if self.thin is not None:
            events = events.thin(self.thin, generator, missing=self.missing)
            events = replace(events, summary=events.summary | {"thinned_on_purpose_to": self.thin})
        return events

    def keep(self, folder: Path) -> None:
        """For the commands that open a finished run."""
        save_events(self.events, folder / "events.npz")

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


def _on_disk(events: Events) -> Events:
    """The file has no name and dies with the process, so it is never shared and never stale."""
    if not len(events.cells):
        return events
    place = Path(tempfile.gettempdir(), "(a temporary file; TMPDIR chooses the folder)")
    with naming(place), tempfile.TemporaryFile() as file:
        file.write(events.cells.data)
        file.flush()
        return replace(events, cells=np.memmap(file, np.int64, mode="r"))
