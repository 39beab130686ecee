"""Follows a background through new events, at the scales and cycles that a fit found."""

import numpy as np

from .model import Background, as_offsets
from .scales import Scale

TURNS_REMEMBERED = 50


def track(
    background: Background,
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
    for frequency, amplitudes in zip(background.frequencies, background.amplitudes, strict=True):
        # The nodes keep their fitted strengths and relative phases. The common phase is followed.
        turning = np.exp(1j * frequency * np.arange(len(observed)))
        sums = np.c_[
            (observed - expected) @ amplitudes.conj() / turning,
            expected @ (abs(amplitudes) ** 2 * (1 - rate)),
        ]
        score, information = _recent(sums, TURNS_REMEMBERED * 2 * np.pi / frequency, causal).T
        gain = 2 * score / (information.real + 4)
        offsets += np.outer(gain / np.maximum(abs(gain), 1) * turning, amplitudes).real
    if not len(background.widths):
        return offsets

    if len(background.frequencies):
        expected = expected * np.exp(offsets) / (1 + rate * np.expm1(offsets))
    grain = max(int(background.widths.min()) // 4, 1)
    starts = np.arange(0, len(observed), grain)
    tally = np.stack(
        [np.add.reduceat(each, starts, dtype=float) for each in (observed, expected)], 1
    )
    multipliers = np.ones((len(starts), len(rate)))
    for width, loadings, own in zip(
        background.widths, background.loadings, background.own, strict=True
    ):
        seen, usual = (
            _recent(tally, width / grain * (0.5 if causal else 0.25), causal).swapaxes(0, 1) * 2
        )
        usual *= multipliers
        half = Scale(loadings[:, loadings.any(0)] / 2, own / 4)  # a half strays by half a contrast
        multipliers *= (1 + half.shrink(seen - usual, usual)).clip(0.05)
    return offsets + np.repeat(as_offsets(multipliers, rate), grain, axis=0)[: len(observed)]


def _recent(values: np.ndarray, memory: float, causal: bool) -> np.ndarray:
    """Sums along the first axis, with weights that fade over `memory` rows."""
    from scipy.signal import lfilter

    fade = np.exp(-1 / memory)
    sums = lfilter([0, fade**0.5], [1, -fade], values, axis=0)
    return (
        sums
        if causal
        else sums + values + lfilter([0, fade**0.5], [1, -fade], values[::-1], axis=0)[::-1]
    )
