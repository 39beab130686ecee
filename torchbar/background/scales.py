"""How the rates move at one time scale, learned from contrasts between halves of blocks.

A contrast has a score and an information for each node. Its true value, the relative difference
between the halves' rates, is taken to be shared factors plus a part of each node's own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

MOST_FACTORS = 6  # at one scale; what is left of more counts as each node's own
LARGEST_VARIANCE = 4.0  # that of a block with all its events in one half
FALSE_ALARMS = 5e-4  # for each scale and kind of evidence
SMOOTHNESS = 1.5  # cells are flat and real rates are not, so neighbours share this much more
GAIN_SD = 0.5  # how far a node's loadings are expected to be off
SLIGHT_GAIN = 0.1  # so much is left alone: a few synapses among the nodes give as much
FEWEST_SPARE = 16  # contrasts beyond the number of nodes
MISFIT = 1.2  # noise this far above the model's is still noise


@dataclass(frozen=True)
class Scale:
    loadings: np.ndarray  # (M, R)
    own: np.ndarray  # (M,)

    def shrink(self, scores: np.ndarray, information: np.ndarray) -> np.ndarray:
        """The best linear estimate of each contrast. All three are `(n, M)`."""
        # Woodbury's identity: first the factors' posterior means, then each node's own part.
        loadings, damping = self.loadings[:, self.loadings.any(0)], 1 / (1 + self.own * information)
        (M, R), damped = loadings.shape, damping * scores
        if not R:
            return self.own * damped
        products = (loadings[:, :, None] * loadings[:, None]).reshape(M, R * R)
        precision = (damping * information @ products).reshape(-1, R, R) + np.eye(R)
        factors = np.linalg.solve(precision, (damped @ loadings)[..., None])[..., 0]
        return factors @ loadings.T * damping + self.own * damped


def calibrate(
    scale: Scale, estimates: np.ndarray, scores: np.ndarray, information: np.ndarray, trees: int
) -> np.ndarray:
    """Rescale each node's shared part, so that what it leaves is orthogonal to the other nodes.

    That is what keeps the score of a pair with no edge at zero. Loadings alone miss it where nodes
    have their events at different times, as children do in bursts.
    """
    if not (loadings := scale.loadings[:, scale.loadings.any(0)]).size:
        return estimates
    damping = 1 / (1 + scale.own * information)
    damped = damping * scores
    shared = estimates - scale.own * damped
    others = damped @ loadings @ loadings.T - damped * np.square(loadings).sum(1)
    weighted = information * others
    slope = np.einsum("nm,nm->m", weighted, shared)
    left = np.einsum("nm,nm->m", others, scores) - np.einsum("nm,nm->m", weighted, estimates)
    noise = trees * np.einsum("nm,nm,nm->m", weighted, others, damping)
    left -= slope * left.sum() / (slope.sum() or 1)  # the common size stays as it was learned
    gains = left * slope / (slope**2 + noise / GAIN_SD**2 + 1e-300)
    gains -= gains.clip(-SLIGHT_GAIN, SLIGHT_GAIN)
    return estimates + gains.clip(-0.5, 1) * shared


class Contrasts:
    """Their covariance, in units of the noise.

    Arguments:
        coupling: What the network and the thinning alone add to it.
        trees: How many times over they cover the same events.
    """

    def __init__(
        self, scores: np.ndarray, information: np.ndarray, coupling: Any = 0, trees: int = 1
    ) -> None:
        coupling = np.broadcast_to(coupling, scores.shape[1:] * 2)
        self.slack = 1 + float(np.sqrt(np.square(coupling).sum(1).max()))
        self.live = information.sum(0) > 0
        self.size = int(self.live.sum())
        if self.size < len(self.live):
            scores, information = scores[:, self.live], information[:, self.live]
            coupling = coupling[np.ix_(self.live, self.live)]
        self.total, squares = information.sum(0), np.einsum("nm,nm->m", information, information)
        unit = scores / np.sqrt(self.total)
        self.total, squares = self.total / trees, squares / trees
        self.covariance = unit.T @ unit - coupling
        self.variance = self.covariance.diagonal().clip(0)
        # How many contrasts count. A lone event, with an information of 1/4, shows nothing.
        pairs = np.einsum("nm,nm->m", information, (information - 0.25).clip(0)) / trees
        self.own_count = self.total**2 / np.maximum(pairs, squares / 100)
        crossed = np.square(information.sum(1)).sum() / trees - squares.sum()
        together = self.total.sum() ** 2 - np.square(self.total).sum()
        self.count = together / crossed if crossed > 1e-9 * squares.sum() else 0.0
        self.tested = self.total**2 / squares
        if self.size:  # nodes that are seldom active together are no less noisy for that
            self.count = min(self.count, 2 * self.own_count.mean())

    def stand_out(self, apart: bool = True) -> bool:
        """Whether they are clearly more than noise. Unless they may move `apart`, only together."""
        if not self.size:
            return False
        chi_square = self.tested * self.variance / MISFIT
        alone = special.chdtrc(self.tested, chi_square).min() * self.size
        if apart and min(alone, special.chdtrc(self.tested.sum(), chi_square.sum())) < FALSE_ALARMS:
            return True
        return bool(len(self._factors(self.variance.clip(1), MISFIT * self.slack, 3).T))

    def _factors(self, noise: np.ndarray, margin: float, deviations: float) -> np.ndarray:
        """The directions beyond the edge that the eigenvalues of noise reach."""
        if not self.count:
            return np.zeros((self.size, 0))
        ratio, spread = self.size / self.count, np.sqrt(noise)
        wobble = (self.count**-0.5 + self.size**-0.5) ** (
            1 / 3
        ) / self.count**0.5  # Johnstone (2001)
        edge = margin * (1 + ratio**0.5) * (1 + ratio**0.5 + deviations * wobble)
        scaled = self.covariance / np.outer(spread, spread)
        try:  # far cheaper than the eigenvalues, and usually enough
            np.linalg.cholesky(edge * np.eye(self.size) - scaled)
            return np.zeros((self.size, 0))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(scaled)
        chosen = np.flatnonzero(values > edge)[-MOST_FACTORS:]
        # Noise turns a strength s into (1 + s)(1 + ratio / s): Baik and Silverstein (2006).
        middle = values[chosen] - 1 - ratio
        strength = (middle + np.sqrt(middle**2 - 4 * ratio)) / 2
        return spread[:, None] * vectors[:, chosen] * np.sqrt(strength)

    def unshared(self) -> np.ndarray:
        """Each node's variance given all the others, where there are enough contrasts to tell."""
        noise, spare = np.ones(len(self.live)), self.tested - self.size + 1
        if self.size and np.median(spare) > FEWEST_SPARE:
            ridged = self.covariance + np.diag(1e-6 * self.variance + 1e-9)
            given = self.tested / spare.clip(FEWEST_SPARE) / np.linalg.inv(ridged).diagonal()
            noise[self.live] = np.where(
                (spare > FEWEST_SPARE) & (given > 0), given.clip(0.25), self.variance.clip(1)
            )
        else:
            noise[self.live] = self.variance.clip(1)
        return noise

    def learn_shared(self) -> Scale | None:
        """Just the factors, for contrasts whose own noise is 1."""
        factors = self._factors(np.ones(self.size), MISFIT, 1)
        return self._scale(factors, np.zeros(self.size))

    def learn(self) -> Scale | None:
        if not self.size:
            return None
        factors, own = np.zeros((self.size, 0)), self._own(self.variance - 1)
        for _ in range(3):
            factors = self._factors(1 + own, 1, 1)
            own = self._own(self.variance - 1 - np.square(factors).sum(1))
            if not factors.size:
                break
        return self._scale(factors, own)

    def _scale(self, factors: np.ndarray, own: np.ndarray) -> Scale | None:
        if not factors.size and not own.any():
            return None
        scale = Scale(np.zeros((len(self.live), MOST_FACTORS)), np.zeros(len(self.live)))
        loadings = factors * np.sqrt(SMOOTHNESS * self.count / self.total)[:, None]
        loadings /= np.sqrt(np.square(loadings).sum(1, keepdims=True) / LARGEST_VARIANCE).clip(1)
        scale.loadings[self.live, : factors.shape[1]] = loadings
        scale.own[self.live] = (own * self.own_count / self.total).clip(max=LARGEST_VARIANCE)
        return scale

    def _own(self, excess: np.ndarray) -> np.ndarray:
        """Each node's excess variance, shrunk towards that of the others by empirical Bayes.

        A mean or a spread within its own noise counts as none, or noise would pass for drift.
        """
        mean = np.average(excess, weights=self.tested)
        mean *= mean > np.sqrt(2 / self.tested.sum())
        noise = 2 * (1 + mean) ** 2 / self.tested
        between = np.average(((excess - mean) ** 2 - noise), weights=self.tested)
        between *= between > 2 * noise.mean() / self.size**0.5
        return (mean + (excess - mean) * between / (between + noise)).clip(0)
