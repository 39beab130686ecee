"""A step for the delays, which all pairs share."""

from dataclasses import dataclass

import numpy as np

from .equations import scatter
from .sums import Sums

SHARE_SD = 0.3  # how far one step may be expected to move a share
SURE = 2.0  # standard errors, for the last span that has a share
PIVOTS = 3
TAIL = 2  # times the longest delay that was kept


@dataclass(frozen=True)
class DelayStep:
    """The new shares, and what they mean for the weights.

    Attributes:
        growth: What the change of shape multiplies the weights by.
        residual: The largest change of a share, in standard errors.
    """

    shares: np.ndarray
    growth: float = 1.0
    residual: float = 0.0


def step_delays(sums: Sums, choose: bool) -> DelayStep:
    """The shares are solved for with a free total, which is the weights' common factor.

    Unless it may `choose`, a span with no share gets none.
    """
    start, model = sums.shares, sums.model
    if not sums.edges.weights.any():
        return DelayStep(model.shares)
    slopes, by_block = _pooled(sums)
    allowed = sums.problem.spans.edges[: len(start)] <= model.reach if choose else start > 0
    while True:
        values, influence = _solve(slopes, by_block, start, allowed)
        errors, later = scatter(influence), np.arange(len(start)) > values.argmax()
        # Noise in a tail adds to every weight, since no share is negative.
        bars = np.zeros(len(start))
        bars[np.flatnonzero(later & (values > 0))[-1:]] = SURE
        bars[1:][np.cumsum(later & (values <= errors))[:-1] > 0] = 2 * SURE
        bars = np.where(start > 0, bars.clip(max=SURE / 2), bars)
        if not (choose and (unsure := (values > 0) & (values < bars * errors)).any()):
            break
        allowed &= ~unsure

    if (information := start @ slopes @ start) <= 0:
        return DelayStep(model.shares)
    if min(total := values.sum(), scale := 1 + (start @ by_block).sum() / information) <= 0:
        return DelayStep(model.shares)
    moved = abs(values - start * total) / np.where(errors > 0, errors, np.inf)
    shares = np.pad(values / total, (0, len(model.shares) - len(start)))
    return DelayStep(shares, float(np.clip(total / scale, 0.5, 2)), moved.max())


def total_error(sums: Sums) -> float:
    """How far the delays' errors move all weights, as a share. The tail that was cut counts too."""
    start, edges = sums.shares, sums.problem.spans.edges
    slopes, by_block = _pooled(sums)
    if not sums.edges.weights.any() or (information := start @ slopes @ start) <= 0:
        return 0.0
    end = edges[np.flatnonzero(start)[-1] + 1]
    free = (start > 0) | ((edges[:-1] >= end) & (edges[1:] <= max(TAIL * end, end + 1)))[
        : len(start)
    ]
    free &= sums.placebo == 0
    slopes = _with_prior(slopes)[np.ix_(free, free)]
    changes = np.linalg.solve(slopes, by_block[free]).sum(0) - start @ by_block / information
    return float(np.hypot(scatter(changes), changes.sum()))


def _with_prior(slopes: np.ndarray) -> np.ndarray:
    return slopes + np.diag(SHARE_SD**-2 - 2 * slopes.diagonal().clip(max=0))


def _pooled(sums: Sums) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and each block's scores, over all rows, whose baselines are solved out."""
    count, counted = len(sums.shares), sums.span_scores.any((1, 2))
    slopes = sums.span_slopes - sums.span_noise[..., None] * np.eye(count + 1)
    missed = np.r_[0, sums.shares] * sums.span_noise
    scores = sums.span_scores[counted] + missed / max(counted.sum(), 1)
    contrast = np.tile(np.eye(count + 1)[1:], (sums.size, 1, 1))
    if sums.placebo.any():
        real, placebo = np.vecdot(sums.masses.reshape(sums.size, 2, -1), sums.A[:, None]).T
        contrast[..., 1:] -= (real / placebo.clip(1e-100)).clip(max=1)[:, None, None] * sums.placebo
    contrast[..., 0] = -np.matvec(contrast, slopes[..., 0]) / slopes[:, 0, :1].clip(1e-100)
    return (contrast @ slopes[..., 1:]).sum(0), np.einsum("mik,bmk->ib", contrast, scores)


def _solve(
    slopes: np.ndarray, by_block: np.ndarray, start: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With no share below 0, by block pivoting (Judice and Pires 1994), and the blocks' parts."""
    slopes = _with_prior(slopes)
    given, free, turn = np.c_[by_block.sum(1) + slopes @ start, by_block], allowed.copy(), 0
    while True:
        solved = np.zeros(given.shape)
        solved[free] = np.linalg.solve(slopes[np.ix_(free, free)], given[free])
        gains = allowed & ~free & (given[:, 0] > slopes @ solved[:, 0]) & (turn < PIVOTS)
        if not (wrong := gains | (solved[:, 0] < 0)).any():
            return solved[:, 0], solved[:, 1:]
        free, turn = free ^ wrong, turn + 1
