"""Sorted spikes: which units to keep, and when each was recorded."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...checks import InputError, listing
from ...events import Events
from ..formats.spikes import Spikes
from ..formats.tables import as_series, from_columns
from ..request import Account, Request, as_list
from ..values import as_label
from ..words import normal
from .logs import read_log

VERDICTS = ("group", "quality", "kslabel", "label")
FAR = 1e11  # seconds, in place of infinity


def read_units(spikes: Spikes, request: Request, account: Account) -> Events:
    if request.bin_width is None:
        raise InputError(f"{account.source} holds spike times, so set bin_width, such as '5ms'.")
    names = [as_label(name) for name in spikes.names]
    if len(set(names)) < len(names):
        raise InputError(f"{account.source} has several units of one name: {listing(names)}.")
    kept = _chosen(spikes, request, account)
    rows: Any = slice(None) if kept.all() else kept[spikes.units]
    times, units = spikes.times[rows], spikes.units[rows]
    account.rows_read += len(spikes.times) - len(times)
    account.drop("left out by where" if request.where else "noise", len(spikes.times) - len(times))

    pauses = _pauses(spikes.watched, times, request) or [[]] * len(names)
    off = {
        names[j]: [*pauses[j], *np.clip(spikes.invalid, -FAR, FAR).tolist()]
        for j in np.flatnonzero(kept)
    }
    unwatched = {name: periods for name, periods in off.items() if periods}
    for node, periods in (request.unwatched or {}).items():
        own = np.array(periods, object).reshape(-1, 2).tolist()
        unwatched[as_label(node)] = unwatched.get(as_label(node), []) + own
    request = replace(request, time="time", node="unit", where=None, unwatched=unwatched)
    if request.sampling_rate is None:
        request = replace(request, time_unit=request.time_unit or spikes.time_unit)
    table = from_columns(account.source, {"time": times, "unit": as_series(spikes.names)[units]})
    return read_log([table], request, account, [names[j] for j in np.flatnonzero(kept)])


def _chosen(spikes: Spikes, request: Request, account: Account) -> np.ndarray:
    """The units that `where` asks for. Without it or `nodes`, all but those labelled noise."""
    labels = {normal(name): list(map(as_label, each)) for name, each in spikes.labels.items()}
    kept = np.ones(len(spikes.names), bool)
    for column, wanted in (request.where or {}).items():
        if (values := labels.get(normal(str(column)))) is None:
            raise InputError(
                f"where: the units of {account.source} have no label {column!r}; they have "
                f"{listing(spikes.labels) or 'none'}."
            )
        kept &= np.isin(values, [as_label(value) for value in as_list(wanted)])
        if not kept.any():
            raise InputError(
                f"where leaves no unit of {account.source}; {column!r} holds "
                f"{listing(dict.fromkeys(values))}."
            )
    if request.nodes is not None or set(VERDICTS) & {normal(str(c)) for c in request.where or {}}:
        return kept
    for column in (name for name in VERDICTS if name in labels):
        noise = kept & np.array([value.lower() == "noise" for value in labels[column]], bool)
        if noise.any():
            kept &= ~noise
            account.warn(
                f"{noise.sum():,} unit(s) labelled noise were left out: "
                f"{listing(np.array(spikes.names)[noise])}. For the good ones alone, set "
                f"where={{{column!r}: 'good'}}."
            )
    return kept


def _pauses(watched: Any, times: np.ndarray, request: Request) -> list[list[list[float]]]:
    """For each unit, the periods in which it was off.

    Those beyond the spikes count if the span is given, unless the epochs are just their range.
    """
    if not len(watched) or not len(times):
        return []
    low, high, pauses = np.nanmin(times), np.nanmax(times), []
    bounds = np.concatenate([np.ravel(each) for each in watched])
    low = -FAR if request.start is not None and (bounds < low).any() else low
    high = FAR if request.end is not None and (bounds > high).any() else high
    for epochs in watched:
        starts, ends = np.reshape(sorted(epochs.tolist()), (-1, 2)).T
        before, after = np.r_[low, np.maximum.accumulate(ends)], np.r_[starts, high]
        pauses.append(np.c_[before, after][before < after].tolist() if len(epochs) else [])
    return pauses
