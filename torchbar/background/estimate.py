"""Estimates a background from the residuals of a network.

Its three terms add on the scale of the link: cycles, the response to the start of a trial, and the
remaining drift. They are fitted by backfitting: each given the latest estimates of the others.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from ..events import Events
from ..families.base import Family
from ..support.threads import in_threads
from .cells import Cells, common_start, times_in_trial
from .cycles import fit_cycles, times_at
from .model import Background
from .response import trial_bins
from .scales import Contrasts, Scale, calibrate
from .tree import Forest, Level

MAX_TREES = 16  # with 8, dropping a few steps still moves the weights by several percent
MAX_LEAVES = 2**21  # leaves times nodes, over all trees; bounds time and memory


class Residuals(Protocol):
    """A network's observed and expected events, summed within time cells."""

    family: Family
    starts: np.ndarray
    tally: np.ndarray  # (M, cells, 5): steps, events, expected ones, squared errors, squared events
    own_from: float  # steps: the shortest time scale at which drift may be specific to a node

    def coupling(self, width: float) -> np.ndarray:
        """The residual correlations in blocks of this width that the network itself implies."""


def estimate_background(
    events: Events, old: Background, residuals: Residuals, finest: int, averaged: bool = True
) -> Background | None:
    """A new estimate, from the residuals under `old` and on its time cells. None if constant.

    Unless it is `averaged`, the drift comes from one tree and is not calibrated.
    """
    family, tally, cells = residuals.family, residuals.tally, Cells.of(events, old.starts)
    steps, observed, expected, errors, _ = tally.T
    rate = (observed.sum(0) / np.maximum(steps.sum(0), 1)).clip(1e-12, family.largest_mean - 0.01)
    intercept, new = family.link(rate), old

    def mean(offsets: np.ndarray | float) -> np.ndarray:
        return family.mean(intercept + offsets)

    # The events expected with no background, in units of steps at the average rate.
    offsets = np.asfortranarray(old.levels) * old.step
    exposure = expected / mean(offsets)
    angles = np.outer(times_at(events, old.starts) + (cells.lengths - 1) / 2, old.frequencies)
    cycles = (np.exp(1j * angles) @ old.amplitudes).real if len(old.frequencies) else 0.0
    times = times_in_trial(events, old.starts, common_start(events))
    response = old.response_at(times) if old.grain else 0.0
    drift = offsets - cycles - response

    if len(old.frequencies):
        given = exposure.clip(0), observed, intercept + drift + response, errors, old.amplitudes
        new = replace(new, amplitudes=fit_cycles(family, angles, *given))
        cycles = (np.exp(1j * angles) @ new.amplitudes).real
    if old.grain:
        expected[:] = exposure * rate * mean(drift + cycles + response) / mean(response)
        bins = times // old.grain
        pooled = np.array([[np.bincount(bins, terms) for terms in node.T] for node in tally]).mT
        one_trial = trial_bins(old.grain, pooled.shape[1])
        forest = Forest(one_trial, 1, MAX_TREES, family.poisson_residuals)
        multipliers, _, _ = _fit_multipliers(forest, pooled, residuals, is_response=True)
        new = replace(new, response=family.offsets(multipliers, rate))
        response = new.response_at(times)
    expected[:] = exposure * rate
    if len(old.frequencies) or old.grain:
        expected *= mean(drift + cycles + response) / mean(drift)

    leaves = min(len(old.starts), len(events) / finest) * len(rate)
    effort = family.background_effort(len(rate))
    trees = int(np.clip(MAX_LEAVES * effort / leaves, 1, MAX_TREES if averaged else 1))
    forest = Forest(cells, finest, 1 << trees.bit_length() - 1, family.poisson_residuals)
    multipliers, scales, significant = _fit_multipliers(forest, tally, residuals, averaged)
    if not (significant or new.amplitudes.any() or old.grain):
        return None
    offsets = cycles + response + family.offsets(multipliers, rate)
    rounded, step = family.stored_offsets(offsets, cells.lengths / len(events))
    parts = zip(*scales[::-1], strict=True) if scales else (old.widths, old.loadings, old.own)
    widths, loadings, own = (np.array(part)[: len(scales)] for part in parts)
    spacing = np.array(step)
    return replace(new, levels=rounded, step=spacing, widths=widths, loadings=loadings, own=own)


def _fit_multipliers(
    forest: Forest,
    tally: np.ndarray,
    residuals: Residuals,
    calibrated: bool = True,
    is_response: bool = False,
) -> tuple[np.ndarray, list[tuple], bool]:
    """Each time cell's rate multipliers, each scale's prior, and whether any is significant."""

    def fit_level(level: Level) -> tuple[bool, Scale | None, np.ndarray]:
        scores, information = level.scores, level.information
        coupling = residuals.coupling(level.width)
        contrasts = Contrasts(scores, information, coupling, forest.trees)
        if not (specific := is_response or level.width >= residuals.own_from):
            noise = contrasts.conditional_variances()
            scores, information = scores / noise, information / noise
            contrasts = Contrasts(scores, information, coupling, forest.trees)
        scale = contrasts.fit_prior() if specific else contrasts.fit_shared_prior()
        estimates = scale.shrink(scores, information) if scale else np.zeros_like(scores)
        if scale and calibrated:
            estimates = calibrate(scale, estimates, scores, information, forest.trees)
        return contrasts.significant(specific), scale, estimates

    levels = list(forest.levels(tally))
    learned = in_threads(fit_level, levels, len(tally) * len(forest.ranks) / len(levels or [0]))
    scales = [
        (level.width, scale.loadings, scale.own)
        for level, (_, scale, _) in zip(levels, learned, strict=True)
        if scale
    ]
    multipliers = forest.multipliers(levels, [estimates for *_, estimates in learned], len(tally))
    return multipliers, scales, any(significant for significant, *_ in learned)
