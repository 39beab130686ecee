"""How the data was understood, in words, and what bin width would suit it."""

import math
from typing import Any

import numpy as np
from scipy import optimize

from torchbar import Events
from torchbar.checks import listing
from torchbar.events import cells_by_node, counts_of, labels_at

MERGED_AT_MOST = 0.1
ROUND_WIDTHS = {
    f"{count}{unit}": count * seconds
    for unit, seconds, counts in (
        ("ms", 0.001, (1, 2, 5, 10, 20, 50, 100, 200, 500)),
        ("s", 1, (1, 2, 5, 10, 30)),
        ("min", 60, (1, 2, 5, 10, 15, 30)),
        ("h", 3600, (1, 2, 3, 6, 12)),
        ("d", 86_400, (1, 2, 3, 7, 14, 28)),
    )
    for count in counts
}


def facts(events: Any, counted: bool = False) -> dict[str, str]:
    """Of `Events`, or of sequences."""
    summary = events.summary
    found = {"Source": summary.get("source"), "Layout": summary.get("layout")}
    if "delimiter" in summary:
        found["Text"] = f"{summary['encoding']}, split at {summary['delimiter']!r}"
    found["Columns"] = listing(summary.get("columns", ()), 30)
    for role in ("time", "node"):
        if (column := summary.get(role)) is not None:
            found[f"{role.title()} column"] = (
                f"position {column}" if isinstance(column, int) else repr(column)
            )
    found |= {"Times": summary.get("times"), "Time zone": summary.get("time_zone")}
    found |= _of_raster(events, counted) if isinstance(events, Events) else _of_sequences(events)
    if "rows_read" in summary:
        dropped = [f"{count:,} ({why})" for why, count in summary["rows_dropped"].items()]
        found["Rows"] = f"{summary['rows_read']:,} read; dropped: {', '.join(dropped) or 'none'}"
    if "footer" in summary:
        found["Footer"] = f"left out, from {summary['footer']!r}"
    if "thinned_on_purpose_to" in summary:
        found["Thinned on purpose"] = f"to {summary['thinned_on_purpose_to']}"
    return {name: text for name, text in found.items() if text}


def _of_sequences(sequences: Any) -> dict[str, str]:
    summary, count = sequences.summary, len(sequences.times)
    return {
        "Unit of time": "" if summary.get("unit", "1") == "1" else summary["unit"],
        "Events": f"{count:,} of {len(sequences.nodes):,} nodes, in {len(sequences):,} sequence(s)",
        "Time watched": f"{sequences.duration():,.6g} in all",
    }


def _of_raster(events: Events, counted: bool) -> dict[str, str]:
    summary, size, found = events.summary, len(events.nodes), {}
    first, last = labels_at(events, np.array([0, max(events.num_steps - 1, 0)]))
    width = f" of {summary['bin_width']}" if "bin_width" in summary else ""
    trials = f", in {len(events.origins):,} trials" if len(events.origins) > 1 else ""
    dated = "with last days" if "dated_by" in summary else "with starts"
    found["Span"] = f"{events.num_steps:,} steps{width}, {dated} from {first} to {last}{trials}"
    share = len(events.cells) / max(events.num_steps * size, 1)
    found["Nodes"] = f"{size:,}, with {len(events.cells):,} occupied cells ({100 * share:.3g}%)"
    if "rows_read" in summary and not counted:
        found["Merged"] = (
            f"{summary['events_merged']:,} of {summary['events']:,} events "
            f"({_merged_share(events):.1%}) share a cell with an earlier one"
        )
    if counted:
        counts = counts_of(events)
        found["Events"] = f"{counts.sum():,}, and at most {counts.max(initial=0):,} in a cell"
    if "releases" in summary:
        found["Releases"] = f"{summary['releases']:,}, each read by what it added to the last"
    if "negative_counts" in summary:
        found["Corrections"] = f"{summary['negative_counts']:,} negative counts taken as no event"
    if len(events.gaps):
        away = [events.nodes[j] for j in np.unique(events.gaps[:, 0])]
        found["Not always watched"] = listing(away)
    return found


def _merged_share(events: Events) -> float:
    return events.summary.get("events_merged", 0) / max(events.summary.get("events", 0), 1)


def advise_width(events: Events) -> str:
    """The widest round width at which few events would merge, were they a Poisson stream."""
    clock, merged = events.clock, _merged_share(events)
    if clock is None or "events" not in events.summary:
        return "The data came already binned, so there is no bin width to suggest."
    if merged <= MERGED_AT_MOST:
        load = max(2 * merged, cells_by_node(events).max() / events.num_steps, 1e-9)
    else:
        load = optimize.brentq(lambda rate: 1 + math.expm1(-rate) / rate - merged, 1e-9, 1e18)
    target = float(clock.width) * 2 * MERGED_AT_MOST / load

    if clock.dated:
        seconds = target * (30.4 * 86_400 if clock.monthly else 1e-6)
        width = [name for name, size in ROUND_WIDTHS.items() if size <= max(seconds, 0.001)][-1]
    else:
        decade = 10.0 ** math.floor(math.log10(target))
        width = f"{decade * max(step for step in (1, 2, 5) if step * decade <= target * 1.001):g}"
    current = events.summary["bin_width"]
    if merged > MERGED_AT_MOST:
        counted = events.summary["events"] > events.summary.get("rows_read", math.inf)
        times = events.summary.get("times") or ""
        by_day = "%d" in times and "%M" not in times and ROUND_WIDTHS[width] < 86_400
        binned = counted or by_day or events.summary["layout"] in ("wide", "dates_across")
        finer = " That needs finer data than this file has." if binned else ""
        return (
            f"Suggested bin_width: {width}. At {current}, {merged:.0%} of events are merged."
            f"{finer} With model.family: counts, none are."
        )
    wider = f" That holds up to about {width}." if load < MERGED_AT_MOST else ""
    return (
        f"Suggested bin_width: keep {current}, at which few events merge.{wider} A step should be "
        "no longer than the delay with which one event brings on another, and lags should cover it."
    )


def as_lines(table: dict[str, str]) -> list[str]:
    width = max(map(len, table))
    return [f"{name:{width}}  {text}" for name, text in table.items()]
