"""Tests whether a log has a background, and chooses the time cells and terms to estimate it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..events import Events, counts_of
from ..families.base import Family
from ..families.binary import BINARY
from .cells import Cells, cut_cells, finest_width
from .cycles import CELLS_PER_PERIOD, find_cycles
from .estimate import Residuals
from .model import Background
from .response import find_response
from .scales import Contrasts
from .tree import Forest

# These count time cells times nodes, and bound time and memory.
MAX_CELLS = 2**21
MAX_FINE_CELLS = 2**18  # up to this, time is cut below the finest scale, so that trees can shift
MIN_TEST_CELLS = 2**14  # the least that the background test may use


class Search:
    def __init__(self, events: Events, lags: int, family: Family = BINARY) -> None:
        events = replace(events, counts=family.spectrum_values(counts_of(events)))
        self.events, self.size, self.finest = events, len(events.nodes), finest_width(lags)
        self.most_cells = max(MAX_CELLS // self.size, 64)
        self.effort = family.background_effort(self.size)

    @cached_property
    def cycles(self) -> np.ndarray:
        return find_cycles(self.events, self.most_cells, self.grain > 0)

    @cached_property
    def grain(self) -> int:
        return find_response(self.events, self.most_cells // 2)

    def first_cells(self, dense: bool) -> np.ndarray:
        """Coarse time cells for the background test: drift also shows at scales above its own."""
        most = len(self.events.cells) * (2 if dense else 1 / 8)
        most = int(np.clip(most, MIN_TEST_CELLS, MAX_CELLS // 2)) // self.size
        return cut_cells(self.events, self.finest, max(most, 32))

    def finds(self, residuals: Residuals) -> bool:
        """Whether there are cycles, a response, or more variation in rates than is expected."""
        if len(self.cycles) or self.grain:
            return True
        forest = Forest(Cells.of(self.events, residuals.starts), self.finest)
        for level in forest.levels(residuals.tally, about_expected=True):
            coupling = residuals.coupling(level.width)
            if Contrasts(level.scores, level.information, coupling).significant():
                return True
        return False

    def blank(self) -> Background:
        """A zero background, on time cells fine enough for the cycles and the response."""
        period = 2 * np.pi / self.cycles.max() if len(self.cycles) else np.inf
        widest = min(period / CELLS_PER_PERIOD, self.grain or np.inf)
        fine = MAX_FINE_CELLS * self.effort // self.size
        starts = cut_cells(self.events, self.finest, self.most_cells, widest, int(fine))
        return replace(Background.flat(starts, self.size, self.cycles), grain=self.grain)
