"""Simulates binary events from a step of a record on, updating the predictor along each path."""

from dataclasses import replace

import numpy as np
import torch

from ..networks.binary_predictor import LogitPredictor
from ..networks.count_predictor import SHOCK_PERSISTENCE, with_level_shifts
from ..support.arithmetic import exp_within
from ..support.compiled import compiled
from .filters.averages import Averages, Core, State, fill_offsets, fill_terms, restart, update_state
from .filters.exact import ExactFilter
from .filters.marginals import MarginalFilter
from .filters.messages import LARGEST_LOGIT, Edges, list_edges
from .filters.record import Record, Stretch

WARM_UP = 128  # steps for each lag, after which a filter no longer depends on its initial state


class BinaryPaths:
    def __init__(self, record: Record, allow_exact: bool) -> None:
        self.predictor = record.predictor or LogitPredictor.plain(record.num_nodes)
        self.record = self.adjusted = record
        if record.predictor:  # its offsets are added to this copy as the record is read
            self.adjusted = replace(record, base=record.base.clone(), varying=True, predictor=None)
        self.exact = allow_exact and ExactFilter.suits(self.adjusted)
        self.averages = Averages(self.predictor, record)
        self.edges = list_edges(record.A.numpy())

    def simulate(
        self, steps: range, origin: int, factors: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """See `ModelForecaster.simulator`. Missed events before `steps` come from the filter."""
        record, samples, M = self.record, len(factors), self.record.num_nodes
        unread = self.adjusted.base[self.averages.step : steps.start]
        self.averages.read(steps.start, offsets := np.empty(unread.shape))
        if record.predictor:
            unread += torch.from_numpy(offsets).to(unread)
        before = self.adjusted[max(steps.start - WARM_UP * record.lags, 0) : steps.start]
        engine = ExactFilter(before) if self.exact else MarginalFilter(before)
        engine.run()
        generator = torch.Generator().manual_seed(int(random.integers(2**62)))
        histories = engine.draw(samples, generator).view(samples, record.lags, -1).flip(1)

        cells, known = record[steps.start : steps.stop].arrays(), origin - steps.start
        cells.p[known:] = record.p[origin : steps.stop].numpy()  # the future will be watched
        chances = np.empty((samples, len(steps), M))
        events = np.empty((samples, record.lags + len(steps), M))
        events[:, : record.lags] = histories.numpy()
        state, shifts, common = self.averages.state, np.log(factors), self.predictor.common
        averages = with_level_shifts(state.averages, self.predictor.rates, samples, random)
        model = self.edges, self.averages.core
        _simulate(*model, state, averages, cells, known, shifts, common, random, chances, events)
        return chances, events[:, record.lags :]


@compiled
def _simulate(
    edges: Edges,
    core: Core,
    start: State,
    averages: np.ndarray,
    cells: Stretch,
    known: int,
    shifts: np.ndarray,
    common: float,
    random: np.random.Generator,
    chances: np.ndarray,
    events: np.ndarray,
) -> None:
    """`events` begins with each path's history. The first `known` steps condition on `cells.z`."""
    samples, steps, M = chances.shape
    terms, logits, recorded = np.zeros(core.weights.shape), np.empty(M), np.empty(M, np.bool_)
    lags, has_predictor = events.shape[1] - steps, core.weights.any()
    for path in range(samples):
        state = State(averages[path], start.phases.copy(), start.calibration.copy())
        x, trial_start, shock = events[path].ravel(), 0, 1.0
        for t in range(steps):
            if cells.fresh[t]:
                restart(core, state)
                trial_start = (t + lags) * M
            logits.fill(0)
            if has_predictor:
                fill_terms(core, state, terms)
                fill_offsets(core, state, terms, cells.base[t], logits)
            for e in range(len(edges.targets)):
                cause = t * M + edges.sources[e]
                if cause >= trial_start:
                    logits[edges.targets[e]] += edges.weights[e] * x[cause]
            if common > 0 and (t <= known or random.random() > SHOCK_PERSISTENCE):
                shock = random.gamma(1 / common, common)
            for m in range(M):
                logit, p = logits[m] + cells.base[t, m] + shifts[path, m], cells.p[t, m]
                chance = chances[path, t, m] = 1 / (1 + exp_within(-logit, LARGEST_LOGIT))
                uniform = random.random()
                if t < known:
                    recorded[m] = cells.z[t, m]
                    happens = recorded[m] or uniform * (1 - p * chance) < (1 - p) * chance
                else:
                    # The shock is damped as the chance nears 1, so that clipping adds little bias.
                    chance = min(chance * (1 + (shock - 1) * (1 - chance)), 1.0)
                    happens, recorded[m] = uniform < chance, uniform < p * chance
                x[(t + lags) * M + m] = happens
            update_state(core, state, recorded, cells.p[t])
