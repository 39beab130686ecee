"""Follows a background through new events, at the scales and cycles that a fit found."""

from functools import partial

import numpy as np
from scipy import signal

from ..families.base import Family
from .model import Background
from .scales import Scale

TURNS_REMEMBERED = 50  # of a cycle, for its phase
CELLS_AT_ONCE = 2**15


def track(
    background: Background,
    family: Family,
    observed: np.ndarray,
    expected: np.ndarray,
    rate: np.ndarray,
    causal: bool,
) -> np.ndarray:
    """Offsets to the logits of one trial. If `causal`, each step's is from earlier steps alone.

    Arguments:
        observed: The recorded events, `(T, M)`.
        expected: Their chances with no background.
        rate: Each node's usual chance of an event.
    """
    offsets = np.zeros(observed.shape)
    if len(frequencies := background.frequencies):
        # The nodes keep their fitted strengths and relative phases. The common phase is followed.
        amplitudes, errors = background.amplitudes, observed - expected
        turning = np.exp(1j * np.outer(np.arange(len(observed)), frequencies))
        scores = (errors @ amplitudes.real.T - 1j * (errors @ amplitudes.imag.T)) / turning
        information = expected @ (abs(amplitudes) ** 2 * family.dispersion(rate, 1)).T
        for cycle, memory in enumerate(TURNS_REMEMBERED * 2 * np.pi / frequencies):
            terms = np.c_[scores[:, cycle].real, scores[:, cycle].imag, information[:, cycle]]
            real, imaginary, known = _recent(terms, memory, causal).T
            gain = 2 * (real + 1j * imaginary) / (known + 4)
            turning[:, cycle] *= gain / np.maximum(abs(gain), 1)
        offsets += turning.real @ amplitudes.real - turning.imag @ amplitudes.imag
    if not len(background.widths):
        return offsets

    if len(background.frequencies):
        expected = expected * family.mean(family.link(rate) + offsets) / rate
    grain = max(int(background.widths.min()) // 4, 1)
    starts = np.arange(0, len(observed), grain)
    tally = np.hstack([np.add.reduceat(each, starts, dtype=float) for each in (observed, expected)])
    multipliers, M = np.ones((len(starts), len(rate))), len(rate)
    for width, loadings, own in zip(
        background.widths, background.loadings, background.own, strict=True
    ):
        recent = _recent(tally, width / grain * (0.5 if causal else 0.25), causal)
        half = Scale(loadings / 2, own / 4)  # a half strays by half a contrast
        for start in range(0, len(starts), length := max(CELLS_AT_ONCE // M, 1)):
            block = slice(start, start + length)
            usual = 2 * recent[block, M:] * multipliers[block]
            multipliers[block] *= (1 + half.shrink(2 * recent[block, :M] - usual, usual)).clip(0.05)
    return offsets + np.repeat(family.offsets(multipliers, rate), grain, axis=0)[: len(observed)]


def _recent(values: np.ndarray, memory: float, causal: bool) -> np.ndarray:
    """Sums along the first axis, with weights that fade over `memory` rows."""
    fade = np.exp(-1 / memory)
    earlier = partial(signal.lfilter, [0, fade**0.5], [1, -fade], axis=0)
    return earlier(values) if causal else earlier(values) + values + earlier(values[::-1])[::-1]
