"""Times that lie on a grid of their own, such as video frames, against the grid of bins."""

import math
from fractions import Fraction

import numpy as np

from .times import Times

SAMPLE = 2_000
MOST_FRAMES = 12  # to a bin; with more, one frame astray no longer matters


def nudge(times: Times, origin: Fraction, width: Fraction) -> int:
    """The ticks to add, so that a time that was rounded to just before an edge is back on it."""
    step, origin = width / times.tick, origin / times.tick
    sample = np.unique(times.ticks[:: max(len(times.ticks) // SAMPLE, 1)])
    after = _since(sample, origin + (int(sample[0]) - origin) // step * step)
    noise = abs(after) * 2.0**-50
    rounding = 0.98 * _last_digit(sample) + noise  # some programs cut digits off
    if times.single:
        rounding = np.maximum(rounding, abs(sample) * 2.0**-22)
    for frames in range(1, MOST_FRAMES + 1):
        frame = float(step / frames)
        # Sums of many small steps drift by more than their last digit.
        allowed = np.maximum(rounding, frame * 1e-5 * (len(sample) >= 20))
        misses = abs(after - np.rint(after / frame) * frame)
        chance = np.log10(np.minimum(2 * allowed / frame, 1)).sum()
        if (misses <= np.minimum(allowed, frame / 4)).all() and chance < -3:
            if (shift := min(math.ceil(2 * (misses - noise).max()), int(frame / 2))) > 0:
                return shift
            break
    # An edge such as 1/30 has no last digit, so the float nearest to it may lie on either side.
    from_floats = times.tick <= Fraction(1, 10**6)
    return 2 if from_floats and step > 1000 and (step % 1 or origin % 1) else 0


def _since(ticks: np.ndarray, origin: Fraction) -> np.ndarray:
    return (ticks - ticks[0]) + float(int(ticks[0]) - origin)


def _last_digit(ticks: np.ndarray) -> np.ndarray:
    """The place of each number's last digit that is not 0."""
    powers = 10 ** np.arange(1, 16)
    return 10.0 ** (ticks[:, None] % powers == 0).sum(1)


def doubts(times: Times, origin: Fraction, width: Fraction, label: str) -> list[str]:
    step = float(width / times.tick)
    if times.single:
        largest = float(abs(times.ticks).max() * times.tick)
        spacing = float(np.spacing(np.float32(largest)))
        if spacing > width / 10:
            return [
                f"The times are float32, which near {largest:g} cannot tell apart less than "
                f"{spacing:.2g}: too coarse for bin_width={label}. Events land in wrong bins. "
                "Save the original times as float64, or widen the bins."
            ]
    frame = _own_grid(times.ticks)
    frames = step / frame if frame else math.inf
    if frames > MOST_FRAMES:
        return []
    if frames > 0.5 and abs(frames - round(frames)) < 0.005:
        within = _since(times.ticks[:100_000], origin / times.tick) % step / frame
        early = (within > frames - 0.15) & (within < frames - 1e-6)
        if min(early.mean(), (within < 0.15).mean()) < 0.02:
            return []
        return [
            f"The times fall on both sides of the edges of bin_width={label}, so some land a bin "
            "early. Give the exact width, and if the clock jitters, move start by half a step."
        ]
    apart = f"{frame / 1e6:.6g} s" if times.dated else f"{frame * float(times.tick):.6g}"
    return [
        f"The times lie on a grid {apart} apart, and bin_width={label} is {frames:.3g} of its "
        "steps, so some bins hold more of them than others. That beat makes false edges. Use a "
        "whole multiple, if need be as a fraction such as '1/30'."
    ]


def _own_grid(ticks: np.ndarray) -> float:
    """The spacing of which the short waits between times are all multiples, or 0."""
    waits = np.diff(np.unique(ticks[:100_000])).astype(float)
    if len(waits) < 30:
        return 0
    frame = waits[waits < 1.5 * waits.min()].mean()
    waits = waits[waits < 8.5 * frame]
    multiples = np.rint(waits / frame)
    if len(waits) < 30 or abs(waits / frame - multiples).max() > 0.15:
        return 0
    return waits.sum() / multiples.sum()
