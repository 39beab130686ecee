"""Whatever a user passes as data, as `Events`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..checks import InputError
from ..events import Events, check_events, from_raster, join_trials
from ..reading import read_events
from ..reading.trials import padded_trials


def as_events(data: Any) -> Events:
    """Accept `Events`, a raster of counts, a wide table, or a list of them as trials."""
    if isinstance(data, Events):
        return check_events(data, "The Events object")
    if hasattr(data, "columns"):
        return read_events(data)
    if isinstance(data, list | tuple) and not data:
        raise InputError("data is an empty list. Give at least one trial.")
    if getattr(data, "ndim", 0) == 3 or (
        isinstance(data, list | tuple) and (isinstance(data[0], Events) or np.ndim(data[0]) == 2)
    ):
        events = join_trials([as_events(trial) for trial in data])
        doubts = [] if isinstance(data[0], Events) else padded_trials(events)
        return replace(events, summary={"warnings": doubts} if doubts else {})
    return replace(from_raster(data, counts=True), summary={})
