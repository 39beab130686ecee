"""Which trials there are: those that the file names, and those that the user adds."""

from numbers import Integral

import numpy as np

from ...checks import InputError
from ..request import Account, Request
from ..values import Labels, as_label, in_natural_order
from ..words import TOTALS, normal

EVIDENCE = 10  # rows that agree with an earlier one of their trial


class Roster:
    def __init__(self, request: Request, account: Account) -> None:
        self.request, self.account, self.names = request, account, Labels()
        # For each column in `where`, each trial's number of rows that fail and that pass.
        self.tallies: dict[object, np.ndarray] = {}
        self.unwanted: set[int] = set()

    def tally(self, column: object, trial: np.ndarray, passed: np.ndarray) -> None:
        keys = (2 * trial + passed)[trial >= 0]
        tally = np.bincount(keys, minlength=2 * len(self.names.numbers)).reshape(-1, 2)
        before = self.tallies.get(column, tally[:0])
        tally[: len(before)] += before
        self.tallies[column] = tally

    def _picked_out(self) -> set[int]:
        """A filter on what is constant within trials, such as a condition, picks whole trials."""
        left_out = set(self.unwanted)
        for column, tally in self.tallies.items():
            if not tally.all(1).any() and (tally - 1).clip(0).sum(0).min() >= EVIDENCE:
                failed = np.flatnonzero(tally[:, 0])
                left_out.update(failed.tolist())
                if self.request.trials is None and self.request.has_span:
                    self.account.warn(
                        f"where: {column!r} picks whole trials, so {len(failed):,} were left out. "
                        "Set trials to the number that should count, silent ones included."
                    )
        return left_out

    def finish(self, trial: np.ndarray) -> tuple[np.ndarray, int]:
        """The rows' trials, renumbered in natural order, and the number of trials."""
        left_out, given = self._picked_out(), self.request.trials
        # Files joined end to end repeat their header, and reports end in a total.
        no_names = {normal(str(self.request.trial)), *TOTALS}
        strays = [n for name, n in self.names.numbers.items() if normal(name) in no_names]
        left_out.update(n for n in strays if n not in trial)
        names = [name for name, number in self.names.numbers.items() if number not in left_out]
        size = 0
        if isinstance(given, Integral):
            size = int(given)
            if size < len(names):
                raise InputError(
                    f"trials={size}, but {self.account.source} names {len(names):,}. It counts "
                    "all trials; to keep only some, use where."
                )
            for first in (0, 1) if size <= self.request.max_steps else ():
                if all(_is_within(name, first, first + size) for name in names):
                    names = [str(number) for number in range(first, first + size)]
                    break
        elif isinstance(given, list | tuple):
            names = list(dict.fromkeys([*names, *map(as_label, given)]))
        place = {names[j]: rank for rank, j in enumerate(in_natural_order(names))}
        lookup = np.array([place.get(name, -1) for name in self.names.numbers])
        return lookup[trial], max(size, len(names))


def _is_within(name: str, low: int, high: int) -> bool:
    return name.isdecimal() and name == str(int(name)) and low <= int(name) < high
