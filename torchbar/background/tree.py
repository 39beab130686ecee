"""Estimates how rates move, from how each block of time shares its events between its halves.

This is the multiscale multiplicative model of Timmermann and Nowak (1999). One tree of halves
leaves steps where its blocks end, so the estimate is the mean over several shifted trees: the cycle
spinning of Coifman and Donoho (1995). "The background" in docs/method.md has the steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..support.compiled import compiled
from .cells import ROOT_RANK, Cells

LEAST_SHARE = 0.05  # that a half keeps of its expected events
LEAST_NOISE = 0.05  # a block's variance over its mean, which is 0 if every step has an event


@dataclass
class Level:
    """The blocks whose halves are joined at one rank. Arrays are `(blocks, M)`."""

    first: np.ndarray  # the leaf that each first half starts with
    second: np.ndarray
    width: float
    share: np.ndarray  # of the expected events that falls to the first half
    scores: np.ndarray
    information: np.ndarray


class Forest:
    """Trees over the same cells, side by side, whose leaves are about `finest` steps wide."""

    def __init__(self, cells: Cells, finest: int, trees: int = 1, poisson: bool = False) -> None:
        """The number of trees is a power of 2. Unless it is `poisson`, the noise is measured."""
        self.poisson = poisson
        # Each shift repeats the bits of its number, so the shifts are evenly spread at every scale.
        unit = sum(1 << bit for bit in range(0, 56, max(trees.bit_length() - 1, 1)))
        ranks = np.array([cells.ranks(shift=tree * unit) for tree in range(trees)])
        opens = ranks >= finest.bit_length() - 1
        leaves = (opens.cumsum() - 1).reshape(opens.shape).T.ravel()
        parts = np.ones(len(leaves)), leaves, np.arange(0, len(leaves) + 1, trees)
        self.members, self.ranks, self.trees = sparse.csr_array(parts), ranks[opens], trees
        self.lengths = cells.lengths @ self.members

    def levels(self, tally: np.ndarray, about_expected: bool = False) -> Iterator[Level]:
        """From the finest up. Noise is measured about a block's mean, or about what is expected."""
        sums, gather = np.empty((len(tally), len(self.ranks), 5)), self.members.T.tocsr()
        for node, terms in enumerate(tally):
            sums[node] = gather @ terms
        blocks, lengths = np.arange(len(self.ranks)), self.lengths.copy()
        for rank in np.unique(self.ranks[self.ranks < ROOT_RANK]).tolist():
            joined = self.ranks[blocks] == rank
            first, second = blocks[np.flatnonzero(joined) - 1], blocks[joined]
            splits = (each.T for each in _join(sums, first, second, about_expected, self.poisson))
            yield Level(first, second, float(np.median(lengths[first])), *splits)
            blocks = blocks[~joined]
            lengths[first] += lengths[second]

    def multipliers(
        self, levels: list[Level], contrasts: list[np.ndarray], size: int
    ) -> np.ndarray:
        """Of each cell's expected events, `(cells, M)`, from the contrasts at every level."""
        by_leaf = np.ones((size, len(self.ranks)))
        for level, contrast in zip(levels[::-1], contrasts[::-1], strict=True):
            _split(by_leaf, level.first, level.second, level.share.T, np.asfortranarray(contrast).T)
        return self.members @ by_leaf.T / self.trees


@compiled
def _join(
    tally: np.ndarray, first: np.ndarray, second: np.ndarray, about_expected: bool, poisson: bool
) -> tuple:
    """Given a block's total, its split is binomial, with the noise of thinning.

    A block's sums are kept in its first leaf. Its contrast d makes the mean of the first half's
    events `observed * share * (1 + d * (1 - share))`, which gives the score and the information.
    """
    shape = len(tally), len(first)
    shares, scores, information = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    for m, cells in enumerate(tally):
        for n, cell in enumerate(first):
            early, due = cells[cell, 1], cells[cell, 2]
            for k in range(5):
                cells[cell, k] += cells[second[n], k]
            steps, observed, expected = cells[cell, 0], cells[cell, 1], cells[cell, 2]
            errors = observed - expected * about_expected
            squares = cells[cell, 3 if about_expected else 4]
            share = shares[m, n] = min(max(due / max(expected, 1e-300), 0.0), 1.0)
            if observed > 1e-6 and 0 < share < 1:
                noise = (steps * squares - errors * errors) / max(steps - 1, 1.0)
                weight = 1.0 if poisson else observed / max(noise, observed * LEAST_NOISE)
                scores[m, n] = weight * (early - share * observed)
                information[m, n] = weight * observed * share * (1 - share)
    return shares, scores, information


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
            low, high = -room / max(1 - share, 2 * LEAST_SHARE), room / max(share, 2 * LEAST_SHARE)
            difference = max(min(differences[m, n], high), low)
            multipliers[m, first[n]] = whole * (1 + difference * (1 - share))
            multipliers[m, second[n]] = whole * (1 - difference * share)
