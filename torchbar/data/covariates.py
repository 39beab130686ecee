"""Known inputs, such as the season or a stimulus. They are neither thinned nor penalised."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..checks import InputError, listing
from ..events import Events, bins_at

Columns = dict[str, np.ndarray]


def _waves(name: str, times: np.ndarray, unit: str, harmonics: int) -> Columns:
    cycle = times.astype(f"datetime64[{unit}]")
    start, stop = cycle.astype(times.dtype), (cycle + 1).astype(times.dtype)
    angle = 2 * np.pi * ((times - start) / (stop - start))
    return {
        f"{name} {wave.__name__} {k}": wave(k * angle)
        for k in range(1, harmonics + 1)
        for wave in (np.sin, np.cos)
    }


def weekday_of(times: np.ndarray) -> np.ndarray:
    """From 0 for Monday."""
    return (times.astype("datetime64[D]").astype(np.int64) + 3) % 7


def _weekday(times: np.ndarray) -> Columns:
    days = weekday_of(times)
    names = ("Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")  # against Monday
    return {name: days == day for day, name in enumerate(names, start=1)}


CALENDAR: dict[str, Callable[[np.ndarray], Columns]] = {
    "season": lambda times: _waves("season", times, "Y", 1),
    "weekday": _weekday,
    "hour": lambda times: _waves("hour", times, "D", 2),
    "trend": lambda times: {"trend": (times - np.datetime64("2000")) / np.timedelta64(3652, "D")},
}


@dataclass(frozen=True)
class Covariates:
    """Columns that the user gave, then calendar terms, which are computed when asked for."""

    names: list[str]
    given: np.ndarray  # (T, any)
    terms: list[str]

    def table(self, steps: slice) -> Columns | None:
        """The given columns over some steps, in a form that a fit accepts."""
        return dict(zip(self.names, self.given[steps].T, strict=False)) or None

    def between(self, events: Events, start: int, stop: int) -> np.ndarray:
        return self.at(events, np.arange(start, stop))

    def at(self, events: Events, steps: np.ndarray) -> np.ndarray:
        columns = calendar_columns(self.terms, events, steps) if self.terms else {}
        return np.column_stack([self.given[steps], *columns.values()])


def calendar_columns(terms: list[str], events: Events, steps: np.ndarray) -> Columns:
    if unknown := [term for term in terms if term not in CALENDAR]:
        raise InputError(f"calendar has {listing(unknown)}; the terms are {listing(CALENDAR)}.")
    if events.clock is None or not events.clock.dated:
        raise InputError(
            "calendar terms need dates. Read the data with read_events from a column of dates, "
            "or pass the terms yourself as covariates."
        )
    times = events.clock.starts(bins_at(events, steps))
    return {name: values for term in terms for name, values in CALENDAR[term](times).items()}


def as_covariates(covariates: Any, terms: Any, events: Events) -> Covariates:
    terms = [terms] if isinstance(terms, str) else list(terms or [])
    names, given = _as_table(covariates, events.num_steps)
    if len(given) != events.num_steps:
        raise InputError(
            f"covariates have {len(given):,} rows, but the data has {events.num_steps:,} steps. "
            "Give one row a step; row t acts on step t."
        )
    if not np.isfinite(given).all():
        step, column = np.argwhere(~np.isfinite(given))[0]
        raise InputError(f"Covariate {names[column]!r} is missing or infinite at step {step}.")
    if terms:
        names += calendar_columns(terms, events, np.arange(1))
    return Covariates(names, given, terms)


def _as_table(covariates: Any, num_steps: int) -> tuple[list[str], np.ndarray]:
    if covariates is None:
        return [], np.zeros((num_steps, 0))
    if hasattr(covariates, "columns"):
        covariates = {name: covariates[name].to_numpy() for name in covariates.columns}
    first = covariates[0] if isinstance(covariates, list | tuple) and covariates else None
    if isinstance(first, Mapping) or hasattr(first, "columns"):
        return _join_by_name([_as_table(trial, 0) for trial in covariates])
    try:
        if isinstance(covariates, Mapping):
            columns = [_as_array(column) for column in covariates.values()]
            return [str(name) for name in covariates], np.column_stack(columns)
        if isinstance(covariates, list | tuple) and isinstance(covariates[0], np.ndarray | Tensor):
            values = np.concatenate([_as_array(trial) for trial in covariates])
        else:
            values = _as_array(covariates)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"covariates must be numbers, one row a step ({error}). "
            f"For {listing(CALENDAR)}, use calendar."
        ) from None
    values = values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1)
    return [f"covariate {index}" for index in range(values.shape[1])], values


def _join_by_name(trials: list[tuple[list[str], np.ndarray]]) -> tuple[list[str], np.ndarray]:
    names = trials[0][0]
    for number, (own, _) in enumerate(trials):
        if sorted(own) != sorted(names):
            raise InputError(
                f"Trial {number} has the covariates {listing(own)}, but trial 0 has "
                f"{listing(names)}. Every trial needs the same ones."
            )
    return names, np.concatenate([table[:, [*map(own.index, names)]] for own, table in trials])


def _as_array(values: Any) -> np.ndarray:
    """A copy, since a network keeps it."""
    plain = values.cpu().double().numpy(force=True) if isinstance(values, Tensor) else values
    return np.array(plain, float)
