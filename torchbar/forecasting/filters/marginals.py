"""An assumed-density filter with one probability a cell. Its cost is linear in the edges.

It is exact if no two uncertain cells share a parent, and close if few do.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...support.threads import in_threads
from .record import Record

FILTERED_AT_ONCE = 2**17  # cells and messages
SMOOTHED_AT_ONCE = 2**19
STATE_TOLERANCE = 1e-12  # relative, for a warm-up to count as reproducing a state


class MarginalFilter:
    method = "marginal"

    def __init__(self, record: Record) -> None:
        from .messages import list_edges  # imported on use, as Numba is slow to load

        self.record, self.edges = record, list_edges(record.A.numpy())
        causes, cause_of = np.unique(self.edges.sources, return_inverse=True)
        self.causes = causes, cause_of.astype(np.uint32)
        self.step_size = len(cause_of) + record.num_nodes
        self.last = self.initial = np.zeros(record.A.shape[1])

    def run(self) -> list[Tensor]:
        """The predicted and filtered probabilities, and each step's log-likelihood."""
        return self._filter(len(self.record))

    def log_likelihood(self) -> Tensor:
        """That of each step, with shape `(T,)`. It needs no memory for the cells."""
        return self._filter(0)[2]

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Samples of the last L steps, from the filtering distribution after `run`."""
        newest_first = torch.from_numpy(self.last).view(self.record.lags, -1).flip(0).flatten()
        return torch.bernoulli(newest_first.expand(count, -1), generator=generator)

    def smooth(self) -> Tensor:
        """Belief propagation, on stretches of time that overlap."""
        from .sweeps import smooth_stretch

        record, margin = self.record, 16 * self.record.lags
        length = max(SMOOTHED_AT_ONCE // self.step_size, 8 * margin)
        smoothed = np.empty(record.z.shape)

        def fill(start: int) -> None:
            first, stop = max(start - margin, 0), start + length
            stretch = record[first : stop + margin].arrays()
            smooth_stretch(self.edges, record.lags, stretch, start - first, smoothed[start:stop])

        in_threads(fill, range(0, len(record), length))
        return torch.from_numpy(smoothed)

    def _filter(self, rows_kept: int) -> list[Tensor]:
        """Each thread takes a block of time, warmed up and checked as in `run_in_blocks`."""
        steps, M, warm_up = len(self.record), self.record.num_nodes, 128 * self.record.lags
        shortest = max(4 * warm_up, FILTERED_AT_ONCE // self.step_size)
        count = max(min(torch.get_num_threads(), steps // shortest), 1)
        bounds = [steps * block // count for block in range(count + 1)]
        outputs = [np.empty((rows_kept, M)), np.empty((rows_kept, M)), np.empty(steps)]

        def attempt(block: int) -> tuple[np.ndarray, np.ndarray]:
            start, stop = bounds[block : block + 2]
            entry = self._advance(self.initial, max(start - warm_up, 0), start)
            return entry, self._advance(entry, start, stop, outputs)

        state = self.initial
        for block, (entry, end) in enumerate(in_threads(attempt, range(count))):
            if np.allclose(entry, state, rtol=STATE_TOLERANCE, atol=0):
                state = end
            else:
                state = self._advance(state, bounds[block], bounds[block + 1], outputs)
        self.last = state
        return [torch.from_numpy(output) for output in outputs]

    def _advance(
        self, state: np.ndarray, start: int, stop: int, outputs: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """Filter from `start` to `stop`, and return the chances in the last L steps."""
        from .sweeps import filter_stretch

        M, length = self.record.num_nodes, max(FILTERED_AT_ONCE // self.step_size, 16)
        for first in range(start, stop, length):
            last = min(first + length, stop)
            beliefs = np.empty(len(state) + (last - first) * M)
            beliefs[: len(state)] = state
            results = [output[first:last] for output in outputs]
            results = results or [np.empty((0, M)), np.empty((0, M)), np.empty(last - first)]
            stretch = self.record[first:last].arrays()
            filter_stretch(self.edges, *self.causes, stretch, beliefs, *results)
            state = beliefs[-len(state) :]
        return state
