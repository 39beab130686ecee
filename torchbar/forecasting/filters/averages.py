"""Follows fading averages of binary events, and the phase of each cycle, through a record.

"The predictor" in docs/forecast-method.md has the formulas.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ...networks.binary_predictor import CYCLES, INPUT, KNOWN, LEVEL, TERMS, LogitPredictor
from ...support.arithmetic import exp_within, log
from ...support.compiled import compiled
from .record import Record

TURNS_REMEMBERED = 50  # of a cycle, for its phase
PHASE_PRIOR = 4.0  # information that holds a cycle back until its phase is known
EVENTS_REMEMBERED = 50  # expected ones, in the check of a node's chances against its record
NO_CELLS, NO_ROWS = np.zeros(0, int), np.zeros((0, 0))


class Core(NamedTuple):
    """A `LogitPredictor` for the compiled loops, with the nodes on the last axis."""

    weights: np.ndarray
    rest: np.ndarray
    rates: np.ndarray  # at which the averages fade
    turns: np.ndarray  # what a step does to a cycle's score: it turns and fades
    amplitudes: np.ndarray
    prior_events: float
    usual_input: np.ndarray


class State(NamedTuple):
    averages: np.ndarray  # (scales, M)
    phases: np.ndarray  # (cycles, 2): the score of the common phase, and its information
    tally: np.ndarray  # (3, M): fading sums of recorded and of expected events; this step's chance


class Averages:
    """Reads a record from its start, a stretch at a time."""

    def __init__(self, predictor: LogitPredictor, record: Record) -> None:
        turns = np.exp(predictor.frequencies * (1j - 1 / (2 * np.pi * TURNS_REMEMBERED)))
        weights, amplitudes = (each.T.copy() for each in (predictor.weights, predictor.amplitudes))
        usual = record.A.cpu().numpy() @ np.tile(predictor.rest, record.lags)
        rest, rates = predictor.rest.copy(), predictor.rates
        self.core = Core(weights, rest, rates, turns, amplitudes, predictor.prior_events, usual)
        averages = np.tile(predictor.rest, (len(predictor.scales), 1))
        self.state = State(averages, np.zeros((len(turns), 2), complex), np.zeros((3, len(usual))))
        self.record, self.step = record, 0

    def read(
        self, stop: int, offsets: np.ndarray = NO_ROWS, kept: np.ndarray = NO_CELLS
    ) -> np.ndarray:
        """Fills `offsets`, each row from the steps before it. Returns the `kept` cells' terms."""
        part, self.step = self.record[self.step : stop], stop
        z, p, base, fresh = part.arrays()
        return _read(self.core, self.state, z, p, base, fresh, offsets, kept)


def offsets_of(predictor: LogitPredictor, record: Record) -> torch.Tensor:
    Averages(predictor, record).read(len(record), offsets := np.empty(record.z.shape))
    return torch.from_numpy(offsets).to(record.A)


def reweighted(record: Record, nu: torch.Tensor) -> Record:
    """With the predictor's weights on the network's input and on the known effects."""
    weights = torch.from_numpy(record.predictor.weights).to(record.A)
    base = record.base + (record.base - nu) * weights[:, KNOWN] if record.varying else record.base
    return replace(record, A=record.A * (1 + weights[:, INPUT, None]), base=base)


def with_offsets(record: Record, causal: bool = True) -> Record:
    """Unless `causal`, the offsets are the mean of those from the past and from the future."""
    if (predictor := record.predictor) is None or not len(record):
        return record
    offsets = offsets_of(predictor, record)
    if not causal:
        backwards = record[torch.arange(len(record) - 1, -1, -1)]
        backwards = replace(backwards, fresh=backwards.fresh.roll(1))
        mirrored = replace(predictor, amplitudes=predictor.amplitudes.conj())
        offsets.add_(offsets_of(mirrored, backwards).flip(0)).div_(2)
    return replace(record, base=offsets.add_(record.base), varying=True, predictor=None)


