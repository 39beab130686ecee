"""Reads newer data as a run read its own, and lets it continue the run's events."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchbar import Events, InputError, read_events
from torchbar.checks import listing
from torchbar.events import check_same_width, counts_of, join_trials, labels_at, select_nodes

from ..runs.config import read_config

TIMED_LAYOUTS = "log", "times"  # which say nothing of the steps before their first event
MOST_QUIET = 10  # expected events, in a stretch between the run and the file that has none


@dataclass(frozen=True)
class Continued:
    """The first `kept` steps of `events` lie within the run, and the file begins at `first`."""

    events: Events
    kept: int
    first: int
    notes: list[str]


def continue_run(given: dict[str, Any], run: Path, fitted: Events) -> Continued:
    """Where the two overlap, the file is taken to be the better informed.

    `given` has the file's `path`, `end` and `as_of`.
    """
    path, timed = given["path"], fitted.summary.get("layout") in TIMED_LAYOUTS
    newer, notes = _read(given, run, fitted, timed)
    if not (fitted.clock and newer.clock) or max(len(fitted.origins), len(newer.origins)) > 1:
        return Continued(newer, 0, 0, notes)

    check_same_width(fitted, newer, path)
    newer = newer[_first_told(newer, timed) :]
    start = newer.clock.edge(int(newer.origins[0, 1]))  # type: ignore[union-attr]
    first, begins = fitted.clock.bin_of(start), labels_at(newer, np.zeros(1, int))[0]
    if fitted.clock.edge(first) != start:
        raise InputError(f"{path} begins at {begins}, which is not the start of a bin of the run.")
    first -= int(fitted.origins[0, 1])
    newer, first = newer[max(-first, 0) :], max(first, 0)

    if timed and first == len(fitted) - 1:
        notes.append(
            f"{path} begins in the run's last bin, {begins}. Its rows there are taken to repeat "
            "the run's. If they add to them, give a file with all of that bin's rows."
        )
    # An export may begin in the middle of a bin.
    cut = timed and counts_of(newer[:1]).sum() < counts_of(fitted[first : first + 1]).sum()
    between = Events(np.zeros(0, np.int64), max(first - len(fitted), 0), fitted.nodes)
    if len(between) and (not timed or len(between) * len(fitted.cells) > MOST_QUIET * len(fitted)):
        gaps = np.array([[node, 0, len(between)] for node in range(len(fitted.nodes))])
        between = replace(between, gaps=gaps)
        notes.append(f"The {len(between):,} step(s) between the run and {path} were not watched.")
    parts = fitted[: first + cut], between, newer[int(cut) :], fitted[first + len(newer) :]
    arrivals = fitted.arrivals if len(parts[-1]) else newer.arrivals
    events = replace(
        join_trials(parts), origins=fitted.origins, clock=fitted.clock, arrivals=arrivals
    )
    if fitted.arrivals and first > len(fitted) - fitted.arrivals.reach:
        notes.append(
            f"The run's last {fitted.arrivals.reach:,} step(s) were incomplete, and {path} does "
            "not cover them all, so they now pass for complete. Give a file that goes back further."
        )
    return Continued(events, len(fitted), first, notes)


def _first_told(events: Events, timed: bool) -> int:
    """The first step of which a file says anything."""
    if timed:
        return int(events.cells[0]) // len(events.nodes) if len(events.cells) else 0
    unwatched = events.gaps[events.gaps[:, 1] == 0]
    return int(unwatched[:, 2].min()) if len(set(unwatched[:, 0])) == len(events.nodes) else 0


def _read(
    given: dict[str, Any], run: Path, fitted: Events, timed: bool
) -> tuple[Events, list[str]]:
    settings = read_config(run / "config.yaml").get("data", {})
    path, layout = given["path"], fitted.summary.get("layout")
    options = {k: v for k, v in settings.items() if k in read_events.__annotations__}
    chosen = bool(options.get("nodes") or options.get("top"))
    options |= given | {"top": None, "max_nodes": 10**6}
    options["nodes"] = fitted.nodes if chosen and layout != "log" else None
    if fitted.clock is not None and len(fitted.origins) == 1:
        # A single new row would not show the width, nor a log where its bins begin.
        width = options.get("bin_width")
        options["bin_width"] = width or fitted.summary.get("bin_width")
        options["start"] = labels_at(fitted, np.zeros(1, int))[0] if timed or width else None
    events = read_events(**options)
    notes = list(events.summary["warnings"])

    absent = [node for node in fitted.nodes if node not in events.nodes]
    if len(absent) == len(fitted.nodes) or (absent and layout != "log"):
        raise InputError(f"{path} lacks the network's nodes {listing(absent)}.")
    if absent:
        notes.append(f"{path} has no event for {listing(absent)}.")
    if not chosen and (unknown := [node for node in events.nodes if node not in fitted.nodes]):
        notes.append(f"The network has no {listing(unknown)}, so their events are left out.")
    if layout == "log" and not any(options.get(name) for name in ("end", "as_of", "reported")):
        notes.append("The data is taken to fill its last bin. If it does not, set --data.end.")
    if "thinned_on_purpose_to" in fitted.summary:
        notes.append("The run thinned its data on purpose, but not this file. Check --p.")
    return select_nodes(events, fitted.nodes), notes
