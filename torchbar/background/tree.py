"""Estimates a background from the events that a network leaves unexplained.

Each block of time shares its events between its halves. Where the shares stray from what the
network expects by more than noise, the rates move at that scale. `docs/method.md` has the steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..compiled import compiled
from ..events import Events, bins_at
from .cells import ranks_of
from .cycles import fit_cycles
from .model import Background, as_offsets, logit, sigmoid
from .scales import Contrasts

LEAST_SHARE = 0.05  # that a half keeps of its expected events
LEVELS_A_DEVIATION = 4


@dataclass
class Level:
    """The blocks whose halves are joined at one rank. Arrays are `(blocks, M)`."""

    rank: int
    first: np.ndarray  # the cell that each first half starts with
    second: np.ndarray
    width: float
    share: np.ndarray  # of the expected events that falls to the first half
    scores: np.ndarray
    information: np.ndarray


def _climb(ranks: np.ndarray, lengths: np.ndarray, tally: np.ndarray) -> Iterator[Level]:
    """`tally` is `(cells, 5, M)`: steps, events, errors, their squares, and expected events.

    It is used up: a block's sums are kept in its first cell.
    """
    blocks, lengths = np.arange(len(ranks)), lengths.copy()
    for rank in np.unique(ranks[1:]).tolist():
        joined = ranks[blocks] == rank
        first, second = blocks[np.flatnonzero(joined) - 1], blocks[joined]
        yield Level(
            rank, first, second, float(np.median(lengths[first])), *_join(tally, first, second)
        )
        blocks = blocks[~joined]
        lengths[first] += lengths[second]


@compiled
def _join(tally: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple:
    """Given a block's total, its split is binomial, with the noise of thinning."""
    shape = len(first), tally.shape[2]
    shares, scores, information = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    for n in range(len(first)):
        block, other = tally[first[n]], tally[second[n]]
        for m in range(shape[1]):
            early, due = block[1, m], block[4, m]
            for k in range(5):
                block[k, m] += other[k, m]
            steps, observed, errors, expected = block[0, m], block[1, m], block[2, m], block[4, m]
            share = shares[n, m] = min(max(due / max(expected, 1e-300), 0.0), 1.0)
            if observed > 1e-6 and 0 < share < 1:
                noise = (steps * block[3, m] - errors * errors) / max(steps - 1, 1.0)
                weight = observed / max(noise, observed / 20)
                scores[n, m] = weight * (early - share * observed)
                information[n, m] = weight * observed * share * (1 - share)
    return shares, scores, information


def _slack(coupling: np.ndarray) -> float:
    return 1 + float(np.sqrt(np.square(coupling).sum(1).max()))


def has_background(
    events: Events, starts: np.ndarray, tally: np.ndarray, coupling: np.ndarray
) -> bool:
    """`tally` is `(cells, 5, M)`: steps, events, expected ones, squared errors and events."""
    steps, observed, expected, squares, _ = tally.swapaxes(0, 1)
    tally = np.ascontiguousarray(
        np.stack([steps, observed, observed - expected, squares, expected], 1)
    )
    levels = _climb(ranks_of(events, starts), np.diff(starts, append=len(events)), tally)
    slack = _slack(coupling)
    return any(
        Contrasts(each.scores, each.information, coupling).stand_out(slack) for each in levels
    )


def estimate_background(
    events: Events, old: Background, tally: np.ndarray, coupling: np.ndarray, finest: int
) -> Background | None:
    """A fresh estimate on the cells of `old`, under which the tally was taken. None if flat."""
    steps, observed, expected, noise, squares = np.ascontiguousarray(tally.swapaxes(0, 1))
    lengths = np.diff(old.starts, append=len(events))
    rate = (observed.sum(0) / np.maximum(steps.sum(0), 1)).clip(1e-12, 0.98)
    # What the network would expect with no background, as steps at the average rate.
    exposure = expected / sigmoid(logit(rate) + old.offsets())
    logits, amplitudes = logit(rate), old.amplitudes
    if len(old.frequencies):
        angles = np.outer(bins_at(events, old.starts) + (lengths - 1) / 2, old.frequencies)
        amplitudes = fit_cycles(angles, exposure.clip(0), observed, logits, noise)
        logits = logits + (np.exp(1j * angles) @ amplitudes).real
    expected = exposure * sigmoid(logits)

    # Errors about the old background are too small, since it was fitted to these very events.
    tally = np.stack([steps, observed, observed, squares, expected], 1)
    levels = list(_climb(ranks_of(events, old.starts), lengths, tally))
    multipliers, scales, clear = np.ones(steps.shape), [], bool(amplitudes.any())
    for level in reversed(levels):
        multipliers[level.second] = multipliers[level.first]
        if 1 << level.rank < finest:
            continue
        contrasts = Contrasts(level.scores, level.information, coupling)
        clear = clear or contrasts.stand_out(_slack(coupling))
        if scale := contrasts.learn():
            scales.append((level.width, scale.loadings, scale.own))
            difference, share = scale.shrink(level.scores, level.information), level.share
            limits = ((1 - LEAST_SHARE) / np.maximum(part, 0.1) for part in (share, 1 - share))
            difference = np.maximum(np.minimum(difference, next(limits)), -next(limits))
            multipliers[level.first] *= 1 + difference * (1 - share)
            multipliers[level.second] *= 1 - difference * share
    if not clear:
        return None

    offsets = logits - logit(rate) + as_offsets(multipliers, rate)
    deviation = np.sqrt(np.average(offsets**2, 0, lengths).max())
    step = np.clip(deviation / LEVELS_A_DEVIATION, 0.02, 0.125)
    widths, loadings, own = (
        map(np.array, zip(*scales, strict=True))
        if scales
        else (old.widths[:0], old.loadings[:0], old.own[:0])
    )
    rounded = (offsets / step).round().clip(-127, 127).astype(np.int8)
    return replace(
        old,
        levels=rounded,
        step=np.array(step),
        widths=widths,
        loadings=loadings,
        own=own,
        amplitudes=amplitudes,
    )
