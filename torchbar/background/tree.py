"""Estimates a background from the events that a network leaves unexplained.

Each block of time shares its events between its halves. Where the shares stray from what the
network expects by more than noise, the rates move at that scale. `docs/method.md` has the steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from ..events import Events, bins_at
from ..families.base import Family
from ..support.compiled import compiled
from ..support.threads import in_threads
from .cells import ranks_of
from .cycles import fit_cycles
from .model import Background
from .scales import Contrasts, Scale

LEAST_SHARE = 0.05  # that a half keeps of its expected events
LEVELS_A_DEVIATION = 4


class Residuals(Protocol):
    """What a network leaves in cells of time."""

    family: Family
    starts: np.ndarray
    tally: np.ndarray  # (M, cells, 5): steps, events, expected ones, squared errors, squared events

    def coupling(self) -> np.ndarray: ...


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


def _climb(
    ranks: np.ndarray, lengths: np.ndarray, tally: np.ndarray, fitted: bool
) -> Iterator[Level]:
    """The tally is used up: a block's sums are kept in its first cell.

    Noise is measured about the expected events, unless those were `fitted` to these very cells.
    """
    blocks, lengths = np.arange(len(ranks)), lengths.copy()
    for rank in np.unique(ranks[1:]).tolist():
        joined = ranks[blocks] == rank
        first, second = blocks[np.flatnonzero(joined) - 1], blocks[joined]
        splits = (each.T for each in _join(tally, first, second, fitted))
        yield Level(rank, first, second, float(np.median(lengths[first])), *splits)
        blocks = blocks[~joined]
        lengths[first] += lengths[second]


@compiled
def _join(tally: np.ndarray, first: np.ndarray, second: np.ndarray, fitted: bool) -> tuple:
    """Given a block's total, its split is binomial, with the noise of thinning."""
    shape = len(tally), len(first)
    shares, scores, information = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    for m, cells in enumerate(tally):
        for n, cell in enumerate(first):
            early, due = cells[cell, 1], cells[cell, 2]
            for k in range(5):
                cells[cell, k] += cells[second[n], k]
            steps, observed, expected = cells[cell, 0], cells[cell, 1], cells[cell, 2]
            errors, squares = observed - expected * (not fitted), cells[cell, 4 if fitted else 3]
            share = shares[m, n] = min(max(due / max(expected, 1e-300), 0.0), 1.0)
            if observed > 1e-6 and 0 < share < 1:
                noise = (steps * squares - errors * errors) / max(steps - 1, 1.0)
                weight = observed / max(noise, observed / 20)
                scores[m, n] = weight * (early - share * observed)
                information[m, n] = weight * observed * share * (1 - share)
    return shares, scores, information


def _slack(coupling: np.ndarray) -> float:
    return 1 + float(np.sqrt(np.square(coupling).sum(1).max()))


def has_background(events: Events, left: Residuals) -> bool:
    lengths, coupling = np.diff(left.starts, append=len(events)), left.coupling()
    levels = _climb(ranks_of(events, left.starts), lengths, left.tally, fitted=False)
    slack = _slack(coupling)
    return any(
        Contrasts(each.scores, each.information, coupling).stand_out(slack) for each in levels
    )


def estimate_background(
    events: Events, old: Background, left: Residuals, finest: int
) -> Background | None:
    """A fresh estimate on the cells of `old`, under which the tally was taken. None if flat."""
    family, tally, coupling = left.family, left.tally, left.coupling()
    steps, observed, expected, noise, _ = tally.T
    lengths = np.diff(old.starts, append=len(events))
    totals = np.ones(len(lengths)) @ tally
    rate = (totals[:, 1] / np.maximum(totals[:, 0], 1)).clip(1e-12, 0.98)
    # What the network would expect with no background, as steps at the average rate.
    exposure = expected / family.mean(family.link(rate) + np.asfortranarray(old.levels) * old.step)
    logits, amplitudes = family.link(rate), old.amplitudes
    if len(old.frequencies):
        angles = np.outer(bins_at(events, old.starts) + (lengths - 1) / 2, old.frequencies)
        amplitudes = fit_cycles(family, angles, exposure.clip(0), observed, logits, noise)
        logits = logits + (np.exp(1j * angles) @ amplitudes).real
    expected[:] = exposure * family.mean(logits)

    levels = list(_climb(ranks_of(events, old.starts), lengths, tally, fitted=True))[::-1]
    learned = in_threads(partial(_learn, coupling, finest), levels, steps.size)
    multipliers, scales, clear = np.ones(steps.shape[::-1]), [], bool(amplitudes.any())
    for level, (stands_out, scale, difference) in zip(levels, learned, strict=True):
        _split(multipliers, level.first, level.second, level.share.T, difference.T)
        clear |= stands_out
        if scale:
            scales.append((level.width, scale.loadings, scale.own))
    if not clear:
        return None

    offsets = logits - family.link(rate) + family.offsets(multipliers.T, rate)
    deviation = np.sqrt((lengths / lengths.sum() @ offsets**2).max())
    step = np.clip(deviation / LEVELS_A_DEVIATION, 0.02, 0.125)
    widths, loadings, own = (
        map(np.array, zip(*scales, strict=True))
        if scales
        else (old.widths[:0], old.loadings[:0], old.own[:0])
    )
    rounded = (offsets / step).round().clip(-127, 127).astype(np.int8, order="C")
    return replace(
        old,
        levels=rounded,
        step=np.array(step),
        widths=widths,
        loadings=loadings,
        own=own,
        amplitudes=amplitudes,
    )


def _learn(
    coupling: np.ndarray, finest: int, level: Level
) -> tuple[bool, Scale | None, np.ndarray]:
    """Whether the level stands out, how its rates move, and the estimate of each contrast."""
    stands_out, scale = False, None
    if 1 << level.rank >= finest:
        contrasts = Contrasts(level.scores, level.information, coupling)
        stands_out, scale = contrasts.stand_out(_slack(coupling)), contrasts.learn()
    if scale is None:
        return stands_out, None, np.zeros_like(level.share)
    return stands_out, scale, np.asfortranarray(scale.shrink(level.scores, level.information))


@compiled
def _split(
    multipliers: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    shares: np.ndarray,
    differences: np.ndarray,
) -> None:
    """Hand each block's multiplier on to its halves. Arrays have a row for each node."""
    for m in range(len(multipliers)):
        for n in range(len(first)):
            whole, share, room = multipliers[m, first[n]], shares[m, n], 1 - LEAST_SHARE
            low, high = -room / max(1 - share, 0.1), room / max(share, 0.1)
            difference = max(min(differences[m, n], high), low)
            multipliers[m, first[n]] = whole * (1 + difference * (1 - share))
            multipliers[m, second[n]] = whole * (1 - difference * share)
