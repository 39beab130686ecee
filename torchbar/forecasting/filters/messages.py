"""What one step's nodes hear from their parents, and what they tell them in return.

Beliefs in a node's event are odds here, and each short loop does either arithmetic or look-ups:
one that did both would not use vector instructions.
"""

import math
from typing import NamedTuple

import numpy as np

from ...support.arithmetic import complement, exp_within
from ...support.compiled import compiled

LARGEST_LOGIT = 100.0
LARGEST_ODDS = math.exp(LARGEST_LOGIT)
PROBIT_VARIANCE = math.pi / 8
GAUSSIAN_UP_TO = 2.0  # a larger weight on a rare parent is a jump, which no Gaussian resembles


class Edges(NamedTuple):
    """The weights that are not zero. The first `lone` of them are their target's only one.

    Attributes:
        sources: Where the parent lies among the last L steps, flattened with the oldest first.
        lifts: `exp(weights)`.
    """

    targets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    lifts: np.ndarray
    lone: int


def list_edges(A: np.ndarray) -> Edges:
    M = len(A)
    targets, inputs = A.nonzero()
    degrees = np.bincount(targets, minlength=M)[targets]
    # Targets take turns, so that no addition to a target's sum waits for the one before.
    turns = np.arange(len(targets)) - np.searchsorted(targets, targets)
    order = np.lexsort((turns, degrees > 1))
    targets, inputs = targets[order], inputs[order]
    sources, weights = A.shape[1] - (inputs // M + 1) * M + inputs % M, A[targets, inputs]
    lifts = np.exp(weights.clip(-LARGEST_LOGIT, LARGEST_LOGIT))
    # Unsigned indices spare each look-up the test for a negative one.
    targets, sources = targets.astype(np.uint32), sources.astype(np.uint32)
    return Edges(targets, sources, weights, lifts, int((degrees == 1).sum()))


class Workspace(NamedTuple):
    """The numbers of one step, kept so that no step allocates.

    Attributes:
        odds: Those of each node's event.
        parents: Each edge's belief in its parent.
        on, off: The odds of its target's event with the parent on and off, and after `answer`,
            the chances of the target's evidence.
        mixed: Those odds with the parent summed out.
    """

    odds: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    inverse: np.ndarray
    parents: np.ndarray
    on: np.ndarray
    off: np.ndarray
    mixed: np.ndarray
    heard: np.ndarray


@compiled
def workspace(nodes: int, edges: int) -> Workspace:
    odds, mean, spread, inverse = np.empty(nodes), np.empty(nodes), np.empty(nodes), np.empty(nodes)
    parents, on, off = np.empty(edges), np.empty(edges), np.empty(edges)
    mixed, heard = np.empty(edges), np.empty(edges)
    return Workspace(odds, mean, spread, inverse, parents, on, off, mixed, heard)


@compiled
def evidence(recorded: bool, p: float) -> float:
    """The chance of an event given only its cell's record, from even odds."""
    return 1.0 if recorded else (1 - p) / (2 - p)


@compiled
def chance_of(evidence: float, odds: float) -> float:
    return (odds * evidence + complement(evidence)) / (1 + odds)


@compiled
def predict(edges: Edges, base: np.ndarray, work: Workspace) -> None:
    """From `work.parents`, find `work.odds`.

    A node's drive is taken as Gaussian, and each edge then corrects that for being a coin. For an
    only parent that is exact, and the Gaussian is skipped.
    """
    targets, _, weights, lifts, lone = edges
    odds, mean, spread, inverse = work.odds, work.mean, work.spread, work.inverse
    parents, on, off, mixed = work.parents, work.on, work.off, work.mixed
    first, last = np.uint32(lone), np.uint32(len(targets))

    for i in range(len(odds)):
        mean[i], spread[i] = base[i], 1.0
    for e in range(first, last):
        square = min(weights[e] ** 2, GAUSSIAN_UP_TO**2) * PROBIT_VARIANCE
        off[e], on[e] = weights[e] * parents[e], square * parents[e] * (1 - parents[e])
    for e in range(first, last):
        mean[targets[e]] += off[e]
        spread[targets[e]] += on[e]
    for i in range(len(odds)):
        odds[i] = exp_within(mean[i] / math.sqrt(spread[i]), LARGEST_LOGIT)
        inverse[i] = 1 / odds[i]

    for e in range(first):
        off[e] = odds[targets[e]]
        on[e] = off[e] * lifts[e]
    for e in range(first, last):  # the mean and spread that the other parents make
        off[e], on[e] = mean[targets[e]] - off[e], spread[targets[e]] - on[e]
    for e in range(first, last):
        others, scale = off[e], 1 / math.sqrt(on[e])
        off[e] = exp_within(others * scale, LARGEST_LOGIT)
        on[e] = exp_within((others + weights[e]) * scale, LARGEST_LOGIT)
    for e in range(last):
        if_on, if_off = parents[e] * (1 + off[e]), complement(parents[e]) * (1 + on[e])
        mixed[e] = (if_on * on[e] + if_off * off[e]) / (if_on + if_off)

    for e in range(first):
        odds[targets[e]] = mixed[e]
    for e in range(first, last):
        odds[targets[e]] *= mixed[e] * inverse[targets[e]]
    for i in range(len(odds)):
        odds[i] = min(max(odds[i], 1 / LARGEST_ODDS), LARGEST_ODDS)


@compiled
def answer(edges: Edges, evidence: np.ndarray, work: Workspace) -> None:
    """After `predict`, find the chance of each target's `evidence` with the parent on and off."""
    targets, odds = edges.targets, work.odds
    on, off, mixed, heard = work.on, work.off, work.mixed, work.heard
    for e in range(len(targets)):
        on[e] *= odds[targets[e]]
        off[e] *= odds[targets[e]]
        heard[e] = evidence[targets[e]]
    for e in range(len(targets)):
        on[e] = chance_of(heard[e], on[e] / mixed[e])
        off[e] = chance_of(heard[e], off[e] / mixed[e])
