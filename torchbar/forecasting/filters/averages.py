"""Updates a binary predictor's exponential moving averages and cycle phases along a record.

"The predictor" in docs/forecast-method.md has the formulas.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ...networks.binary_predictor import CYCLES, INPUT, KNOWN, LEVEL, TERMS, LogitPredictor
from ...support.arithmetic import exp_within, log
from ...support.compiled import compiled, subroutine
from .record import Record, Stretch

PHASE_MEMORY = 50  # periods over which the estimate of a cycle's phase forgets
PHASE_PRIOR_PRECISION = 4.0  # shrinks a cycle towards 0 until its phase is well estimated
CALIBRATION_MEMORY = 50  # expected events over which recorded and expected are compared
NO_CELLS, NO_ROWS = np.zeros(0, int), np.zeros((0, 0))


class Core(NamedTuple):
    """A `LogitPredictor` for the compiled loops, with the nodes on the last axis."""

    weights: np.ndarray
    rest: np.ndarray
    rates: np.ndarray  # the smoothing constants of the averages
    rotations: np.ndarray  # complex factors that rotate and discount each cycle's score a step
    amplitudes: np.ndarray
    prior_events: float
    usual_input: np.ndarray


class State(NamedTuple):
    averages: np.ndarray  # (scales, M)
    phases: np.ndarray  # (cycles, 2): the score of the common phase, and its information
    calibration: np.ndarray  # (3, M): discounted recorded and expected events; this step's chance


class Averages:
    """The predictor's state, advanced through a record one stretch at a time."""

    def __init__(self, predictor: LogitPredictor, record: Record) -> None:
        rotations = np.exp(predictor.frequencies * (1j - 1 / (2 * np.pi * PHASE_MEMORY)))
        weights, amplitudes = (each.T.copy() for each in (predictor.weights, predictor.amplitudes))
        usual = record.A.numpy() @ np.tile(predictor.rest, record.lags)
        rest, rates = predictor.rest.copy(), predictor.rates
        self.core = Core(weights, rest, rates, rotations, amplitudes, predictor.prior_events, usual)
        averages = np.tile(predictor.rest, (len(predictor.scales), 1))
        phases = np.zeros((len(rotations), 2), complex)
        self.state = State(averages, phases, np.zeros((3, len(usual))))
        self.record, self.step = record, 0

    def read(
        self, stop: int, offsets: np.ndarray = NO_ROWS, kept: np.ndarray = NO_CELLS
    ) -> np.ndarray:
        """Fills `offsets`, each row from the steps before it. Returns the `kept` cells' terms."""
        part, self.step = self.record[self.step : stop], stop
        return _read(self.core, self.state, part.arrays(), offsets, kept)


def offsets_of(predictor: LogitPredictor, record: Record) -> torch.Tensor:
    Averages(predictor, record).read(len(record), offsets := np.empty(record.z.shape))
    return torch.from_numpy(offsets).to(record.A)


def reweighted(record: Record, nu: torch.Tensor) -> Record:
    """Scales `A` and the known effects (covariates and response) by the predictor's weights."""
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
    core: Core, state: State, stretch: Stretch, offsets: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    z, p, base, fresh = stretch
    (steps, M), found = z.shape, 0
    terms, table = np.zeros(core.weights.shape), np.empty((len(kept), len(core.weights)))
    spare = np.empty(M)
    for t in range(steps):
        if fresh[t]:
            restart(core, state)
        if not len(kept) or (found < len(kept) and kept[found] < (t + 1) * M):
            fill_terms(core, state, terms)
        if not len(kept):
            fill_offsets(core, state, terms, base[t], offsets[t] if len(offsets) else spare)
        while found < len(kept) and kept[found] < (t + 1) * M:
            for k in range(len(terms)):
                table[found, k] = terms[k, kept[found] - t * M]
            found += 1
        update_state(core, state, z[t], p[t])
    return table