@compiled
def _read(
    core: Core,
    state: State,
    z: np.ndarray,
    p: np.ndarray,
    base: np.ndarray,
    fresh: np.ndarray,
    offsets: np.ndarray,
    kept: np.ndarray,
) -> np.ndarray:
    (steps, M), found = z.shape, 0
    terms, table = np.zeros(core.weights.shape), np.empty((len(kept), len(core.weights)))
    spare = np.empty(M)
    for t in range(steps):
        if fresh[t]:
            restart(core, state)
        if not len(kept):
            weigh(core, state, terms, base[t], offsets[t] if len(offsets) else spare)
        elif found < len(kept) and kept[found] < (t + 1) * M:
            _fill_terms(core, state, terms)
        while found < len(kept) and kept[found] < (t + 1) * M:
            for k in range(len(terms)):
                table[found, k] = terms[k, kept[found] - t * M]
            found += 1
        take_in(core, state, z[t], p[t])
    return table


@compiled
def restart(core: Core, state: State) -> None:
    state.phases.fill(0)
    state.tally.fill(0)
    for k in range(len(core.rates)):
        for m in range(len(core.rest)):
            state.averages[k, m] = core.rest[m]


@compiled
def _fill_terms(core: Core, state: State, terms: np.ndarray) -> None:
    """The network's input and the known effects stay at 0, since the filter adds them."""
    rest, averages, (K, M) = core.rest, state.averages, state.averages.shape
    for m in range(M):
        terms[LEVEL, m], terms[CYCLES, m] = 1.0, 0.0
    for c in range(len(core.turns)):
        gain = 2 * state.phases[c, 0] / (state.phases[c, 1].real + PHASE_PRIOR)
        gain /= max(abs(gain), 1.0)
        for m in range(M):
            terms[CYCLES, m] += (gain * core.amplitudes[c, m]).real
    for k in range(K):
        everyone, usual, floor = 0.0, 0.0, core.prior_events * core.rates[k]
        for m in range(M):
            everyone, usual = everyone + averages[k, m], usual + rest[m]
            terms[TERMS + k, m] = (averages[k, m] + floor) / (rest[m] + floor)
        shared = log((everyone + floor) / (usual + floor))
        for m in range(M):
            terms[TERMS + K + k, m] = shared
    ratios = terms[TERMS : TERMS + K].ravel()
    for i in range(len(ratios)):
        ratios[i] = log(ratios[i])


@compiled
def weigh(
    core: Core, state: State, terms: np.ndarray, base: np.ndarray, offsets: np.ndarray
) -> None:
    """A node that has lately had far fewer events than its chances is brought down to them."""
    _fill_terms(core, state, terms)
    weights = core.weights
    offsets.fill(0)
    for k in range(len(weights)):
        for m in range(len(offsets)):
            offsets[m] += weights[k, m] * terms[k, m]
    tally, usual = state.tally, core.usual_input
    for m in range(len(offsets)):
        tally[2, m] = 1 / (1 + exp_within(-base[m] - usual[m] - offsets[m], 100.0))
    for m in range(len(offsets)):
        recorded, expected = tally[0, m] + 1, tally[1, m] + 1
        sure = (expected - recorded) / np.sqrt(expected) / 2 - 1  # from 2 standard errors to 4
        offsets[m] += min(max(sure, 0.0), 1.0) * log(recorded / expected)


@compiled
def take_in(core: Core, state: State, z: np.ndarray, p: np.ndarray) -> None:
    """The next slower average stands in for the events that were missed."""
    rest, averages, (K, M) = core.rest, state.averages, state.averages.shape
    tally = state.tally
    for m in range(M):
        fade = 1 - p[m] * tally[2, m] / EVENTS_REMEMBERED
        recorded = fade * tally[0, m] + z[m]
        expected = fade * tally[1, m] + p[m] * tally[2, m]
        tally[0, m], tally[1, m] = recorded, expected
    for k in range(K):
        rate, slower = core.rates[k], min(k + 1, K - 1)
        for m in range(M):
            news = z[m] + (1 - p[m]) * averages[slower, m] - averages[k, m]
            averages[k, m] = max(averages[k, m] + rate * news, 1e-100)  # denormals are slow
    for c in range(len(core.turns)):
        score, information = state.phases[c, 0], state.phases[c, 1].real
        for m in range(M):
            amplitude, usual = core.amplitudes[c, m], p[m] * rest[m]
            score += amplitude.conjugate() * (z[m] - usual)
            information += (amplitude.real**2 + amplitude.imag**2) * usual * (1 - rest[m])
        state.phases[c, 0] = score * core.turns[c]
        state.phases[c, 1] = information * abs(core.turns[c])
