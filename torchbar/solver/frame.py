"""What the rows are fitted against. It stays fixed for a round of passes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..background.model import Background
from .bounded import BoundedTable, Expected, Guide
from .patterns import NOTHING, PatternTable
from .transitions import WHOLE, Transitions

NUMBERS_AT_ONCE = 2**22

Table = PatternTable | BoundedTable


@dataclass(frozen=True, eq=False)
class Frame:
    background: Background | None = None
    guide: Guide | None = None  # for the rows on the bounded likelihood
    needed: np.ndarray | None = None  # (M, inputs): a row skips the steps that lack one of these

    @property
    def cell_starts(self) -> np.ndarray:
        return WHOLE if self.background is None else self.background.starts

    def groups(
        self, data: Transitions, rows: Sequence[int], width: int = 1
    ) -> Iterator[Sequence[int]]:
        """Rows in groups whose results fit in memory together, and can be found in threads."""
        self._prepare(data)
        size = max(NUMBERS_AT_ONCE // (len(data.size) * width), 2)
        for start in range(0, len(rows), size):
            yield rows[start : start + size]
        if self.guide:
            data.kept["expected"].make_room()

    def _prepare(self, data: Transitions) -> None:
        if data.kept.get("frame") is self:
            return
        offsets = np.zeros((len(data.cell), 1))
        if self.background is not None:
            offsets = np.asfortranarray(self.background.levels[data.cell]) * self.background.step
        offsets = np.broadcast_to(offsets, (len(data.cell), data.design.num_nodes))
        expected = self.guide and Expected(data, self.guide, offsets)
        data.kept = {"frame": self, "offsets": offsets, "expected": expected, "room": data.room}

    def table(
        self, data: Transitions, key: int, target: int, features: np.ndarray, gain: float = 0
    ) -> Table:
        """A row's table, kept under `key` while it holds and there is room. A gain bounds it."""
        self._prepare(data)
        identity, kept = (target, features.tobytes(), gain), data.kept
        if key in kept and kept[key][0] == identity:
            return kept[key][1]
        kept["room"] += kept.pop(key)[1].nbytes if key in kept else 0
        if gain:  # as cheap to make as to keep
            return BoundedTable(kept["expected"], target, features, gain)
        needed = NOTHING if self.needed is None else np.flatnonzero(self.needed[target])
        table = PatternTable(data, target, features, kept["offsets"][:, target].copy(), needed)
        if table.nbytes <= kept["room"]:
            kept["room"] -= table.nbytes
            kept[key] = identity, table
        return table