@subroutine
def restart(core: Core, state: State) -> None:
    for c in range(len(core.rotations)):
        state.phases[c, 0] = state.phases[c, 1] = 0
    for m in range(len(core.rest)):
        state.calibration[0, m] = state.calibration[1, m] = state.calibration[2, m] = 0
        for k in range(len(core.rates)):
            state.averages[k, m] = core.rest[m]


@subroutine
def fill_terms(core: Core, state: State, terms: np.ndarray) -> None:
    """The network's input and the known effects stay at 0, since the filter adds them."""
    rest, averages, (K, M) = core.rest, state.averages, state.averages.shape
    for m in range(M):
        terms[LEVEL, m], terms[CYCLES, m] = 1.0, 0.0
    for c in range(len(core.rotations)):
        score, information = state.phases[c, 0], state.phases[c, 1].real + PHASE_PRIOR_PRECISION
        gain = score * (1 / max(information / 2, abs(score)))  # at most 1 in size
        for m in range(M):
            terms[CYCLES, m] += (gain * core.amplitudes[c, m]).real
    for k in range(K):
        total, usual, floor = 0.0, 0.0, core.prior_events * core.rates[k]
        for m in range(M):
            total, usual = total + averages[k, m], usual + rest[m]
            terms[TERMS + k, m] = (averages[k, m] + floor) / (rest[m] + floor)
        shared = log((total + floor) / (usual + floor))
        for m in range(M):
            terms[TERMS + K + k, m] = shared
    for k in range(TERMS, TERMS + K):
        ratios = terms[k]
        for m in range(M):
            ratios[m] = log(ratios[m])


@subroutine
def fill_offsets(
    core: Core, state: State, terms: np.ndarray, base: np.ndarray, offsets: np.ndarray
) -> None:
    """The weighted terms, lowered where recent events were significantly fewer than expected."""
    weights = core.weights
    for m in range(len(offsets)):
        offsets[m] = 0.0
    for k in range(len(weights)):
        for m in range(len(offsets)):
            offsets[m] += weights[k, m] * terms[k, m]
    calibration, usual = state.calibration, core.usual_input
    for m in range(len(offsets)):
        calibration[2, m] = 1 / (1 + exp_within(-base[m] - usual[m] - offsets[m], 100.0))
    for m in range(len(offsets)):
        recorded, expected = calibration[0, m] + 1, calibration[1, m] + 1
        strength = (expected - recorded) / np.sqrt(expected) / 2 - 1  # 0 at z = 2, 1 at z = 4
        offsets[m] += min(max(strength, 0.0), 1.0) * log(recorded / expected)


@subroutine
def update_state(core: Core, state: State, z: np.ndarray, p: np.ndarray) -> None:
    """Adds one step's record. Missed events are imputed from the next slower average."""
    rest, averages, (K, M) = core.rest, state.averages, state.averages.shape
    calibration = state.calibration
    for m in range(M):
        decay = 1 - p[m] * calibration[2, m] / CALIBRATION_MEMORY
        recorded = decay * calibration[0, m] + z[m]
        expected = decay * calibration[1, m] + p[m] * calibration[2, m]
        calibration[0, m], calibration[1, m] = recorded, expected
    for k in range(K):
        rate, slower = core.rates[k], min(k + 1, K - 1)
        for m in range(M):
            innovation = z[m] + (1 - p[m]) * averages[slower, m] - averages[k, m]
            averages[k, m] = max(averages[k, m] + rate * innovation, 1e-100)  # denormals are slow
    for c in range(len(core.rotations)):
        score, information = state.phases[c, 0], state.phases[c, 1].real
        for m in range(M):
            amplitude, usual = core.amplitudes[c, m], p[m] * rest[m]
            score += amplitude.conjugate() * (z[m] - usual)
            information += (amplitude.real**2 + amplitude.imag**2) * usual * (1 - rest[m])
        state.phases[c, 0] = score * core.rotations[c]
        state.phases[c, 1] = information * abs(core.rotations[c])
