"""Dense windows of events, for training any model with minibatches."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, distributed
from torch.utils.data import DataLoader, Dataset

from ..checks import InputError, check_count
from .covariates import as_covariates
from .sources import as_events


class Batch(NamedTuple):
    """Windows of events. One alone lacks the first axis.

    Attributes:
        z: The count of each cell, `(batch, T, M)`: NaN where not watched, and 0 in the padding.
        mask: `(batch, T)`, False at the padding, which comes last.
        scored: `(batch, T)`, False there too, and at the steps that are only history.
        covariates: `(batch, T, C)`, in which row `t` acts on step `t`.
        steps: `(batch, T)`, each step's place in the data. `p[batch.steps]` cuts a `(steps, M)` p.
    """

    z: Tensor
    mask: Tensor
    scored: Tensor
    covariates: Tensor
    steps: Tensor


class EventWindows(Dataset[Batch]):
    """Windows that score every step exactly once, and never cross from one trial to the next.

    Each is cut when asked for, so memory does not grow with the length of the data.

    Arguments:
        data: `Events`, or anything else that `fit_network` takes.
        length: How many steps a window scores. A trial's first also scores its `history`.
        history: How many steps a window repeats from the one before: at least the model's lags.
        covariates: Known inputs, as for `fit_network`.
        calendar: Calendar terms, as for `fit_network`.
        span: The steps to use, such as `slice(8000)`. All by default.

    Example:
        >>> windows = EventWindows(torch.rand(1000, 3) < 0.2, length=50)
        >>> next(iter(windows.loader(batch_size=4))).z.shape
        torch.Size([4, 51, 3])
    """

    def __init__(
        self,
        data: Any,
        length: int = 64,
        history: int = 1,
        *,
        covariates: Any = None,
        calendar: Sequence[str] | str | None = None,
        span: slice = slice(None),
    ) -> None:
        self.events = as_events(data)
        self.length = check_count(length, "length")
        self.history = check_count(history, "history", least=0)
        self.covariates = as_covariates(covariates, calendar, self.events)
        steps = range(len(self.events))[span] if isinstance(span, slice) else range(0)
        if not steps or steps.step != 1:
            raise InputError(
                f"span must be a slice that holds some of the {len(self.events):,} steps, with no "
                f"stride; got {span}."
            )
        bounds = np.r_[self.events.origins[:, 0], len(self.events)]
        self.bounds = np.unique(bounds.clip(steps.start, steps.stop))
        sizes = np.diff(self.bounds)
        self.width = min(history + length, int(sizes.max()))
        self.firsts = np.r_[0, np.maximum(-((history - sizes) // length), 1).cumsum()]

    def __len__(self) -> int:
        return int(self.firsts[-1])

    def __getitem__(self, index: int) -> Batch:
        return Batch(*(each[0] for each in self.cut([range(len(self))[index]])))

    def cut(self, indices: Sequence[int]) -> Batch:
        """Some windows as one batch. With none, it holds a window that is all padding."""
        shape = max(len(indices), 1), self.width
        z = np.zeros((*shape, len(self.events.nodes)), np.float32)
        known = np.zeros((*shape, len(self.covariates.names)), np.float32)
        (mask, scored), steps = np.zeros((2, *shape), bool), np.zeros(shape, np.int64)
        for row, index in enumerate(indices):
            trial = np.searchsorted(self.firsts, index, side="right") - 1
            skipped = int(index - self.firsts[trial]) * self.length
            start = int(self.bounds[trial]) + skipped
            stop = min(start + self.width, int(self.bounds[trial + 1]))
            block, real = self.events[start:stop], (row, slice(stop - start))
            z[real] = np.where(block.watched().numpy(), block.to_dense(counts=True).numpy(), np.nan)
            known[real] = self.covariates.between(self.events, start, stop)
            mask[real], steps[real] = True, np.arange(start, stop)
            scored[row, self.history if skipped else 0 : stop - start] = True
        return Batch(*map(torch.from_numpy, (z, mask, scored, known, steps)))

    def loader(
        self,
        batch_size: int = 32,
        *,
        shuffle: bool = True,
        seed: int = 0,
        num_workers: int = 0,
        rank: int | None = None,
        world_size: int | None = None,
    ) -> "WindowLoader":
        """Batches in which each window comes once an epoch, over all workers and ranks together.

        Every rank gets the same number of batches, and no window is repeated to make it so. Each
        pass is a new epoch with a new order; `set_epoch` chooses one. `state_dict` and
        `load_state_dict` resume in the middle of one.

        Arguments:
            batch_size: The most windows in a batch. Batches differ by one window at most.
            shuffle: Whether to shuffle.
            seed: Of the order. It must be the same on every rank.
            num_workers: Processes that cut windows.
            rank: This process's. By default that of `torch.distributed`, if it is running.
            world_size: The number of ranks, likewise.
        """
        return WindowLoader(self, batch_size, shuffle, seed, num_workers, rank, world_size)


class Windows(Protocol):
    def __len__(self) -> int: ...

    def cut(self, indices: Sequence[int]) -> Any: ...


class WindowLoader:
    """See `EventWindows.loader`. It is no `DataLoader`, so Lightning does not shard it again."""

    batch_sampler = None  # Lightning expects one of whatever has a sampler

    def __init__(
        self,
        windows: Windows,
        batch_size: int,
        shuffle: bool,
        seed: int,
        num_workers: int,
        rank: int | None,
        world_size: int | None,
    ) -> None:
        if (rank is None) != (world_size is None):
            raise InputError("Give both rank and world_size, or neither.")
        self.given_ranks = None
        if rank is not None and world_size is not None:
            rank = check_count(rank, "rank", least=0)
            self.given_ranks = rank, check_count(world_size, "world_size", least=rank + 1)
        self.windows, self.batch_size = windows, check_count(batch_size, "batch_size")
        self.seed = check_count(seed, "seed", least=0) if shuffle else None
        self.num_workers = check_count(num_workers, "num_workers", least=0)
        self.reached = self.upcoming = 0, 0  # an epoch, and a number of its batches

    @property
    def ranks(self) -> tuple[int, int]:
        if not self.given_ranks and distributed.is_available() and distributed.is_initialized():
            return distributed.get_rank(), distributed.get_world_size()
        return self.given_ranks or (0, 1)

    @property
    def sampler(self) -> "WindowLoader":
        return self  # where Lightning looks for set_epoch

    def set_epoch(self, epoch: int) -> None:
        if epoch != self.upcoming[0]:
            self.upcoming = epoch, 0
        self.reached = self.upcoming

    def state_dict(self) -> dict[str, int]:
        return {"epoch": self.reached[0], "batches": self.reached[1]}

    def load_state_dict(self, state: dict[str, int]) -> None:
        epoch, done = state["epoch"], state["batches"]
        self.reached = self.upcoming = (epoch, done) if done < len(self) else (epoch + 1, 0)

    def __len__(self) -> int:
        return -(-len(self.windows) // (self.batch_size * self.ranks[1]))

    def __iter__(self) -> Iterator[Any]:
        # As a generator it waits for the first request: Lightning sets the epoch only after iter.
        (epoch, done), (rank, world_size) = self.upcoming, self.ranks
        self.upcoming, total = (epoch + 1, 0), len(self) * world_size
        batches = DataLoader(
            _Epoch(self.windows, total, None if self.seed is None else (self.seed, epoch)),
            batch_size=None,
            sampler=range(done * world_size + rank, total, world_size),
            num_workers=self.num_workers,
            generator=torch.Generator(),  # or it would draw on the global one
        )
        for number, batch in enumerate(batches, done + 1):
            self.reached = epoch, number
            yield batch


class _Epoch(Dataset[Any]):
    """The batches of all ranks."""

    def __init__(self, windows: Windows, total: int, seed: tuple[int, int] | None) -> None:
        self.windows, self.total, self.seed = windows, total, seed

    def __getitem__(self, index: int) -> Any:
        size = len(self.windows)
        places = np.arange(index * size // self.total, (index + 1) * size // self.total)
        places = places if self.seed is None else _shuffled(places, size, self.seed)
        return self.windows.cut(places.tolist())


def _shuffled(places: np.ndarray, size: int, seed: tuple[int, int]) -> np.ndarray:
    """Part of a random permutation of `range(size)`, which is never stored.

    A Feistel network permutes a power of four, and is repeated on what lands past the end.
    """
    bits = (size.bit_length() + 1) // 2
    keys = np.random.default_rng(seed).integers(2**64, size=(6, 2), dtype=np.uint64)
    places, pending = places.astype(np.uint64), np.ones(len(places), bool)
    while pending.any():
        left, right = np.divmod(places[pending], 2**bits)
        for offset, factor in keys:
            left, right = right, left ^ ((right * factor + offset) >> (64 - bits))
        places[pending] = (left << bits) | right
        pending = places >= size
    return places.astype(np.int64)
