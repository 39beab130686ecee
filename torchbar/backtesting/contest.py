"""A network and its rivals, fitted to the same steps and scored on the same later ones."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..data.windows import Observations
from ..families.filters.record import Record
from ..filtering.futures import Futures, Paths, simulate
from ..filtering.inputs import prepare
from ..filtering.predicting import predicting, settled
from ..network import Network
from ..solver.options import Options
from .rivals import ConstantRates, last_value, without_edges
from .scores import Forecast, Scores

NETWORK, NO_EDGES, CONSTANT, LAST_VALUE = MODELS = (
    "network",
    "no edges",
    "constant rates",
    "last value",
)
GUEST = "your model"
WARM_UP_STEPS, WARM_UP_CELLS = 2**13, 2**20  # four times the slowest average, if that fits


@dataclass(frozen=True)
class Outcome:
    """Each array is `(origins, horizon, M)`. Where `p` is 0 there was nothing to score."""

    z: np.ndarray
    p: np.ndarray
    scores: dict[str, Scores]


class Guest(Protocol):
    """A model of the user's own."""

    def one_step(self, record: Record, known: Tensor, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The expected true events from step `first` on: before each step's record, and after."""

    def paths(
        self, record: Record, known: Tensor, origins: np.ndarray, horizon: int, samples: int
    ) -> Iterator[Paths]:
        """One for each origin."""


class Contest:
    def __init__(
        self,
        network: Network,
        fitted: Observations,
        options: Options,
        samples: int = 0,
        intervals: bool = True,
        guest: Guest | None = None,
    ) -> None:
        self.guest = guest
        self.network, self.samples, self.intervals = network, samples, intervals
        self.constant = ConstantRates.of(fitted, network.family)
        self.models = {NETWORK: network}
        if network.A.any():  # or two fits would differ a little, and that would pass for a gain
            self.models[NO_EDGES] = without_edges(network, fitted, options, self.constant.rates)

    def run(
        self, seen: Observations, origins: range, horizon: int, then: Observations | None = None
    ) -> Outcome:
        """An origin is a number of steps seen. `then` is the log as it stood at a single origin."""
        lags, size = int(self.network.lags_of_columns().max()), len(self.network.nodes)
        first = max(origins[0] - max(min(WARM_UP_STEPS, WARM_UP_CELLS // size), 100 * lags), 0)
        span, starts = slice(first, origins[-1] + horizon), np.array(origins) - first
        block = seen[span]
        given = block.covariates.table(slice(None))
        z, p = _cells(record := prepare(self.network, block.events, block.recording, given))
        targets = starts[:, None] + np.arange(horizon)
        inside, targets = (targets < len(z))[..., None], targets.clip(max=len(z) - 1)
        outcome = Outcome(z[targets] * inside, p[targets] * inside, {})

        if self.guest:
            self.random = np.random.default_rng(origins[0])
            if then is not None:
                events, steps = then.events[first : origins[0]], len(block) - starts[0]
                record = prepare(self.network, events, then.recording[span], given, steps)
            known = torch.from_numpy(block.covariates.between(block.events, 0, len(block)))
            outcome.scores[GUEST] = self._from_guest(self.guest, record, known, starts, outcome)
        for name, model in self.models.items():
            self.random = np.random.default_rng(origins[0])  # the same noise for both
            if then is None:
                record = predicting(model, block.events, block.recording, given)
                outcome.scores[name] = self._from_record(model, record, starts, outcome)
            else:
                events, steps = then.events[first : origins[0]], len(block) - starts[0]
                record = predicting(model, events, then.recording[span], given, steps)
                paths = simulate(
                    model, events, record, steps, self.samples, self.random, method="marginal"
                )
                outcome.scores[name], (z, p) = self._from_paths([paths], outcome), _cells(record)
        outcome.scores.setdefault(NO_EDGES, outcome.scores[NETWORK])
        simple = {
            CONSTANT: self.constant.forecast(outcome.p),
            LAST_VALUE: last_value(z, p, starts, outcome.p, self.constant),
        }
        outcome.scores.update(
            {name: each.scores(outcome.z, self.intervals) for name, each in simple.items()}
        )
        return outcome

    def _from_guest(
        self, guest: Guest, record: Record, known: Tensor, starts: np.ndarray, outcome: Outcome
    ) -> Scores:
        if (horizon := outcome.z.shape[1]) > 1:
            paths = guest.paths(record, known, starts, horizon, self.samples)
            return self._from_paths(([each] for each in paths), outcome)
        means = guest.one_step(record, known, starts[0])[0][None, starts - starts[0], None]
        poisson = np.zeros_like(means) if self.network.family.counted else None
        return Forecast(outcome.p * means, poisson).scores(outcome.z, self.intervals)

    def _from_record(
        self, model: Network, record: Record, starts: np.ndarray, outcome: Outcome
    ) -> Scores:
        """One step ahead, a single run of the filter serves every origin."""
        if (horizon := outcome.z.shape[1]) > 1:
            futures = Futures(model, record, self.random, "marginal")
            spans = (range(start, min(start + horizon, len(record))) for start in starts.tolist())
            return self._from_paths(
                (futures.paths(each, each.start, self.samples) for each in spans), outcome
            )
        counted = model.family.counted
        engine = model.family.filter(settled(record), "auto" if counted else "marginal")
        means = engine.run()[0].numpy()[None, starts, None]
        forecast = Forecast(outcome.p * means, engine.dispersion_at(means) if counted else None)
        return forecast.scores(outcome.z, self.intervals)

    def _from_paths(self, by_origin: Iterable[Iterable[Paths]], outcome: Outcome) -> Scores:
        rows = []
        for batches, z, p in zip(by_origin, outcome.z, outcome.p, strict=True):
            steps = np.arange(len(z))  # those beyond the log repeat its last, and are not scored
            means, counts, dispersion = (
                None if parts[0] is None else np.concatenate(parts).take(steps, 1, mode="clip")
                for parts in zip(*(vars(batch).values() for batch in batches), strict=True)
            )
            draws = (
                None
                if dispersion is None
                else self.random.binomial(np.asarray(counts, np.int64), p)
            )
            rows.append(Forecast(p * means, dispersion, draws).scores(z, self.intervals))
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _cells(record: Record) -> tuple[np.ndarray, np.ndarray]:
    return record.z.double().numpy(), (record.p * record.watched).numpy()
