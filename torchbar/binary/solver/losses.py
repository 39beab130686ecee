"""The two losses that a row may use, and everything that depends on the choice.

A row starts on the unbiased loss. Where that is too noisy, it moves to the bounded one: the
likelihood of its recorded events, scaled so that its curvature is that of the unbiased loss.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from ...background.model import Background
from ...support.threads import in_threads
from .bounded import BoundedTable, Expected, Pilot
from .patterns import NOTHING, PatternTable
from .penalty import Penalty
from .problem import Problem
from .rows import Rows
from .transitions import WHOLE, Transitions

NUMBERS_AT_ONCE = 2**22
NEGLIGIBLE_GAIN = 0.003  # of a log-likelihood: the gain from a step of 1/13 of a standard error

Table = PatternTable | BoundedTable


class Tally(Protocol):
    """Sums over the steps, which add up across windows and processes."""

    def add(self, data: Transitions) -> None: ...

    def arrays(self) -> list[np.ndarray]: ...


Sums = TypeVar("Sums", bound=Tally)


@dataclass(frozen=True, eq=False)
class Losses:
    """The rows' losses in one round, with the nuisance parameters that are held meanwhile.

    Attributes:
        pilot: The network from which bounded rows expect the missed events.
        needed: `(M, inputs)`: a row skips the steps that lack one of these.
    """

    problem: Problem
    background: Background | None = None
    pilot: Pilot | None = None
    needed: np.ndarray | None = None

    @property
    def cell_starts(self) -> np.ndarray:
        return WHOLE if self.background is None else self.background.starts

    def transitions(self) -> Iterator[Transitions]:
        return self.problem.stream.over(self.cell_starts)

    def add_up(self, sums: Sums) -> Sums:
        for data in self.transitions():
            sums.add(data)
        return sums

    def scale(self, rows: Rows) -> np.ndarray:
        """The factor on each bounded row's log-likelihood; 0 for the other rows."""
        return rows.bounded * self.problem.rates.inflation[rows.target]

    def negligible_gain(self, rows: Rows) -> np.ndarray:
        """A bounded row's curvature is approximate, so it is done once a step gains this little."""
        return self.scale(rows) * NEGLIGIBLE_GAIN / self.problem.num_steps

    def thresholds(self, rows: Rows, usual: float) -> np.ndarray:
        """In standard errors, for a feature to join each row."""
        return np.where(rows.bounded, self.pilot.threshold if self.pilot else usual, usual)

    def attenuation(self, bounded: bool) -> np.ndarray:
        """Of each feature's score. A bounded row sees expected inputs, which vary less."""
        rates = self.problem.rates
        return (rates.feature_variance / rates.feature_noise) ** int(bounded)

    def penalty(self, rows: Rows, which: np.ndarray, width: int) -> Penalty:
        """A bounded row has a tighter prior, and no ball unless one was asked for."""
        problem = self.problem
        unit = problem.design.per_lag[rows.features[which, :width]]
        ridge = problem.tuning.ridge * unit**2
        if self.pilot is not None:
            prior = (unit / self.pilot.usual_size) ** 2
            ridge = np.maximum(ridge, self.scale(rows)[which, None] * prior / problem.num_steps)
        free = rows.bounded[which] & (problem.options.radius == "auto")
        radius = np.where(free, math.inf, problem.tuning.radius[rows.target[which]])
        return Penalty(rows.lam[which, :width], rows.knee[which, :width], ridge, radius)

    def on_the_ball(self, rows: Rows) -> np.ndarray:
        penalty = self.penalty(rows, np.arange(len(rows.target)), rows.features.shape[1])
        return penalty.binds(rows.theta[:, rows.num_base :])

    def in_groups(
        self, data: Transitions, state: Rows, function: Callable, rows: Sequence, width: int = 1
    ) -> Iterator[list]:
        """Map a function over rows, in groups whose results (`width` a run) fit in memory."""
        self._prepare(data)
        runs = len(data.size)
        entries = runs if state.bounded.any() else data.entries.nnz / data.entries.shape[1]
        # Roughly the numbers that a row's table reads. It only decides whether to use threads.
        work = (entries + len(data.cell)) * state.theta.shape[1] + runs / 32
        size = max(NUMBERS_AT_ONCE // (runs * width), 2)
        for start in range(0, len(rows), size):
            yield in_threads(function, rows[start : start + size], work)
        if self.pilot:
            data.kept["expected"].make_room()

    def _prepare(self, data: Transitions) -> None:
        if data.kept.get("losses") is self:
            return
        offsets = np.zeros((len(data.cell), 1))
        if self.background is not None:
            offsets = np.asfortranarray(self.background.levels[data.cell]) * self.background.step
        offsets = np.broadcast_to(offsets, (len(data.cell), data.design.num_nodes))
        expected = self.pilot and Expected(data, self.pilot, offsets)
        data.kept = {"losses": self, "offsets": offsets, "expected": expected, "room": data.room}

    def table(self, data: Transitions, rows: Rows, row: int) -> Table:
        """A row's loss on a window. It is cached, memory permitting, until the row changes."""
        self._prepare(data)
        target, features, kept = rows.target[row], rows.working_set(row), data.kept
        identity = target, features.tobytes(), rows.bounded[row]
        if row in kept and kept[row][0] == identity:
            return kept[row][1]
        kept["room"] += kept.pop(row)[1].nbytes if row in kept else 0
        if rows.bounded[row]:  # as cheap to make as to keep
            scale = self.problem.rates.inflation[target]
            return BoundedTable(kept["expected"], target, features, scale)
        needed = NOTHING if self.needed is None else np.flatnonzero(self.needed[target])
        table = PatternTable(data, target, features, kept["offsets"][:, target].copy(), needed)
        if table.nbytes <= kept["room"]:
            kept["room"] -= table.nbytes
            kept[row] = identity, table
        return table
