"""Sequences of events in continuous time, and their windows for training."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch

from ..checks import InputError, check_count
from ..data.dataset import WindowLoader
from ..support.noise import Seed, as_generator
from ..support.tensors import Recorded, check_fraction
from .batch import SequenceBatch

LENGTH, HISTORY = 256, 64  # events in a window


@dataclass(frozen=True, eq=False, repr=False)
class EventSequences:
    """The result of `read_sequences`. `len` counts the sequences, and a slice takes some.

    Attributes:
        times: Of all events, one sequence after another, in float64.
        codes: Each event's place in `nodes`.
        starts: The first event of each sequence, and then the number of events.
        end: When each sequence's watch ended.
        nodes: The node names.
        summary: How the source was read.
    """

    times: np.ndarray
    codes: np.ndarray
    starts: np.ndarray
    end: np.ndarray
    nodes: list[str]
    summary: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, owners: np.ndarray, times: np.ndarray, codes: np.ndarray, nodes: list[str], end: Any
    ) -> Self:
        """From events in any order, each with its sequence. Ties keep their order."""
        order = np.lexsort((times, owners))
        starts = np.r_[0, np.flatnonzero(np.diff(owners[order])) + 1, len(order)]
        times = times[order].astype(float)
        end = times[starts[1:] - 1] if end is None else np.full(len(starts) - 1, float(end))
        return cls(times, codes[order].astype(np.int64), starts, end, nodes)

    def __len__(self) -> int:
        return len(self.end)

    def __repr__(self) -> str:
        sizes = f"{len(self):,} sequences, {len(self.times):,} events, {len(self.nodes):,} nodes"
        return f"EventSequences({sizes})"

    def __getitem__(self, which: slice | int) -> Self:
        chosen = np.zeros(len(self), bool)
        chosen[which] = True
        return self._with(chosen.repeat(np.diff(self.starts)), self.end[chosen])

    def _with(self, kept: np.ndarray, end: np.ndarray) -> Self:
        starts = np.unique(np.r_[0, kept.cumsum()][self.starts])
        times, codes = self.times[kept], self.codes[kept]
        return replace(self, times=times, codes=codes, starts=starts, end=end)

    def counts(self) -> np.ndarray:
        """Each node's events, without the first of each sequence."""
        return np.bincount(np.delete(self.codes, self.starts[:-1]), minlength=len(self.nodes))

    def duration(self) -> float:
        """The time watched, over all sequences."""
        return float((self.end - self.times[self.starts[:-1]]).sum())

    def thin(self, p: Recorded, generator: Seed = None) -> Self:
        """Hide events on purpose. Each sequence keeps its first event and its end.

        Arguments:
            p: The fraction to keep: a number, one a node, or a mapping from node name.
            generator: The source of noise, or a seed.
        """
        generator = as_generator(generator)
        luck = torch.rand(len(self.codes), generator=generator, dtype=torch.float64).numpy()
        kept = luck < check_fraction(p, self.nodes).numpy()[self.codes]
        kept[self.starts[:-1]] = True
        return self._with(kept, self.end)

    def split(self, count: int) -> tuple[Self, Self]:
        """The earlier part, and about the last `count` events. A long sequence is cut in two."""
        cut = len(self.times) - check_count(count, "count")
        if not 0 < cut < len(self.times):
            raise InputError(f"There are {len(self.times):,} events, so {count:,} leave no others.")
        which = int(np.searchsorted(self.starts, cut, side="right")) - 1
        if len(self) > 1 and self.starts[which + 1] - self.starts[which] < count:
            return self[: max(which, 1)], self[max(which, 1) :]
        places = np.arange(len(self.times))
        earlier = self._with(places <= cut, np.r_[self.end[:which], self.times[cut]])
        return earlier, self._with(places >= cut, self.end[which:])

    def loader(
        self,
        batch_size: int = 32,
        *,
        length: int = LENGTH,
        history: int = HISTORY,
        shuffle: bool = True,
        seed: int = 0,
        num_workers: int = 0,
        rank: int | None = None,
        world_size: int | None = None,
    ) -> WindowLoader:
        """Batches in which each event, but a sequence's first, is scored once an epoch.

        A long sequence is cut into windows. The other arguments, the sharding and the resuming are
        those of `EventWindows.loader`.

        Arguments:
            length: How many events a window scores. A sequence's first also scores its `history`.
            history: How many more events a window repeats from the one before, beside the event
                that it starts from. They should cover the model's memory.
        """
        windows = SequenceWindows(self, length, history)
        return WindowLoader(windows, batch_size, shuffle, seed, num_workers, rank, world_size)


class SequenceWindows:
    """Each is cut when it is asked for. It ends at the event where the next begins to score."""

    def __init__(self, sequences: EventSequences, length: int, history: int) -> None:
        self.sequences, self.length = sequences, check_count(length, "length")
        self.history = check_count(history, "history", least=0)
        later = np.diff(sequences.starts) - 1 - history
        self.firsts = np.r_[0, np.maximum(-(-later // length), 1).cumsum()]

    def __len__(self) -> int:
        return int(self.firsts[-1])

    def cut(self, indices: Sequence[int]) -> SequenceBatch:
        """Some windows as one batch. With none, it holds one event and no time."""
        if not len(indices):
            one, zero = torch.ones(1, 1, dtype=torch.bool), torch.zeros(1, 1, dtype=torch.float64)
            return SequenceBatch(zero, zero.long(), one, zero[0], ~one)
        data, owner = self.sequences, np.searchsorted(self.firsts, indices, side="right") - 1
        skipped, last = (indices - self.firsts[owner]) * self.length, data.starts[owner + 1] - 1
        first = data.starts[owner] + skipped
        stop = np.minimum(first + self.history + self.length, last)
        end = np.where(stop < last, data.times[stop], data.end[owner])
        places = np.arange((stop - first).max() + 1)
        mask, events = (
            places <= (stop - first)[:, None],
            (first[:, None] + places).clip(max=stop[:, None]),
        )
        scored = mask & (places > self.history * (skipped[:, None] > 0))
        times = np.where(mask, data.times[events], end[:, None])
        return SequenceBatch(
            *map(torch.from_numpy, (times, data.codes[events] * mask, mask, end, scored))
        )
