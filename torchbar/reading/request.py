"""What `read_events` was asked for, and the account of what it found."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..checks import InputError, check_choice, check_count, shortened
from .words import plain_mark

Column = int | str
Columns = Column | Sequence[Column]
Label = str | bool | int | float  # text first, or a config would turn 007 into 7

MOST_STEPS = 200_000_000
MOST_NODES = 5_000


@dataclass
class Timing:
    """Receives the time of each row of a log, and the `end` if one was given."""

    times: np.ndarray | None = None
    end: float | None = None


@dataclass(frozen=True)
class Request:
    """See `read_events` for what each field means."""

    time: Columns | None = None
    node: Columns | None = None
    bin_width: Any = None
    start: Any = None
    end: Any = None
    nodes: Sequence[Label] | None = None
    top: int | None = None
    exclude: Label | Sequence[Label] | None = None
    count: Columns | None = None
    cumulative: bool = False
    corrections: bool = False
    trial: Column | None = None
    trials: int | Sequence[Label] | None = None
    where: Mapping[Any, Any] | None = None
    cell_size: float | None = None
    unwatched: Mapping[Any, Any] | None = None
    layout: str | None = None
    time_format: str | None = None
    weeks: str | None = None
    time_unit: str | None = None
    time_zone: str | None = None
    sampling_rate: float | None = None
    sheet: Column | None = None
    key: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    max_steps: int = MOST_STEPS
    max_nodes: int | None = None
    reported: Column | None = None
    as_of: Any = None
    marks: Mapping[Any, int | None] | None = None
    # For `read_sequences`: nothing is binned, and `bin_width` is the unit of the times.
    timing: Timing | None = None

    def __post_init__(self) -> None:
        check_count(self.max_steps, "max_steps")
        for name in ("top", "max_nodes"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)
        choices = {
            "layout": ("log", "wide", "times", "dates_across"),
            "weeks": ("iso", "mmwr"),
            "time_unit": ("s", "ms", "us", "ns", "m", "h", "d", "excel"),
            "decimal": (".", ","),
        }
        for name, allowed in choices.items():
            if getattr(self, name) is not None:
                check_choice(getattr(self, name), name, allowed)
        for name in ("cell_size", "sampling_rate"):
            if getattr(self, name) is not None and not getattr(self, name) > 0:
                raise InputError(f"{name} must be above 0; got {getattr(self, name)}.")
        if self.nodes is not None and self.top is not None:
            raise InputError("Give nodes or top, not both. In a config, set the other to null.")
        if self.nodes is not None and (isinstance(self.nodes, str) or not len(self.nodes)):
            raise InputError(f"nodes must be a list of node names; got {self.nodes!r}.")
        if not isinstance(self.marks, Mapping | None):
            raise InputError(f"marks must be a mapping, such as {{'-': 0}}; got {self.marks!r}.")
        for mark, count in (self.marks or {}).items():
            if count is not None:
                check_count(count, f"marks[{mark!r}], unless it is None,", least=0)
        if self.meanings.get("absent"):
            raise InputError("marks['absent'] must be 0, or None for 'not watched'.")

        if isinstance(self.trials, Iterable) and not isinstance(self.trials, str):
            object.__setattr__(self, "trials", list(self.trials))  # a range, an array, a column
        elif self.trials is not None:
            check_count(self.trials, "trials")
        late = (self.reported is not None) + (len(as_list(self.count)) > 1)
        if late and late + (self.trial is not None) + self.cumulative > 1:
            raise InputError(
                "Late reports come from reported or from several columns in count. They are for "
                "one log of new events, so not with each other, trial or cumulative."
            )
        if self.trials is not None and not self.has_span:
            raise InputError("trials needs start and end, which give an empty trial its length.")

    @property
    def meanings(self) -> dict[str, int | None]:
        return {plain_mark(str(mark)): count for mark, count in (self.marks or {}).items()}

    @property
    def has_span(self) -> bool:
        return self.start is not None and self.end is not None

    @property
    def named_columns(self) -> list[str]:
        columns = self.time, self.node, self.count, self.trial, self.reported, *(self.where or ())
        return [column for each in columns for column in as_list(each) if isinstance(column, str)]


OPTIONS = [name for name in Request.__annotations__ if name != "timing"]


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple | set) else [value]


@dataclass
class Account:
    """Becomes `Events.summary`."""

    source: str
    facts: dict[str, Any] = field(default_factory=dict)
    rows_read: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    # What was assumed, where `marks` did not say.
    counts_read: int = 0
    blanks: int = 0
    withheld: Counter[str] = field(default_factory=Counter)
    censored: Counter[str] = field(default_factory=Counter)
    absent: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # steps, for each node

    def drop(self, reason: str, count: Any) -> None:
        if count:
            self.dropped[reason] += int(count)

    def warn(self, *messages: str) -> None:
        self.warnings += [text for text in map(shortened, messages) if text not in self.warnings]
