"""Simulated futures, for either family. "Intervals" in docs/forecast-method.md has the reasons."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..events import Events, bins_at
from ..families.filters.record import Record
from ..network import Model, Network, family_of, timeline_of
from .predicting import settled

CELLS_AT_ONCE = 2**21
GUESSES = np.linspace(-4, 4, 13)  # at the error of the late shares, in its deviations
PRIOR = -2 * np.log1p(GUESSES**2 / 3)  # Student's t with 3 degrees: few weeks show that deviation
TRUST = 0.25  # in the likelihood of the late steps, which takes the nodes for independent


@dataclass(frozen=True)
class Paths:
    """Of true events, each `(samples, steps, M)`. `means` are given a path's earlier steps."""

    means: np.ndarray
    counts: np.ndarray
    dispersion: np.ndarray | None


class Futures:
    """From origins in one record, taken in order. What it holds from an origin on is not read."""

    def __init__(
        self, model: Model, record: Record, random: np.random.Generator, method: str
    ) -> None:
        self.engine, self.random = family_of(model).paths(record, method), random
        self.information = _information(model, record)

    def paths(self, steps: range, origin: int, samples: int) -> Iterator[Paths]:
        """In batches that fit in memory."""
        size = len(self.information)
        for done in range(0, samples, batch := max(CELLS_AT_ONCE // (len(steps) * size), 1)):
            shape, known = (min(batch, samples - done), size), self.information
            factors = self.random.gamma(known, 1 / known, shape).clip(1e-9)
            means, counts = self.engine.simulate(steps, origin, factors, self.random)
            yield Paths(means, counts, self.engine.dispersion_at(means))


def _information(model: Model, record: Record) -> np.ndarray:
    """That of the fitted steps on the logarithm of each node's level. A process is exact."""
    if not isinstance(model, Network) or (timeline := timeline_of(model)) is None:
        return np.full(record.num_nodes, 1e30)
    family, nu, p = model.family, model.nu.numpy(), timeline.recording.mean(len(timeline.span))
    rate = record.predictor.rest if record.predictor else nu if family.counted else family.mean(nu)
    if family.counted:
        a_step = p * rate / (1 + record.dispersion * p * rate)
    else:
        a_step = p * rate * (1 - rate) ** 2 / (1 - p * rate).clip(1e-12)
    return (len(timeline.span) * a_step).clip(1)


def late_shares(events: Events) -> np.ndarray:
    """Of the last steps of the last trial, as far as they are incomplete."""
    if events.arrivals is None:
        return np.ones(0)
    first = max(len(events) - events.arrivals.reach, int(events.origins[-1, 0]))
    shares = events.arrivals.shares_at(bins_at(events, np.arange(first, len(events))))
    return shares[np.maximum.accumulate(shares < 1)]


def simulate(
    model: Model,
    events: Events,
    record: Record,
    horizon: int,
    samples: int,
    random: np.random.Generator,
    back: int = 0,
    method: str = "auto",
) -> Iterator[Paths]:
    """The last `back` steps of `events`, and the `horizon` that `record` has beyond them."""
    origin, shares = len(record) - horizon, late_shares(events)
    steps = range(origin - max(back, len(shares)), len(record))
    records, sizes = [record], np.array([samples])
    if len(shares) and events.arrivals and (error := events.arrivals.error):
        records = [_with_shares(record, origin, shares ** (np.exp(g * error) - 1)) for g in GUESSES]
        scores = [_log_likelihood(model, each[:origin], len(shares)) for each in records]
        weights = torch.tensor(TRUST * np.array(scores) + PRIOR).softmax(0).numpy()
        sizes = np.diff((weights.cumsum() * samples).round(), prepend=0).astype(int)
    for each, size in zip(records, sizes.tolist(), strict=True):
        for paths in (
            Futures(model, each, random, method).paths(steps, origin, size) if size else ()
        ):
            parts: Any = (x if x is None else x[:, -back - horizon :] for x in vars(paths).values())
            yield Paths(*parts)


def _with_shares(record: Record, origin: int, factors: np.ndarray) -> Record:
    p = record.p.clone()
    p[origin - len(factors) : origin] *= torch.from_numpy(factors).to(p)[:, None]
    return replace(record, p=p.clamp(max=1))


def _log_likelihood(model: Model, record: Record, steps: int) -> float:
    family = family_of(model)
    engine = family.filter(settled(record), "auto" if family.counted else "marginal")
    return engine.run()[2][-steps:].sum().item()
