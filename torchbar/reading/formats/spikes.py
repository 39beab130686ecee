"""Sorted spikes, and the objects of pynapple and Neo, which are known by their attributes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Spikes:
    """
    Attributes:
        units: For each spike, a position in `names`.
        time_unit: None for sample numbers.
        labels: What is known of the units, such as their quality, in columns like `names`.
        watched: For each unit, the `(start, end)` rows of when it was recorded, if known.
        invalid: The `[start, end]` periods in which no unit counts as watched.
    """

    times: np.ndarray
    units: np.ndarray
    names: list[Any]
    time_unit: str | None = None
    labels: dict[str, list[Any]] = field(default_factory=dict)
    watched: Sequence[np.ndarray] = ()
    invalid: Sequence[list[float]] = ()

    @classmethod
    def of_trains(cls, names: list[Any], trains: list[np.ndarray], *rest: Any) -> "Spikes":
        units = np.repeat(np.arange(len(trains), dtype=np.int32), list(map(len, trains)))
        return cls(np.concatenate(trains), units, names, *rest)


def as_spikes(source: Any) -> Spikes | None:
    if isinstance(source, Mapping):
        names, trains = list(source.keys()), list(source.values())
    else:
        source = getattr(source, "spiketrains", source)  # a Neo segment
        if not isinstance(source, list | tuple) and type(source).__name__ != "SpikeTrainList":
            source = [source]
        trains = list(source)
        names = [getattr(train, "name", None) for train in trains]
        if not all(isinstance(name, str) and name for name in names) or len({*names}) < len(names):
            names = list(range(len(trains)))
    if trains and all(hasattr(train, "rescale") for train in trains):
        return _from_neo(names, trains)
    if trains and all(map(_is_pynapple_series, trains)):
        return _from_pynapple(source, names, trains)
    return None


def _is_pynapple_series(train: Any) -> bool:
    table = isinstance(train, np.ndarray) or hasattr(train, "columns")
    return not table and isinstance(getattr(train, "t", None), np.ndarray)


def _from_neo(names: list[Any], trains: list[Any]) -> Spikes:
    own = str(getattr(trains[0], "dimensionality", ""))
    unit = own if own in ("ms", "us") else "s"

    def plain(quantity: Any) -> np.ndarray:
        return np.asarray(quantity.rescale(unit).magnitude)

    bounded = all(hasattr(getattr(train, "t_stop", None), "rescale") for train in trains)
    watched = [np.array([[plain(t.t_start), plain(t.t_stop)]]) for t in trains if bounded]
    return Spikes.of_trains(names, list(map(plain, trains)), unit, {}, watched)


def _from_pynapple(group: Any, names: list[Any], trains: list[Any]) -> Spikes:
    epochs = getattr(group, "time_support", None)
    watched = [] if epochs is None else [np.c_[epochs.start, epochs.end]] * len(trains)
    labels = {name: list(group.get_info(name)) for name in getattr(group, "metadata_columns", ())}
    return Spikes.of_trains(names, [train.t for train in trains], "s", labels, watched)
