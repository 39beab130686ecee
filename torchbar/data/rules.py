"""Rules that set p by node, date and weekday."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from ..checks import InputError, listing
from ..events import Events, bins_at
from ..support.clock import DAY, to_ticks, to_zone
from ..support.tensors import check_fraction
from .covariates import weekday_of

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
RULE_KEYS = ("p", "nodes", "weekdays", "start", "end")


def p_from_rules(rules: Sequence[Mapping[str, Any]], events: Events) -> np.ndarray:
    """Each rule sets p for the steps that start within it, over what the earlier ones said."""
    times, by_node = events.times(), any("nodes" in r or hasattr(r.get("p"), "keys") for r in rules)
    table = np.full((len(events), len(events.nodes) if by_node else 1), math.nan)
    for number, rule in enumerate(rules, start=1):
        name = f"Rule {number} of p"
        if "p" not in rule or set(rule) - set(RULE_KEYS):
            raise InputError(f"{name} takes {listing(RULE_KEYS)}; got {dict(rule)}.")
        names = _as_names(rule.get("nodes", events.nodes))
        if unknown := sorted(set(names) - set(events.nodes)):
            raise InputError(
                f"{name} names {listing(unknown)}, but the nodes are {listing(events.nodes)}."
            )
        steps = np.ones(len(times), bool)
        if "weekdays" in rule:
            days = _weekdays(rule["weekdays"], events, name)
            steps &= np.isin(weekday_of(times), days)
        if "start" in rule:
            steps &= _from(rule["start"], events, times, f"{name}: start")
        if "end" in rule:
            steps &= ~_from(rule["end"], events, times, f"{name}: end")
        columns = [events.nodes.index(node) for node in names] if by_node else [0]
        value = 0 if rule["p"] == 0 else check_fraction(rule["p"], names if by_node else 1).numpy()
        table[np.flatnonzero(steps)[:, None], columns] = value
    if np.isnan(table).any():
        step, node = np.argwhere(np.isnan(table))[0]
        raise InputError(
            f"No rule of p covers node {events.nodes[node]!r} at {times[step]}. Begin with one "
            "for everything, such as {p: 0.8}."
        )
    return table


def _as_names(given: Any) -> list[str]:
    """One name, or several."""
    lone = isinstance(given, str) or not hasattr(given, "__iter__")
    return [str(name) for name in ([given] if lone else given)]


def _weekdays(given: Any, events: Events, name: str) -> list[int]:
    days, clock = {day.lower()[:3] for day in _as_names(given)}, events.clock
    if not (clock and clock.dated) or days - set(WEEKDAYS):
        raise InputError(f"{name}: weekdays needs dated events, and names like 'Saturday'.")
    if (clock.monthly or clock.width > DAY) and len(days) < len(WEEKDAYS):
        raise InputError(
            f"{name} has weekdays, but each bin spans several days. Use a bin_width of a day or "
            "less, or give the share that is recorded over a whole bin."
        )
    return [*map(WEEKDAYS.index, days)]


def _from(given: Any, events: Events, times: np.ndarray, name: str) -> np.ndarray:
    """Which steps start at this moment or later. `times` are their starts on the wall clock."""
    clock, dated = events.clock, times.dtype.kind == "M"
    try:
        if not (clock and dated):
            return times >= float(given)
        if len(text := str(given).strip()) <= len("2020-01-31"):
            return times >= np.datetime64(text or "no date")
        moment = datetime.fromisoformat(text)
    except (TypeError, ValueError):
        wanted = "a date like '2020-01-31'" if dated else "a number, as the times are"
        raise InputError(f"{name} must be {wanted}; got {given!r}.") from None
    if moment.tzinfo and clock.zone is not None:  # the wall clock may repeat an hour; UTC does not
        times = replace(clock, zone=None).starts(bins_at(events, np.arange(len(events))))
        return times >= np.datetime64(to_ticks(moment), "us")
    # As the readers do: on the wall clock of the log's zone if it has one, else as written.
    with suppress(KeyError, TypeError, ValueError):
        if moment.tzinfo:
            moment = moment.astimezone(to_zone(events.summary["time_zone"]))
    return times >= np.datetime64(moment.replace(tzinfo=None))
