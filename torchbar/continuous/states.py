"""A model's states: tensors or nested tuples of them, with one row for each sequence."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks import InputError


class History(NamedTuple):
    """A state that lists past events, newest first. Unlike other states, its width may change.

    Attributes:
        gaps: `(N, W)`: the time before each event.
        codes: `(N, W)`: its node plus 1, or 0 where a row has no more events.
        elapsed: `(N,)`: from the first event of all to the newest.
    """

    gaps: Tensor
    codes: Tensor
    elapsed: Tensor

    @staticmethod
    def after(state: "History | None", gaps: Tensor, nodes: Tensor) -> "History":
        if state is None:
            return History(gaps[:, None], nodes[:, None] + 1, gaps)
        newest = (torch.column_stack(x) for x in ((gaps, state.gaps), (nodes + 1, state.codes)))
        return History(next(newest), next(newest), state.elapsed + gaps)

    @property
    def ages(self) -> Tensor:
        """From each event to the newest."""
        return F.pad(self.gaps, (1, -1)).cumsum(1)

    def keeping(self, kept: Tensor) -> "History":
        """With only the events of a mask, which must be the newest of each row."""
        codes = self.codes * kept
        width = int(codes.any(0).sum())
        return History(self.gaps[:, :width], codes[:, :width], self.elapsed)


def rows_of(state: Any, rows: Tensor) -> Any:
    return _combined([state], lambda parts: parts[0].index_select(0, rows.to(parts[0].device)))


def joined(states: Sequence[Any]) -> Any:
    """One state with the rows of them all."""
    return _combined(states, _concatenated)


def check_rows(state: Any, count: int) -> None:
    def check(parts: Sequence[Tensor]) -> None:
        if parts[0].shape[:1] != (count,):
            raise InputError(
                f"advance was given {count} events, so each tensor of its state must have {count} "
                f"rows; got the shape {tuple(parts[0].shape)}. Put the batch first."
            )

    _combined([state], check)


def _concatenated(parts: Sequence[Tensor]) -> Tensor:
    if len(shapes := {tuple(part.shape[1:]) for part in parts}) > 1:
        raise InputError(
            f"A state must keep its shape from event to event, but its rows had {sorted(shapes)}. "
            "For a model that takes the whole history, use WholeHistory."
        )
    return torch.cat(list(parts))


def _combined(states: Sequence[Any], combine: Callable[[Sequence[Tensor]], Any]) -> Any:
    first = states[0]
    if isinstance(first, Tensor):
        return combine(states)
    if first is None:
        return None
    if not isinstance(first, tuple | list):
        raise InputError(
            f"advance must return a tensor or a nested tuple of them; got {type(first).__name__}."
        )
    if isinstance(first, History) and len(states) > 1:
        width = max(state.codes.shape[1] for state in states)
        states = [(*(F.pad(x, (0, width - x.shape[1])) for x in s[:2]), s[2]) for s in states]
    parts = [_combined(each, combine) for each in zip(*states, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else type(first)(parts)
