"""Whatever a user passes as data, as `Events`."""

from typing import Any

import numpy as np

from ..checks import InputError
from ..events import Events, from_raster, join_trials
from ..reading import read_events


def as_events(data: Any) -> Events:
    """Accept `Events`, a raster, a table with one column a node, or a list of them as trials."""
    if isinstance(data, Events):
        return data
    if hasattr(data, "columns"):
        return read_events(data)
    if isinstance(data, list | tuple) and not data:
        raise InputError("data is an empty list. Give at least one trial.")
    if getattr(data, "ndim", 0) == 3 or (
        isinstance(data, list | tuple) and (isinstance(data[0], Events) or np.ndim(data[0]) == 2)
    ):
        return join_trials([as_events(trial) for trial in data])
    return from_raster(data)
