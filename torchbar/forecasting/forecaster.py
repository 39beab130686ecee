"""The interface through which forecasts, nowcasts and backtests use a network or any model."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..checks import InputError, listing
from ..data.covariates import as_covariates
from ..data.recording import Recording, as_recording, events_a_cell
from ..events import Events, check_same_width
from ..families.base import Family
from ..networks.timeline import Timeline
from .filters.record import Observed


class Paths(NamedTuple):
    """Simulated true events. Arrays are `(samples, steps, M)`.

    Attributes:
        means: The conditional means, given the path's earlier steps.
        dispersion: Of the counts about those means. Only the family of counts reads it.
    """

    means: np.ndarray
    counts: np.ndarray
    dispersion: np.ndarray


@dataclass(frozen=True)
class Layout:
    """The nodes, covariates and timeline that a model expects. A process has only a size."""

    family: Family
    size: int
    nodes: list[str] | None = None
    covariates: list[str] | None = None
    calendar: list[str] | None = None
    timeline: Timeline | None = None

    def recording(self, events: Events, p: Any, horizon: int = 0) -> Recording:
        """Check the events against the model, and read `p`, which may cover the horizon too."""
        if len(events.nodes) != self.size:
            raise InputError(
                f"z has {len(events.nodes)} nodes on its last axis, but the model has {self.size}."
            )
        nodes = self.nodes or events.nodes
        if events.nodes not in (nodes, [str(j) for j in range(self.size)]):
            raise InputError(
                f"z has the nodes {listing(events.nodes)}, but the network has {listing(nodes)}. "
                "Read it with nodes=network.nodes."
            )
        if self.timeline:
            check_same_width(self.timeline.span, events, "z")
        longer = getattr(p, "ndim", 0) == 2 and len(p) == len(events) + horizon
        events = replace(events, nodes=nodes, num_steps=len(events) + horizon * longer)
        missing = self.timeline.recording.missing if self.timeline else "events"
        return as_recording(p, events, missing)

    def observed(self, events: Events, p: Any, horizon: int = 0) -> Observed:
        """The events as dense arrays, followed by `horizon` unwatched steps."""
        recording, timeline = self.recording(events, p, horizon), self.timeline
        n = timeline.multiplicity if timeline else events_a_cell(events, recording, self.family)
        chances = torch.from_numpy(np.where(n == 1, recording.p, 1 - (1 - recording.p) ** n))
        past, events = len(events), replace(events, num_steps=len(events) + horizon)
        counted = self.family.counted
        z = events.to_dense(torch.float64 if counted else torch.bool, counts=counted)
        watched = events.watched()
        if len(chances) > 1 or not chances.all():
            chances = chances[recording.period_of(np.arange(len(events)))]
            z *= chances > 0
            watched &= chances > 0
        watched[past:] = False
        fresh = torch.zeros(len(events) + 1, dtype=torch.bool)
        fresh[torch.from_numpy(events.origins[:, 0].copy())] = True
        return Observed(chances.expand(z.shape), z, watched | z.bool(), fresh[:-1])

    def covariate_values(self, events: Events, given: Any) -> Tensor:
        """`(T, C)`, in the order of the model's covariates."""
        if (ours := self.covariates) is None and given is not None:
            raise InputError("A process has no weights for covariates. Pass the network itself.")
        ours, found = ours or [], as_covariates(given, self.calendar, events)
        names = found.names if sorted(found.names) == sorted(ours) else ours
        unnamed = any(name == "covariate 0" for name in (*found.names[:1], *ours[:1]))
        if len(found.names) != len(ours) or (names is not found.names and not unnamed):
            raise InputError(
                f"The network was fitted with the covariates {listing(ours) or 'none'}, but got "
                f"{listing(found.names) or 'none'}. Pass the same ones as covariates, one row a "
                "step."
            )
        values = found.between(events, 0, len(events))[:, [names.index(name) for name in ours]]
        return torch.from_numpy(np.ascontiguousarray(values))


class Forecaster(ABC):
    """Every `record` below comes from `prepare`, and an origin is a number of steps seen.

    Attributes:
        typical_lag: In steps. A filter's warm-up is a multiple of it.
        nowcasts: Whether its `futures` allow for the error of estimated reporting delays.
    """

    layout: Layout
    typical_lag = 1
    nowcasts = False

    @abstractmethod
    def prepare(self, events: Events, p: Any, covariates: Any, horizon: int = 0) -> Any:
        """An `Observed` extended by `horizon` steps, with the model's other inputs."""

    @abstractmethod
    def one_step(self, record: Any, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The means and dispersions of the steps from `first` on, each given those before it."""

    @abstractmethod
    def smooth(self, record: Any) -> Tensor:
        """The expected true events in each cell, given the record."""

    @abstractmethod
    def paths(
        self, record: Any, origins: list[int], horizon: int, samples: int, random: Any
    ) -> Iterator[Iterable[Paths]]:
        """Batches of paths from each origin, conditioned only on the steps before it."""

    @abstractmethod
    def futures(
        self, record: Any, events: Events, horizon: int, samples: int, random: Any, back: int = 0
    ) -> Iterator[Paths]:
        """Batches of paths over the last `back` steps of `events` and the `horizon` after them."""

    def filter_means(self, record: Any, horizon: int, samples: int, generator: Any) -> Tensor:
        """The means of as many leading steps of the horizon as need no simulated paths."""
        return torch.empty(0, self.layout.size, dtype=torch.float64)
