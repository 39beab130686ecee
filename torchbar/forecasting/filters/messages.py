"""Belief propagation within one step: the messages from parents to their targets, and back.

Beliefs are held as odds. Each short loop does either arithmetic or look-ups, since one that did
both would not use vector instructions.
"""

import math
from typing import NamedTuple

import numpy as np

from ...support.arithmetic import complement, exp_within
from ...support.compiled import subroutine

LARGEST_LOGIT = 100.0
LARGEST_ODDS = math.exp(LARGEST_LOGIT)
PROBIT_VARIANCE = math.pi / 8  # E expit(x) is about expit(mean / sqrt(1 + variance * pi / 8))
MAX_GAUSSIAN_WEIGHT = 2.0  # in logits; a larger weight on a rare parent is far from Gaussian


class Edges(NamedTuple):
    """The weights that are not zero. The first `num_sole` of them are their target's only one.

    Attributes:
        sources: Where the parent lies among the last L steps, flattened with the oldest first.
        odds_ratios: `exp(weights)`.
    """

    targets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    odds_ratios: np.ndarray
    num_sole: int


def list_edges(A: np.ndarray) -> Edges:
    M = len(A)
    targets, inputs = A.nonzero()
    degrees = np.bincount(targets, minlength=M)[targets]
    # Targets are interleaved, so that no addition to a target's sum waits for the one before.
    ranks = np.arange(len(targets)) - np.searchsorted(targets, targets)
    order = np.lexsort((ranks, degrees > 1))
    targets, inputs = targets[order], inputs[order]
    sources, weights = A.shape[1] - (inputs // M + 1) * M + inputs % M, A[targets, inputs]
    odds_ratios = np.exp(weights.clip(-LARGEST_LOGIT, LARGEST_LOGIT))
    # Unsigned indices spare each look-up the test for a negative one.
    targets, sources = targets.astype(np.uint32), sources.astype(np.uint32)
    return Edges(targets, sources, weights, odds_ratios, int((degrees == 1).sum()))


class Workspace(NamedTuple):
    """Buffers for one step, reused so that no step allocates.

    Attributes:
        odds: Those of each node's event.
        parents: Each edge's belief in its parent.
        on, off: The odds of its target's event with the parent on and off, and after
            `parent_likelihoods`, the likelihoods of the target's evidence.
        mixed: Those odds with the parent summed out.
    """

    odds: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    inverse: np.ndarray
    parents: np.ndarray
    on: np.ndarray
    off: np.ndarray
    mixed: np.ndarray
    target_evidence: np.ndarray


@subroutine
def workspace(nodes: int, edges: int) -> Workspace:
    odds, inverse = np.empty(nodes), np.empty(nodes)
    mean, variance = np.empty(nodes), np.empty(nodes)
    parents, on, off = np.empty(edges), np.empty(edges), np.empty(edges)
    mixed, target_evidence = np.empty(edges), np.empty(edges)
    return Workspace(odds, mean, variance, inverse, parents, on, off, mixed, target_evidence)


@subroutine
def evidence(recorded: bool, p: float) -> float:
    """The posterior chance of an event given only its cell's record, from a prior of 1/2."""
    return 1.0 if recorded else (1 - p) / (2 - p)


@subroutine
def marginal_likelihood(evidence: float, odds: float) -> float:
    return (odds * evidence + complement(evidence)) / (1 + odds)


@subroutine
def predict(edges: Edges, base: np.ndarray, work: Workspace) -> None:
    """From `work.parents`, find `work.odds`.

    A node's summed input is approximated as Gaussian. Each edge then corrects for its own parent
    being Bernoulli. For a sole parent that is exact, and the Gaussian is skipped.
    """
    targets, _, weights, odds_ratios, num_sole = edges
    odds, mean, variance, inverse = work.odds, work.mean, work.variance, work.inverse
    parents, on, off, mixed = work.parents, work.on, work.off, work.mixed
    first, last = np.uint32(num_sole), np.uint32(len(targets))

    for i in range(len(odds)):
        mean[i], variance[i] = base[i], 1.0
    for e in range(first, last):
        square = min(weights[e] ** 2, MAX_GAUSSIAN_WEIGHT**2) * PROBIT_VARIANCE
        off[e], on[e] = weights[e] * parents[e], square * parents[e] * (1 - parents[e])
    for e in range(first, last):
        mean[targets[e]] += off[e]
        variance[targets[e]] += on[e]
    for i in range(len(odds)):
        odds[i] = exp_within(mean[i] / math.sqrt(variance[i]), LARGEST_LOGIT)
        inverse[i] = 1 / odds[i]

    for e in range(first):
        off[e] = odds[targets[e]]
        on[e] = off[e] * odds_ratios[e]
    for e in range(first, last):  # the mean and variance without this edge's parent
        off[e], on[e] = mean[targets[e]] - off[e], variance[targets[e]] - on[e]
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


@subroutine
def parent_likelihoods(edges: Edges, evidence: np.ndarray, work: Workspace) -> None:
    """After `predict`, the likelihood of each target's `evidence` with the parent on and off."""
    targets, odds = edges.targets, work.odds
    on, off, mixed, target_evidence = work.on, work.off, work.mixed, work.target_evidence
    for e in range(len(targets)):
        on[e] *= odds[targets[e]]
        off[e] *= odds[targets[e]]
        target_evidence[e] = evidence[targets[e]]
    for e in range(len(targets)):
        on[e] = marginal_likelihood(target_evidence[e], on[e] / mixed[e])
        off[e] = marginal_likelihood(target_evidence[e], off[e] / mixed[e])
