"""Multiple testing: one p-value for a pair from the tests of its many windows."""

import numpy as np
from scipy import special

EDGE_Z_SD, EDGE_ODDS = 4.0, 0.05  # priors: the SD of an edge's z-score, and the odds of an edge
PSEUDO_EDGES = 3.0  # a prior count, spread over all windows
EM_STEPS = 10


def empirical_null(z: np.ndarray) -> np.ndarray:
    """Each window's median over the pairs, and its spreads below and above, of at least 1.

    Most pairs have no edge, so these describe the null distribution of z (Efron, 2004).
    """
    low, centre, high = np.quantile(z, special.ndtr([-1, 0, 1]), axis=0)
    return np.array([centre, (centre - low).clip(1), (high - centre).clip(1)])


def window_weights(z: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """For each pair, the share of the other pairs' edges in each one-sided test, by EM.

    A pair is left out of its own weights, so that they can weight its tests without bias.
    """
    # The log Bayes factor of a variance of 1 + EDGE_Z_SD**2 for z, against a variance of 1.
    logs = (z.clip(0) ** 2 / (1 + EDGE_Z_SD**-2) - np.log1p(EDGE_Z_SD**2)) / 2
    top = logs.max(1, keepdims=True)
    factors, none, shares = np.exp(logs - top), np.exp(-top) / EDGE_ODDS, prior
    for _ in range(EM_STEPS):
        found = factors * shares
        found /= found.sum(1, keepdims=True) + none
        shares = (found.sum(0) - found).clip(0) + PSEUDO_EDGES * prior
        shares /= shares.sum(1, keepdims=True)
    return shares


def simes(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The combined log p-value of each pair's one-sided tests, whose weights sum to 1.

    It is the weighted form of Simes' test, by Benjamini and Hochberg (1997).
    """
    order = np.argsort(-z, axis=1)[:, : -(-z.shape[1] // 4)]  # the rest hardly ever decide it
    z, weights = (np.take_along_axis(each, order, 1) for each in (z, weights))
    return (special.log_ndtr(-z) - np.log(weights.cumsum(1))).min(1).clip(max=0)


def adjust_z(z: np.ndarray, log_factor: np.ndarray) -> np.ndarray:
    """The z-score whose p-value is `exp(log_factor)` times that of `z`."""
    tail = (special.log_ndtr(-abs(z)) + log_factor).clip(max=np.log(0.5))
    return np.sign(z) * -special.ndtri_exp(tail)
