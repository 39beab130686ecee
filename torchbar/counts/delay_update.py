"""The Newton step for the distribution of the delays, which all pairs share."""

from dataclasses import dataclass

import numpy as np

from .equations import sandwich_error
from .sums import Sums

SHARE_STEP_SD = 0.3  # of the normal prior on the change of a share in one step
MIN_TAIL_Z = 2.0  # the z-score that the last span needs to get a share
MAX_PIVOTS = 3  # that may free a share; later ones only set shares to 0, so that pivoting ends
TAIL_FACTOR = 2  # the truncation error covers lags up to this multiple of the longest delay kept


@dataclass(frozen=True)
class DelayStep:
    shares: np.ndarray
    weight_factor: float = 1.0  # what the change of shape multiplies all weights by
    residual: float = 0.0  # the largest change of a share, in standard errors


def step_delays(sums: Sums, select: bool) -> DelayStep:
    """Solve for the shares with their total left free: it is a common factor on the weights.

    Only with `select` can a span with no share get one.
    """
    start, model = sums.shares, sums.model
    if not sums.edges.weights.any() or sums.problem.delays is not None:
        return DelayStep(model.shares)
    jacobian, by_block = _share_equations(sums)
    allowed = sums.problem.spans.edges[: len(start)] <= model.reach if select else start > 0
    while True:
        values, influence = _solve_nonnegative(jacobian, by_block, start, allowed)
        errors, later = sandwich_error(influence), np.arange(len(start)) > values.argmax()
        # No share is negative, so noise in the tail biases all weights up. The last span must be
        # significant, and any span beyond an insignificant one more so.
        min_z = np.zeros(len(start))
        min_z[np.flatnonzero(later & (values > 0))[-1:]] = MIN_TAIL_Z
        min_z[1:][np.cumsum(later & (values <= errors))[:-1] > 0] = 2 * MIN_TAIL_Z
        min_z = np.where(start > 0, min_z.clip(max=MIN_TAIL_Z / 2), min_z)
        if not (select and (weak := (values > 0) & (values < min_z * errors)).any()):
            break
        allowed &= ~weak

    if (information := start @ jacobian @ start) <= 0:
        return DelayStep(model.shares)
    if min(total := values.sum(), scale := 1 + (start @ by_block).sum() / information) <= 0:
        return DelayStep(model.shares)
    moved = abs(values - start * total) / np.where(errors > 0, errors, np.inf)
    shares = np.pad(values / total, (0, len(model.shares) - len(start)))
    return DelayStep(shares, float(np.clip(total / scale, 0.5, 2)), moved.max())


def delay_error(sums: Sums) -> float:
    """The relative error of all weights that comes from the delays and from their truncation."""
    start, edges = sums.shares, sums.problem.spans.edges
    if not sums.edges.weights.any() or sums.problem.delays is not None:
        return 0.0
    jacobian, by_block = _share_equations(sums)
    if (information := start @ jacobian @ start) <= 0:
        return 0.0
    end = edges[np.flatnonzero(start)[-1] + 1]
    tail = (edges[:-1] >= end) & (edges[1:] <= max(TAIL_FACTOR * end, end + 1))
    free = ((start > 0) | tail[: len(start)]) & (sums.placebo == 0)
    jacobian = _with_prior(jacobian)[np.ix_(free, free)]
    changes = np.linalg.solve(jacobian, by_block[free]).sum(0) - start @ by_block / information
    return float(np.hypot(sandwich_error(changes), changes.sum()))


def _with_prior(jacobian: np.ndarray) -> np.ndarray:
    return jacobian + np.diag(SHARE_STEP_SD**-2 - 2 * jacobian.diagonal().clip(max=0))


def _share_equations(sums: Sums) -> tuple[np.ndarray, np.ndarray]:
    """The shares' Jacobian and scores by block, summed over rows with each `nu` profiled out."""
    totals = sums.totals
    count, counted = len(sums.shares), totals.span_scores.any((1, 2))
    jacobian = totals.span_jacobian - totals.span_noise[..., None] * np.eye(count + 1)
    missed = np.r_[0, sums.shares] * totals.span_noise
    scores = totals.span_scores[counted] + missed / max(counted.sum(), 1)
    contrast = np.tile(np.eye(count + 1)[1:], (sums.size, 1, 1))
    if sums.placebo.any():
        by_kind = totals.instrument_sums.reshape(sums.size, 2, -1)
        real, placebo = np.vecdot(by_kind, sums.A[:, None]).T
        contrast[..., 1:] -= (real / placebo.clip(1e-100)).clip(max=1)[:, None, None] * sums.placebo
    contrast[..., 0] = -np.matvec(contrast, jacobian[..., 0]) / jacobian[:, 0, :1].clip(1e-100)
    return (contrast @ jacobian[..., 1:]).sum(0), np.einsum("mik,bmk->ib", contrast, scores)


def _solve_nonnegative(
    jacobian: np.ndarray, by_block: np.ndarray, start: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Non-negative shares by block pivoting (Judice and Pires 1994), and the blocks' influence."""
    jacobian = _with_prior(jacobian)
    given, free, pivot = np.c_[by_block.sum(1) + jacobian @ start, by_block], allowed.copy(), 0
    while True:
        solved = np.zeros(given.shape)
        solved[free] = np.linalg.solve(jacobian[np.ix_(free, free)], given[free])
        entering = allowed & ~free & (given[:, 0] > jacobian @ solved[:, 0]) & (pivot < MAX_PIVOTS)
        if not (infeasible := entering | (solved[:, 0] < 0)).any():
            return solved[:, 0], solved[:, 1:]
        free, pivot = free ^ infeasible, pivot + 1
