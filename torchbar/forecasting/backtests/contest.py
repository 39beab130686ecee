"""Scores models that were fitted to the same steps, and simple rivals, on the same later steps."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...data.windows import Observations
from ..forecaster import Forecaster, Paths
from .rivals import ConstantRates, LastValue, scored_cells
from .scores import Forecast, Scores

MODELS = "network", "no edges", "constant rates", "last value"
NETWORK, NO_EDGES, CONSTANT, LAST_VALUE = MODELS
OWN_MODEL = "your model"
WARM_UP_STEPS, WARM_UP_CELLS = 2**13, 2**20  # 4 times the longest time scale, if memory allows


@dataclass(frozen=True)
class Outcome:
    """Each array is `(origins, horizon, M)`. Where `p` is 0 there was nothing to score."""

    z: np.ndarray
    p: np.ndarray
    scores: dict[str, Scores]


class Contest:
    """`models` must include `NETWORK`. If `NO_EDGES` is absent, it gets the network's scores."""

    def __init__(
        self, models: dict[str, Forecaster], fitted: Observations, samples: int, intervals: bool
    ) -> None:
        self.models, self.samples, self.intervals = models, samples, intervals
        self.layout = layout = models[NETWORK].layout
        self.warm_up = min(WARM_UP_STEPS, WARM_UP_CELLS // layout.size)
        self.warm_up = max(self.warm_up, 100 * models[NETWORK].typical_lag)
        self.constant = ConstantRates.of(fitted, layout.family)
        latest = fitted[max(len(fitted) - self.warm_up, 0) :]
        self.last_value = LastValue(self.constant, layout.observed(latest.events, latest.recording))

    def run(
        self, seen: Observations, origins: range, horizon: int, vintage: Observations | None = None
    ) -> Outcome:
        """An origin is a number of steps seen. `vintage` is the log as known at a single origin."""
        first = max(origins[0] - self.warm_up, 0)
        span, starts = slice(first, origins[-1] + horizon), np.array(origins) - first
        block = seen[span]
        events, recording, ahead = block.events, block.recording, 0
        z, p = scored_cells(observed := self.layout.observed(events, recording))
        targets = starts[:, None] + np.arange(horizon)
        inside, targets = (targets < len(z))[..., None], targets.clip(max=len(z) - 1)
        z, p, scores = z[targets] * inside, p[targets] * inside, {}
        if vintage is not None:
            events, recording = vintage.events[first : origins[0]], vintage.recording[span]
            observed = self.layout.observed(events, recording, ahead := len(block) - starts[0])

        for name, model in self.models.items():
            random = np.random.default_rng(origins[0])  # common random numbers for all models
            record = model.prepare(events, recording, block.covariates.table(slice(None)), ahead)
            if vintage is not None and model.nowcasts:
                futures = model.futures(record, events, ahead, self.samples, random)
                scores[name] = self._score_paths([futures], z, p, random)
            elif horizon > 1:
                paths = model.paths(record, starts.tolist(), horizon, self.samples, random)
                scores[name] = self._score_paths(paths, z, p, random)
            else:  # a single run of the filter serves every origin
                at = None, starts - starts[0], None
                means, dispersion = (each[at] for each in model.one_step(record, starts[0]))
                forecast = Forecast(self.layout.family, p * means, dispersion)
                scores[name] = forecast.scores(z, self.intervals)
        scores.setdefault(NO_EDGES, scores[NETWORK])
        scores[CONSTANT] = self.constant.forecast(p).scores(z, self.intervals)
        scores[LAST_VALUE] = self.last_value.forecast(observed, starts, p).scores(z, self.intervals)
        return Outcome(z, p, scores)

    def _score_paths(
        self,
        by_origin: Iterable[Iterable[Paths]],
        outcomes: np.ndarray,
        chances: np.ndarray,
        random: np.random.Generator,
    ) -> Scores:
        rows = []
        for batches, z, p in zip(by_origin, outcomes, chances, strict=True):
            steps = np.arange(len(z))  # those beyond the log repeat its last, and are not scored
            means, counts, dispersion = (
                np.concatenate(parts).take(steps, 1, mode="clip")
                for parts in zip(*batches, strict=True)
            )
            thinned = partial(random.binomial, counts.astype(np.int64), p)
            forecast = Forecast(self.layout.family, p * means, dispersion, thinned)
            rows.append(forecast.scores(z, self.intervals))
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}
