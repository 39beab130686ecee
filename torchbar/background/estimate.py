"""Estimates a background from the events that a network leaves unexplained.

Its three terms add on the scale of the link: cycles, the response to the start of a trial, and the
drift that is left. Each is fitted given the latest of the others, which is backfitting.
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
from .response import places_of
from .scales import Contrasts, Scale, calibrate
from .tree import Forest, Level

MOST_TREES = 16  # with 8, dropping a few steps still moves the weights by several percent
LEAVES_AT_ONCE = 2**21  # times the nodes, over all trees


class Residuals(Protocol):
    """What a network leaves in cells of time."""

    family: Family
    starts: np.ndarray
    tally: np.ndarray  # (M, cells, 5): steps, events, expected ones, squared errors, squared events
    own_from: float  # the least width at which a node may drift alone

    def coupling(self, width: float) -> np.ndarray:
        """The correlations of the errors in blocks of this width, when the network is right."""


def estimate_background(
    events: Events, old: Background, left: Residuals, finest: int, averaged: bool = True
) -> Background | None:
    """A fresh estimate on the cells of `old`, under which `left` was tallied. None if flat.

    Unless it is `averaged`, the drift comes from one tree and is not calibrated.
    """
    family, tally, cells = left.family, left.tally, Cells.of(events, old.starts)
    steps, observed, expected, errors, _ = tally.T
    rate = (observed.sum(0) / np.maximum(steps.sum(0), 1)).clip(1e-12, family.largest_mean - 0.01)
    usual, new = family.link(rate), old

    def mean(offsets: np.ndarray | float) -> np.ndarray:
        return family.mean(usual + offsets)

    # What the network would expect with no background, as steps at the average rate.
    offsets = np.asfortranarray(old.levels) * old.step
    exposure = expected / mean(offsets)
    angles = np.outer(times_at(events, old.starts) + (cells.lengths - 1) / 2, old.frequencies)
    cycles = (np.exp(1j * angles) @ old.amplitudes).real if len(old.frequencies) else 0.0
    times = times_in_trial(events, old.starts, common_start(events))
    response = old.response_at(times) if old.grain else 0.0
    drift = offsets - cycles - response

    if len(old.frequencies):
        given = exposure.clip(0), observed, usual + drift + response, errors, old.amplitudes
        new = replace(new, amplitudes=fit_cycles(family, angles, *given))
        cycles = (np.exp(1j * angles) @ new.amplitudes).real
    if old.grain:
        expected[:] = exposure * rate * mean(drift + cycles + response) / mean(response)
        place = times // old.grain
        folded = np.array([[np.bincount(place, terms) for terms in node.T] for node in tally]).mT
        forest = Forest(
            places_of(old.grain, folded.shape[1]), 1, MOST_TREES, family.poisson_residuals
        )
        multipliers, _, _ = _explain(forest, folded, left, folded=True)
        new = replace(new, response=family.offsets(multipliers, rate))
        response = new.response_at(times)
    expected[:] = exposure * rate
    if len(old.frequencies) or old.grain:
        expected *= mean(drift + cycles + response) / mean(drift)

    leaves = min(len(old.starts), len(events) / finest) * len(rate)
    effort = family.background_effort(len(rate))
    trees = int(np.clip(LEAVES_AT_ONCE * effort / leaves, 1, MOST_TREES if averaged else 1))
    forest = Forest(cells, finest, 1 << trees.bit_length() - 1, family.poisson_residuals)
    multipliers, scales, clear = _explain(forest, tally, left, averaged)
    if not (clear or new.amplitudes.any() or old.grain):
        return None
    offsets = cycles + response + family.offsets(multipliers, rate)
    rounded, step = family.stored_offsets(offsets, cells.lengths / len(events))
    parts = zip(*scales[::-1], strict=True) if scales else (old.widths, old.loadings, old.own)
    widths, loadings, own = (np.array(part)[: len(scales)] for part in parts)
    return replace(
        new, levels=rounded, step=np.array(step), widths=widths, loadings=loadings, own=own
    )


def _explain(
    forest: Forest,
    tally: np.ndarray,
    left: Residuals,
    calibrated: bool = True,
    folded: bool = False,
) -> tuple[np.ndarray, list[tuple], bool]:
    """Each cell's multipliers, the scales at which rates move, and whether any stands out."""

    def learn(level: Level) -> tuple[bool, Scale | None, np.ndarray]:
        scores, information, coupling = level.scores, level.information, left.coupling(level.width)
        contrasts = Contrasts(scores, information, coupling, forest.trees)
        if not (alone := folded or level.width >= left.own_from):
            noise = contrasts.unshared()
            scores, information = scores / noise, information / noise
            contrasts = Contrasts(scores, information, coupling, forest.trees)
        scale = contrasts.learn() if alone else contrasts.learn_shared()
        estimates = scale.shrink(scores, information) if scale else np.zeros_like(scores)
        if scale and calibrated:
            estimates = calibrate(scale, estimates, scores, information, forest.trees)
        return contrasts.stand_out(alone), scale, estimates

    levels = list(forest.levels(tally))
    learned = in_threads(learn, levels, len(tally) * len(forest.ranks) / len(levels or [0]))
    scales = [
        (level.width, scale.loadings, scale.own)
        for level, (_, scale, _) in zip(levels, learned, strict=True)
        if scale
    ]
    multipliers = forest.multipliers(levels, [estimates for *_, estimates in learned], len(tally))
    return multipliers, scales, any(clear for clear, *_ in learned)
