"""Cycles, such as days and weeks: narrow peaks in the periodogram of the events."""

import math

import numpy as np
from scipy import fft

from ..events import Events, bins_at, counted_chunks
from ..families.base import Family
from .cells import trial_starts
from .response import FEWEST_TRIALS

MAX_SERIES_LENGTH = 2**20  # longer logs are summed over several steps
NODE_GROUPS = 3  # with a periodogram each
MIN_PERIODS = 8  # within the log; slower cycles are left to the drift
MAX_CYCLES = 12  # enough for a day and a week with their harmonics
NOISE_BAND = 32  # adjacent frequencies, from which the noise level at a peak is estimated
CELLS_PER_PERIOD = 8  # a step function then keeps 95% of a sinusoid's variance
NEWTON_STEPS = 8
PEAK_MARGIN = 5.0  # in units of the mean noise power, above its expected maximum
MIN_POOLED_Z, MIN_NODE_Z_SQUARED = 5.0, 15.0  # to keep a cycle: over all nodes, or in any one


def find_cycles(events: Events, most_cells: int, has_response: bool) -> np.ndarray:
    """In radians a step. Omits harmonics of a trial response, and cycles too fast to resolve."""
    series, grain = _by_group(events)
    if (length := series.shape[1]) < 8 * MIN_PERIODS:
        return np.zeros(0)
    series -= series.mean(1, keepdims=True)
    padded = fft.next_fast_len(length, real=True)
    spectra = fft.rfft(series * np.hanning(length).astype(np.float32), padded)
    power = abs(np.r_[spectra, spectra.sum(0, keepdims=True)]) ** 2 + 1e-9
    # Noise power is exponential, so the largest of n is about log(n) times the mean. The factor 2
    # allows for the use of a median, which is 0.69 of the mean and is itself noisy.
    threshold, lines = 2 * (math.log(power.size) + PEAK_MARGIN), {}
    for each in power:
        blocks = np.pad(each, (0, -len(each) % NOISE_BAND), "reflect").reshape(-1, NOISE_BAND)
        level = np.repeat(np.sort(blocks)[:, NOISE_BAND // 3], NOISE_BAND)[1 : len(each) - 1]
        adjacent = np.maximum(each[:-2], each[2:])
        peaks = 1 + np.flatnonzero(each[1:-1] > np.maximum(threshold * level, adjacent))
        for k in peaks[np.argsort(-each[peaks])][: 4 * MAX_CYCLES].tolist():
            reach = min(NOISE_BAND, k // 2 + 1)
            sides = each[k - reach : max(k - 1, 0)], each[k + 2 : k + reach + 1]
            testable = k >= MIN_PERIODS and len(sides[1])
            if testable and each[k] > threshold * max(map(np.median, sides)):
                # Refine the frequency by quadratic interpolation of the log power.
                before, top, after = np.log(each[k - 1 : k + 2])
                lines[k + (after - before) / (4 * top - 2 * before - 2 * after)] = each[k]

    spacings = np.unique(np.diff(times_at(events, trial_starts(events))))
    if has_response and len(spacings) == 1 and spacings[0] > 0:
        harmonic = padded * grain / spacings[0]
        lines = {k: lines[k] for k in lines if abs(k - harmonic * round(k / harmonic)) > 1}

    chosen: list[float] = []
    for line in sorted(lines, key=lines.__getitem__, reverse=True):
        width = max(padded * grain / line / CELLS_PER_PERIOD / 2, 1)
        if len(events) / width <= most_cells and all(abs(line - other) > 2 for other in chosen):
            chosen.append(line)
    return 2 * np.pi * np.array(chosen[:MAX_CYCLES], float) / (padded * grain)


def times_at(events: Events, steps: np.ndarray) -> np.ndarray:
    """Clock times. Many undated trials are laid end to end, as a response fits what they share."""
    overlaid = np.count_nonzero(events.origins[:, 1] == 0)
    return steps if events.clock is None and overlaid >= FEWEST_TRIALS else bins_at(events, steps)


def _by_group(events: Events) -> tuple[np.ndarray, int]:
    """Counts by group of nodes, so that opposite phases do not cancel, and their bin width."""
    size, firsts = len(events.nodes), events.origins[:, 0]
    bins = times_at(events, firsts)
    low, high = int(bins.min()), int((bins + np.diff(firsts, append=len(events))).max())
    grain = -(-(high - low) // MAX_SERIES_LENGTH)
    length = -(-(high - low) // grain)
    series = np.zeros(NODE_GROUPS * length, np.float32)
    group = np.arange(size) % NODE_GROUPS * length
    for cells, counts in counted_chunks(events):
        steps = cells // size
        times = steps if len(firsts) == 1 else times_at(events, steps) - low
        index = group.take(cells - steps * size) + times // grain
        series += np.bincount(index, counts, len(series))
    return series.reshape(NODE_GROUPS, length), grain


def fit_cycles(
    family: Family,
    angles: np.ndarray,
    steps: np.ndarray,
    observed: np.ndarray,
    logits: np.ndarray,
    noise: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """Complex amplitudes `(cycles, M)`, by harmonic regression with `logits` as the offset.

    `angles` is `(cells, cycles)`. `noise`, like the other data `(cells, M)`, has the squared
    residuals, for a sandwich estimate of the amplitudes' variance.
    """
    regressors, count = np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)], angles.shape[1]
    weights = np.r_[np.zeros((1, steps.shape[1])), start.real, -start.imag]
    seen, identity = regressors.T @ observed, np.eye(len(weights))
    for _ in range(NEWTON_STEPS):  # with a standard normal prior on each weight
        means = family.mean((logits + regressors @ weights).astype(np.float32))
        variances = steps * family.variance(means)
        hessians = np.array([regressors.T * node @ regressors for node in variances.T]) + identity
        gradients = seen - regressors.T @ (steps * means) - weights
        step = np.linalg.solve(hessians, gradients.T[..., None])[..., 0].T
        weights += step / np.maximum(abs(step).sum(0), 1) ** 0.5
        if abs(step).max() < 0.02:
            break
    information, squares = np.einsum("mkk->km", hessians), regressors.T**2
    amplitudes = weights[1 : 1 + count] - 1j * weights[1 + count :]
    variance = (squares @ noise + 1) / information**2
    variance = variance[1 : 1 + count] + variance[1 + count :]
    z_square = abs(amplitudes) ** 2 / variance
    # Drop a cycle with no significant amplitude: the network or a covariate explains its peak.
    pooled = z_square.mean(1) > 1 + MIN_POOLED_Z / steps.shape[1] ** 0.5
    return amplitudes * (pooled | (z_square.max(1) > MIN_NODE_Z_SQUARED))[:, None]
