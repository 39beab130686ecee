"""Whether a log has a background, and the cells and terms to estimate one with."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..events import Events, counts_of
from ..families.base import Family
from ..families.binary import BINARY
from .cells import Cells, cut_cells, finest_width
from .cycles import CELLS_A_TURN, find_cycles
from .estimate import Residuals
from .model import Background
from .response import find_response
from .scales import Contrasts
from .tree import Forest

# These count cells times nodes, and bound time and memory.
MOST_CELLS = 2**21
FINE_CELLS = 2**18  # up to which cells are cut finer than the finest scale, for trees to shift by
FIRST_CELLS = 2**14  # the least for a first look


class Search:
    def __init__(self, events: Events, lags: int, family: Family = BINARY) -> None:
        events = replace(events, counts=family.spectrum_values(counts_of(events)))
        self.events, self.size, self.finest = events, len(events.nodes), finest_width(lags)
        self.most_cells = max(MOST_CELLS // self.size, 64)
        self.effort = family.background_effort(self.size)

    @cached_property
    def cycles(self) -> np.ndarray:
        return find_cycles(self.events, self.most_cells, self.grain > 0)

    @cached_property
    def grain(self) -> int:
        return find_response(self.events, self.most_cells // 2)

    def first_cells(self, dense: bool) -> np.ndarray:
        """A background shows at scales above its own too, so a cheap look is usually enough."""
        most = len(self.events.cells) * (2 if dense else 1 / 8)
        most = int(np.clip(most, FIRST_CELLS, MOST_CELLS // 2)) // self.size
        return cut_cells(self.events, self.finest, max(most, 32))

    def finds(self, left: Residuals) -> bool:
        """Whether there are cycles, a response, or more movement than the network expects."""
        if len(self.cycles) or self.grain:
            return True
        forest = Forest(Cells.of(self.events, left.starts), self.finest)
        return any(
            Contrasts(level.scores, level.information, left.coupling(level.width)).stand_out()
            for level in forest.levels(left.tally, about_expected=True)
        )

    def blank(self) -> Background:
        """A flat background, with room for all that was found."""
        turn = 2 * np.pi / self.cycles.max() if len(self.cycles) else np.inf
        widest = min(turn / CELLS_A_TURN, self.grain or np.inf)
        fine = FINE_CELLS * self.effort // self.size
        starts = cut_cells(self.events, self.finest, self.most_cells, widest, int(fine))
        return replace(Background.flat(starts, self.size, self.cycles), grain=self.grain)
