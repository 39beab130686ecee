"""Cycles, such as days and weeks: sharp lines in the spectrum of the events."""

import math

import numpy as np
from scipy import fft

from ..events import Events, bins_at, counted_chunks
from ..families.base import Family
from .cells import trial_starts
from .response import FEWEST_TRIALS

LONGEST_SERIES = 2**20  # longer logs are summed over several steps
GROUPS = 3  # of nodes, with a spectrum each
FEWEST_TURNS = 8  # slower cycles are left to the drift
MOST_CYCLES = 12  # a day and a week with their harmonics
NEIGHBOURS = 32  # the frequencies that give a line's noise
CELLS_A_TURN = 8  # flat cells then keep 95% of a cycle's variance
NEWTON_STEPS = 8
SURE = 5.0  # standard errors, or nats beyond the largest of the noise


def find_cycles(events: Events, most_cells: int, has_response: bool) -> np.ndarray:
    """Their frequencies, of those that so many cells can follow and a response does not hold."""
    series, grain = _by_group(events)
    if (length := series.shape[1]) < 8 * FEWEST_TURNS:
        return np.zeros(0)
    series -= series.mean(1, keepdims=True)
    padded = fft.next_fast_len(length, real=True)
    spectra = fft.rfft(series * np.hanning(length).astype(np.float32), padded)
    power = abs(np.r_[spectra, spectra.sum(0, keepdims=True)]) ** 2 + 1e-9
    # A median is 0.69 of the mean, and here a noisy one.
    bar, lines = 2 * (math.log(power.size) + SURE), {}
    for each in power:
        blocks = np.pad(each, (0, -len(each) % NEIGHBOURS), "reflect").reshape(-1, NEIGHBOURS)
        level = np.repeat(np.sort(blocks)[:, NEIGHBOURS // 3], NEIGHBOURS)[1 : len(each) - 1]
        peaks = 1 + np.flatnonzero(
            each[1:-1] > np.maximum(bar * level, np.maximum(each[:-2], each[2:]))
        )
        for k in peaks[np.argsort(-each[peaks])][: 4 * MOST_CYCLES].tolist():
            reach = min(NEIGHBOURS, k // 2 + 1)
            sides = each[k - reach : max(k - 1, 0)], each[k + 2 : k + reach + 1]
            if k >= FEWEST_TURNS and len(sides[1]) and each[k] > bar * max(map(np.median, sides)):
                # The top of the parabola through three log powers.
                before, top, after = np.log(each[k - 1 : k + 2])
                lines[k + (after - before) / (4 * top - 2 * before - 2 * after)] = each[k]

    spacings = np.unique(np.diff(times_at(events, trial_starts(events))))
    if has_response and len(spacings) == 1 and spacings[0] > 0:
        harmonic = padded * grain / spacings[0]
        lines = {k: lines[k] for k in lines if abs(k - harmonic * round(k / harmonic)) > 1}

    chosen: list[float] = []
    for line in sorted(lines, key=lines.__getitem__, reverse=True):
        width = max(padded * grain / line / CELLS_A_TURN / 2, 1)
        if len(events) / width <= most_cells and all(abs(line - other) > 2 for other in chosen):
            chosen.append(line)
    return 2 * np.pi * np.array(chosen[:MOST_CYCLES], float) / (padded * grain)


def times_at(events: Events, steps: np.ndarray) -> np.ndarray:
    """Along the clock. Many trials with none lie end to end: what they share is their response."""
    overlaid = np.count_nonzero(events.origins[:, 1] == 0)
    return steps if events.clock is None and overlaid >= FEWEST_TRIALS else bins_at(events, steps)


def _by_group(events: Events) -> tuple[np.ndarray, int]:
    """Counts along the clock for a few groups of nodes, so that opposite phases do not cancel."""
    size, firsts = len(events.nodes), events.origins[:, 0]
    bins = times_at(events, firsts)
    low, high = int(bins.min()), int((bins + np.diff(firsts, append=len(events))).max())
    grain = -(-(high - low) // LONGEST_SERIES)
    length = -(-(high - low) // grain)
    series, group = np.zeros(GROUPS * length, np.float32), np.arange(size) % GROUPS * length
    for cells, counts in counted_chunks(events):
        steps = cells // size
        times = steps if len(firsts) == 1 else times_at(events, steps) - low
        series += np.bincount(
            group.take(cells - steps * size) + times // grain, counts, len(series)
        )
    return series.reshape(GROUPS, length), grain


def fit_cycles(
    family: Family,
    angles: np.ndarray,
    steps: np.ndarray,
    observed: np.ndarray,
    logits: np.ndarray,
    noise: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """Complex amplitudes `(cycles, M)`. `angles` is `(cells, cycles)`, the rest by node."""
    waves, count = np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)], angles.shape[1]
    weights = np.r_[np.zeros((1, steps.shape[1])), start.real, -start.imag]
    seen, identity = waves.T @ observed, np.eye(len(weights))
    for _ in range(NEWTON_STEPS):  # with a standard normal prior on each weight
        means = family.mean((logits + waves @ weights).astype(np.float32))
        variances = steps * family.variance(means)
        hessians = np.array([waves.T * node @ waves for node in variances.T]) + identity
        gradients = seen - waves.T @ (steps * means) - weights
        step = np.linalg.solve(hessians, gradients.T[..., None])[..., 0].T
        weights += step / np.maximum(abs(step).sum(0), 1) ** 0.5
        if abs(step).max() < 0.02:
            break
    information, squares = np.einsum("mkk->km", hessians), waves.T**2
    amplitudes = weights[1 : 1 + count] - 1j * weights[1 + count :]
    variance = (squares @ noise + 1) / information**2
    variance = variance[1 : 1 + count] + variance[1 + count :]
    z_square = abs(amplitudes) ** 2 / variance
    # A line that the network or a covariate explains has no amplitude left, overall or in one node.
    real = (z_square.mean(1) > 1 + SURE / steps.shape[1] ** 0.5) | (z_square.max(1) > 3 * SURE)
    return amplitudes * real[:, None]
