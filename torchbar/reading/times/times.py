"""Times as every notation hands them on."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Protocol

import numpy as np
import polars as pl

from ..values import Place


@dataclass
class Times:
    """Each time is `ticks * tick`: wall-clock microseconds since 1970 if `dated`."""

    ticks: np.ndarray
    tick: Fraction = Fraction(1)
    dated: bool = False
    description: str = "numbers"
    offsets: np.ndarray | None = None  # seconds east of UTC, where known
    zone: str | None = None
    unit: str | None = None  # of numbers, where known
    single: bool = False  # numbers that were stored as float32
    period: str | None = None  # what a key such as 202301 counts: "w", "mo", "q" or "d"
    weeks: str | None = None  # their numbering: "iso" or "mmwr"

    def subset(self, rows: np.ndarray) -> "Times":
        offsets = None if self.offsets is None else self.offsets[rows]
        return replace(self, ticks=self.ticks[rows], offsets=offsets)


class Notation(Protocol):
    """One way to write a time. It sees the whole column before it has to decide anything."""

    def add(self, column: pl.Series, place: Place) -> None: ...

    def finish(self) -> Times: ...


def from_moments(moments: pl.Series) -> Times:
    zone = getattr(moments.dtype, "time_zone", None)
    wall = moments.dt.replace_time_zone(None).to_physical().to_numpy()
    offsets = (wall - moments.to_physical().to_numpy()) // 10**6 if zone else None
    return Times(wall, dated=True, description="dates", offsets=offsets, zone=zone)


def as_text(column: pl.Series) -> pl.Series:
    if column.dtype == pl.String:
        return column
    text = (column.fill_nan(None) if column.dtype.is_float() else column).cast(pl.String)
    return text.str.strip_suffix(".0")
