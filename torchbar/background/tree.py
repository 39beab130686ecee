"""Estimates drift from how the events in each block of time split between its halves.

This is the multiscale multiplicative model of Timmermann and Nowak (1999). One dyadic tree
gives jumps where its blocks end, so the estimate is the mean over several shifted trees: the cycle
spinning of Coifman and Donoho (1995). "The background" in docs/method.md has the steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..support.compiled import compiled
from .cells import ROOT_RANK, Cells

MIN_RATIO = 0.05  # a floor on a half's multiplier, relative to its block's
MIN_DISPERSION = 0.05  # a floor on variance over mean, which is 0 if every step has an event


@dataclass
class Level:
    """The blocks at one level of the trees. Arrays are `(blocks, M)`."""

    first: np.ndarray  # the leaf that each first half starts with
    second: np.ndarray
    width: float
    share: np.ndarray  # the first half's fraction of the expected events
    scores: np.ndarray
    information: np.ndarray


class Forest:
    """Shifted dyadic trees over the same time cells, whose leaves are about `finest` steps wide."""

    def __init__(self, cells: Cells, finest: int, trees: int = 1, poisson: bool = False) -> None:
        """`trees` is a power of 2. The dispersion is 1 if `poisson`, and else is estimated."""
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
        """From the finest up. Variances are about each block's mean, or else `about_expected`."""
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
        """Factors on each time cell's expected events, `(cells, M)`, from all levels' contrasts."""
        by_leaf = np.ones((size, len(self.ranks)))
        for level, contrast in zip(levels[::-1], contrasts[::-1], strict=True):
            _split(by_leaf, level.first, level.second, level.share.T, np.asfortranarray(contrast).T)
        return self.members @ by_leaf.T / self.trees


@compiled
def _join(
    tally: np.ndarray, first: np.ndarray, second: np.ndarray, about_expected: bool, poisson: bool
) -> tuple:
    """Merge halves into blocks. Given a block's total, its split is quasi-binomial.

    A block's sums are kept in its first leaf. Its contrast d makes the mean of the first half's
    events `observed * share * (1 + d * (1 - share))`, which gives the score and the information.
    """
    shape = len(tally), len(first)
    shares, scores, information = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    for m, cells in enumerate(tally):
        for n, cell in enumerate(first):
            first_observed, first_expected = cells[cell, 1], cells[cell, 2]
            for k in range(5):
                cells[cell, k] += cells[second[n], k]
            steps, observed, expected = cells[cell, 0], cells[cell, 1], cells[cell, 2]
            errors = observed - expected * about_expected
            squares = cells[cell, 3 if about_expected else 4]
            share = shares[m, n] = min(max(first_expected / max(expected, 1e-100), 0.0), 1.0)
            if observed > 1e-6 and 0 < share < 1:
                noise = (steps * squares - errors * errors) / max(steps - 1, 1.0)
                weight = 1.0 if poisson else observed / max(noise, observed * MIN_DISPERSION)
                scores[m, n] = weight * (first_observed - share * observed)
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
    """Derive the halves' multipliers from their block's. Arrays have a row for each node."""
    for m in range(len(multipliers)):
        for n in range(len(first)):
            whole, share, limit = multipliers[m, first[n]], shares[m, n], 1 - MIN_RATIO
            low, high = -limit / max(1 - share, 2 * MIN_RATIO), limit / max(share, 2 * MIN_RATIO)
            difference = max(min(differences[m, n], high), low)
            multipliers[m, first[n]] = whole * (1 + difference * (1 - share))
            multipliers[m, second[n]] = whole * (1 - difference * share)
