"""Reads sequences in event time, through the readers of `read_events`."""

from typing import Any

import numpy as np

from ..checks import InputError, listing, warn
from ..events import counts_of
from ..reading.request import OPTIONS, Column, Columns, Request, Timing
from .sequences import EventSequences

ONLY_FOR_BINS = {"bin_width", "max_steps", "trials", "unwatched", "reported", "as_of", "cumulative"}
MOST_TIED = 0.2  # the share of events at the very time of the one before, without a warning


def read_sequences(
    source: Any,
    time: Columns | None = None,
    node: Columns | None = None,
    *,
    trial: Column | None = None,
    unit: Any = None,
    **options: Any,
) -> EventSequences:
    """Read events with their own times, for a model in event time. Nothing is binned.

    The events are sorted by time, and ties keep their order. A sequence's first event is given and
    is not scored. Its last ends the watch, unless `end` does.

    Arguments:
        source: EasyTPP's JSON or its list of dicts, or any log or spike times that `read_events`
            reads.
        time: The column of times, or several that make one up.
        node: The column that names each event's node.
        trial: A column that splits the rows into sequences. Without it there is one.
        unit: The unit of time, such as `"1h"`. By default numbers stay as they are, and dates
            become days since `start`, or since the midnight before the first.
        **options: Those of `read_events` that are not about bins, such as `start`, `end`, `nodes`,
            `where` and `key`. To read a second log for the same model, give the first's `nodes`.

    Example:
        >>> log = {"when": [2.5, 0.1, 0.7], "who": ["a", "b", "a"]}
        >>> (batch,) = read_sequences(log, time="when", node="who").loader()
        >>> batch.times, batch.nodes
        (tensor([[0.1000, 0.7000, 2.5000]], dtype=torch.float64), tensor([[1, 0, 0]]))
    """
    from ..reading.sources import read_source

    if refused := sorted(options.keys() - (set(OPTIONS) - ONLY_FOR_BINS)):
        raise InputError(f"read_sequences takes no {listing(refused)}. For bins, use read_events.")
    options |= {"time": time, "node": node, "trial": trial, "max_steps": 2**62}
    request = Request(bin_width=1 if unit is None else unit, timing=(timing := Timing()), **options)
    try:
        events = read_source(source, request)
    except InputError as error:  # the readers took the unit for the width of a bin
        raise InputError(str(error).replace("bin_width", "unit")) from None
    if timing.times is None:
        raise InputError("A table of counts has no times of events. Read it with read_events.")
    if not len(events.cells):
        raise InputError(f"{events.summary['source']} has no event of {listing(events.nodes)}.")

    rows, codes = np.divmod(events.cells.repeat(counts_of(events)), len(events.nodes))
    owners = events.origins[:, 0].searchsorted(rows, side="right")
    sequences = EventSequences.of(owners, timing.times[rows], codes, events.nodes, timing.end)
    sequences.summary.update({k: v for k, v in events.summary.items() if k != "events_merged"})
    tied = (np.diff(sequences.times) == 0) & (np.diff(owners) == 0)
    if tied.sum() > max(MOST_TIED * len(rows), 10):
        sequences.summary["warnings"].append(
            f"{tied.mean():.0%} of the events have the very time of the one before. A model in "
            "event time may learn that rounding, and not the influence. If the times are too "
            "coarse for the delays, bin the events with read_events."
        )
    for message in sequences.summary["warnings"]:
        warn(message)
    return sequences
