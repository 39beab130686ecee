"""Reads event data as people have it. polars is loaded on the first call."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..checks import picked, warn
from ..events import Events
from .request import MOST_STEPS, OPTIONS, Column, Columns, Label, Request


def read_events(
    path: Any,
    time: Columns | None = None,
    node: Columns | None = None,
    bin_width: Any = None,
    start: Any = None,
    end: Any = None,
    *,
    nodes: Sequence[Label] | None = None,
    top: int | None = None,
    exclude: Label | Sequence[Label] | None = None,
    count: Columns | None = None,
    cumulative: bool = False,
    corrections: bool = False,
    trial: Column | None = None,
    trials: int | Sequence[Label] | None = None,
    where: Mapping[Any, Label | Sequence[Label]] | None = None,
    reported: Column | None = None,
    as_of: Any = None,
    cell_size: float | None = None,
    unwatched: Mapping[Any, Any] | None = None,
    layout: str | None = None,
    time_format: str | None = None,
    weeks: str | None = None,
    time_unit: str | None = None,
    time_zone: str | None = None,
    sampling_rate: float | None = None,
    sheet: Column | None = None,
    key: str | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_steps: int = MOST_STEPS,
    max_nodes: int | None = None,
    marks: Mapping[Any, int | None] | None = None,
) -> Events:
    """Bin events into a raster. `events.summary` tells what was read, dropped and merged.

    Columns are given by name, or by position from 0. `docs/data.md` has an example of each shape.

    Arguments:
        path: A file, a glob, a list of files, or data in memory.
        time: The column of times, or several that make one up.
        node: The column that names each event's node. Without it, each column is a node.
        bin_width: A duration such as `"7d"`, or a number or fraction in the times' own unit.
        start: The start of the first bin. By default, that of the first event's.
        end: Where the last bin ends; events from then on are dropped.
        nodes: The nodes to keep, in order.
        top: Or, how many of the busiest to keep.
        exclude: Nodes to leave out, such as a total.
        count: A column with the number of events in each row. Several are a reporting triangle:
            those reported in the same bin, one bin later, and so on.
        cumulative: Whether the counts are running totals.
        corrections: Whether a negative count is a correction, and so no event.
        trial: A column that splits the rows into separate stretches of time.
        trials: The number of all trials, or names, so that those without a row count too.
        where: Keeps the rows whose column has a value, or one of several.
        reported: A column with the time at which each row of a log became known. The delays are
            learned from it, and `p` then falls over the last steps, which are incomplete.
            A table that repeats its counts in every release is read by their changes.
        as_of: Gives the log as it stood then. A date includes its whole day.
        cell_size: With two coordinate columns as `node`, the side of a grid cell.
        unwatched: For each node, the `[start, end]` periods when it was not watched.
        layout: `"log"`, `"wide"`, `"times"` or `"dates_across"`. The first three follow from
            the other options by default.
        time_format: A strptime format, for dates that leave room for doubt.
        weeks: Which weeks are meant: `"iso"` from Monday, or `"mmwr"` from Sunday. Weekly bins
            of dates start on that day.
        time_unit: What numeric times count: s, ms, us, ns, m, h, d, or `"excel"`.
        time_zone: The zone whose days and clock changes apply, such as `"America/Chicago"`.
        sampling_rate: Samples a second, if times are sample numbers. Widths are then in seconds.
        sheet: The sheet of a spreadsheet.
        key: The part to read of an npz, mat, HDF5, JSON or zip file. Dots reach inside it.
        header: Whether the first row holds names.
        delimiter: One character, or `"whitespace"`.
        decimal: The decimal mark.
        encoding: The code page of a text file.
        max_steps: The most bins to accept.
        max_nodes: The most nodes to accept: 5,000 by default, and not one for every row.
        marks: The count that a mark stands for, or None for "not watched", as in `{"-": 0}`.
            `""` is an empty cell, and `"absent"` a step that the table skips.

    Example:
        >>> log = {"when": [0.15, 0.17, 0.31], "who": ["b", "a", "b"]}
        >>> read_events(log, time="when", node="who", bin_width=0.05, start=0.1).to_dense().T
        tensor([[0., 1., 0., 0., 0.],
                [0., 1., 0., 0., 1.]])
    """
    request = Request(**picked(locals(), OPTIONS))
    from .sources import read_source

    events = read_source(path, request)
    for message in events.summary["warnings"]:
        warn(message)
    return events
