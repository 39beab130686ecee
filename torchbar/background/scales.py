"""A factor model of the drift at one time scale, fitted to contrasts between halves of blocks.

A contrast has a score and an information for each node. Its true value, the relative difference
between the halves' rates, is a random effect: shared factors plus a node-specific term.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

MAX_FACTORS = 6  # at one scale; any further ones count as node-specific variance
MAX_VARIANCE = 4.0  # that of a contrast with all its block's events in one half
TEST_LEVEL = 5e-4  # the false-positive rate of each test at each scale
SHARED_INFLATION = 1.5  # of the factors' variance: real rates also vary within a time cell
GAIN_SD = 0.5  # the prior standard deviation of the relative error in a node's loadings
GAIN_THRESHOLD = 0.1  # a soft threshold on that error: a few edges among the nodes give as much
MIN_DEGREES_OF_FREEDOM = 16  # contrasts beyond the number of nodes, for conditional variances
MISFIT = 1.2  # the overdispersion that tests tolerate, as a ratio of variances


@dataclass(frozen=True)
class Scale:
    """The prior of a contrast: its covariance is `loadings @ loadings.T + diag(own)`."""

    loadings: np.ndarray  # (M, R)
    own: np.ndarray  # (M,)

    def shrink(self, scores: np.ndarray, information: np.ndarray) -> np.ndarray:
        """The best linear predictor (BLUP) of each contrast. All three arrays are `(n, M)`."""
        # Woodbury's identity: first the factors' posterior means, then the specific terms.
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
    """Rescale each node's shared part, so that its residuals are orthogonal to the other nodes.

    That keeps the mean score of a pair with no edge at zero. The loadings alone fail to do so where
    nodes have their events at different times, as a parent and its children do in a burst.
    """
    if not (loadings := scale.loadings[:, scale.loadings.any(0)]).size:
        return estimates
    damping = 1 / (1 + scale.own * information)
    damped = damping * scores
    shared = estimates - scale.own * damped
    others = damped @ loadings @ loadings.T - damped * np.square(loadings).sum(1)
    weighted = information * others
    slope = np.einsum("nm,nm->m", weighted, shared)
    gap = np.einsum("nm,nm->m", others, scores) - np.einsum("nm,nm->m", weighted, estimates)
    noise = trees * np.einsum("nm,nm,nm->m", weighted, others, damping)
    gap -= slope * gap.sum() / (slope.sum() or 1)  # rescale nodes only relative to each other
    gains = gap * slope / (slope**2 + noise / GAIN_SD**2 + 1e-100)
    gains -= gains.clip(-GAIN_THRESHOLD, GAIN_THRESHOLD)
    return estimates + gains.clip(-0.5, 1) * shared


class Contrasts:
    """The covariance of one scale's standardised contrasts. With no drift it is the identity.

    Arguments:
        coupling: The covariance that the network and the thinning induce, which is subtracted.
        trees: The number of trees, each of which uses the same events again.
    """

    def __init__(
        self, scores: np.ndarray, information: np.ndarray, coupling: Any = 0, trees: int = 1
    ) -> None:
        coupling = np.broadcast_to(coupling, scores.shape[1:] * 2)
        self.coupling_margin = 1 + float(np.sqrt(np.square(coupling).sum(1).max()))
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
        # Effective sample sizes. A single event, with an information of 1/4, shows no dispersion.
        pairs = np.einsum("nm,nm->m", information, (information - 0.25).clip(0)) / trees
        self.own_count = self.total**2 / np.maximum(pairs, squares / 100)
        crossed = np.square(information.sum(1)).sum() / trees - squares.sum()
        together = self.total.sum() ** 2 - np.square(self.total).sum()
        self.count = together / crossed if crossed > 1e-9 * squares.sum() else 0.0
        self.dof = self.total**2 / squares
        if self.size:  # nodes that are seldom active together would inflate the joint sample size
            self.count = min(self.count, 2 * self.own_count.mean())

    def significant(self, specific: bool = True) -> bool:
        """Whether there is a shared factor or, if drift may be node-`specific`, overdispersion."""
        if not self.size:
            return False
        chi_square = self.dof * self.variance / MISFIT
        bonferroni = special.chdtrc(self.dof, chi_square).min() * self.size
        pooled = special.chdtrc(self.dof.sum(), chi_square.sum())
        if specific and min(bonferroni, pooled) < TEST_LEVEL:
            return True
        return bool(len(self._factors(self.variance.clip(1), MISFIT * self.coupling_margin, 3).T))

    def _factors(self, noise: np.ndarray, margin: float, deviations: float) -> np.ndarray:
        """Loadings of the principal components with eigenvalues past the Marchenko-Pastur edge."""
        if not self.count:
            return np.zeros((self.size, 0))
        ratio, spread = self.size / self.count, np.sqrt(noise)
        # The Tracy-Widom scale of the largest eigenvalue of noise: Johnstone (2001).
        edge_sd = (self.count**-0.5 + self.size**-0.5) ** (1 / 3) / self.count**0.5
        edge = margin * (1 + ratio**0.5) * (1 + ratio**0.5 + deviations * edge_sd)
        scaled = self.covariance / np.outer(spread, spread)
        try:  # this succeeds if no eigenvalue passes the edge, and is far cheaper than finding them
            np.linalg.cholesky(edge * np.eye(self.size) - scaled)
            return np.zeros((self.size, 0))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(scaled)
        chosen = np.flatnonzero(values > edge)[-MAX_FACTORS:]
        # A spike s gives the eigenvalue (1 + s)(1 + ratio / s): Baik and Silverstein (2006).
        middle = values[chosen] - 1 - ratio
        spike = (middle + np.sqrt(middle**2 - 4 * ratio)) / 2
        return spread[:, None] * vectors[:, chosen] * np.sqrt(spike)

    def conditional_variances(self) -> np.ndarray:
        """Each node's variance given all the others; with too few contrasts, its marginal one."""
        noise, dof = np.ones(len(self.live)), self.dof - self.size + 1
        noise[self.live] = self.variance.clip(1)
        if self.size and np.median(dof) > MIN_DEGREES_OF_FREEDOM:
            ridged = self.covariance + np.diag(1e-6 * self.variance + 1e-9)
            given = self.dof / dof.clip(MIN_DEGREES_OF_FREEDOM) / np.linalg.inv(ridged).diagonal()
            usable = (dof > MIN_DEGREES_OF_FREEDOM) & (given > 0)
            noise[self.live] = np.where(usable, given.clip(0.25), noise[self.live])
        return noise

    def fit_shared_prior(self) -> Scale | None:
        """A prior with factors only, for contrasts whose conditional variances are 1."""
        return self._scale(self._factors(np.ones(self.size), MISFIT, 1), np.zeros(self.size))

    def fit_prior(self) -> Scale | None:
        if not self.size:
            return None
        factors, own = np.zeros((self.size, 0)), self._specific_variances(self.variance - 1)
        for _ in range(3):
            factors = self._factors(1 + own, 1, 1)
            own = self._specific_variances(self.variance - 1 - np.square(factors).sum(1))
            if not factors.size:
                break
        return self._scale(factors, own)

    def _scale(self, factors: np.ndarray, own: np.ndarray) -> Scale | None:
        if not factors.size and not own.any():
            return None
        scale = Scale(np.zeros((len(self.live), MAX_FACTORS)), np.zeros(len(self.live)))
        loadings = factors * np.sqrt(SHARED_INFLATION * self.count / self.total)[:, None]
        loadings /= np.sqrt(np.square(loadings).sum(1, keepdims=True) / MAX_VARIANCE).clip(1)
        scale.loadings[self.live, : factors.shape[1]] = loadings
        scale.own[self.live] = (own * self.own_count / self.total).clip(max=MAX_VARIANCE)
        return scale

    def _specific_variances(self, excess: np.ndarray) -> np.ndarray:
        """Each node's excess variance, shrunk towards that of the others by empirical Bayes.

        A mean or a spread within its sampling error is set to 0, or noise would be fitted as drift.
        """
        mean = np.average(excess, weights=self.dof)
        mean *= mean > np.sqrt(2 / self.dof.sum())
        noise = 2 * (1 + mean) ** 2 / self.dof
        between = np.average(((excess - mean) ** 2 - noise), weights=self.dof)
        between *= between > 2 * noise.mean() / self.size**0.5
        return (mean + (excess - mean) * between / (between + noise)).clip(0)
