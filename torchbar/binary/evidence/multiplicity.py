"""Many windows are tried for one pair. These let its one p-value allow for that."""

import numpy as np
from scipy import special

# For learning where edges lie: the z of a usual edge, and the odds that a pair has one.
USUAL_Z, USUAL_ODDS = 4.0, 0.05
PRIOR_EDGES = 3.0  # spread over all windows, beside those that are found
EM_STEPS = 10


def empirical_null(z: np.ndarray) -> np.ndarray:
    """Each window's median over the pairs, and its spreads below and above, of at least 1.

    Most pairs have no edge, so they show what else makes a window stand out (Efron, 2004).
    """
    low, centre, high = np.quantile(z, special.ndtr([-1, 0, 1]), axis=0)
    return np.array([centre, (centre - low).clip(1), (high - centre).clip(1)])


def where_edges_lie(z: np.ndarray, even: np.ndarray) -> np.ndarray:
    """For each pair, the share of the other pairs' edges in each one-sided test, by EM.

    A pair has no say in its own weights, so they can weigh its tests without bias.
    """
    # The Bayes factor of a z with a variance of 1 + USUAL_Z**2, against one of 1.
    logs = (z.clip(0) ** 2 / (1 + USUAL_Z**-2) - np.log1p(USUAL_Z**2)) / 2
    top = logs.max(1, keepdims=True)
    factors, none, shares = np.exp(logs - top), np.exp(-top) / USUAL_ODDS, even
    for _ in range(EM_STEPS):
        found = factors * shares
        found /= found.sum(1, keepdims=True) + none
        shares = (found.sum(0) - found).clip(0) + PRIOR_EDGES * even
        shares /= shares.sum(1, keepdims=True)
    return shares


def simes(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The log p-value of a row of one-sided tests together, whose weights sum to 1.

    It is the weighted form of Simes' test, by Benjamini and Hochberg (1997).
    """
    order = np.argsort(-z, axis=1)[:, : -(-z.shape[1] // 4)]  # the rest hardly ever decide it
    z, weights = (np.take_along_axis(each, order, 1) for each in (z, weights))
    return (special.log_ndtr(-z) - np.log(weights.cumsum(1))).min(1).clip(max=0)


def allow_for_choice(z: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The z whose p-value is larger by a factor of `exp(cost)`."""
    tail = (special.log_ndtr(-abs(z)) + cost).clip(max=np.log(0.5))
    return np.sign(z) * -special.ndtri_exp(tail)
