"""A logistic regression under thinning, whose weights are partly shared among the nodes.

A node's weights are `basis @ shared + own`. The variances of the priors are learned with them, by
MacKay's (1992) update for the nodes' own weights, and as a Cauchy's for the shared ones.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit

NEWTON_STEPS, HALVINGS, PRIOR_UPDATES = 15, 10, 3
FIRST_SD, QUIET_SD = 0.2, 0.05  # of own weights: to begin with, and where the data says nothing
EXCESS_SD = 0.1


@dataclass(frozen=True)
class Cells:
    """A sample, in the order of its nodes. A cell is recorded with chance `p * expit(logit)`.

    Attributes:
        terms: `(cells, K)`. A logit is `held + terms @ weights`.
        counts: How much each cell counts in the likelihood.
    """

    nodes: np.ndarray
    terms: np.ndarray
    held: np.ndarray
    z: np.ndarray
    p: np.ndarray
    counts: np.ndarray

    def chances(self, weights: np.ndarray) -> np.ndarray:
        return expit(self.held + np.einsum("nk,nk->n", self.terms, weights[self.nodes]))

    def log_likelihood(self, weights: np.ndarray) -> float:
        recorded = self.p * self.chances(weights)
        return self.counts @ np.log(np.where(self.z, recorded, 1 - recorded).clip(1e-300))

    def derivatives(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each node's score and Fisher information."""
        true = self.chances(weights)
        slopes = self.counts * (1 - true) / (1 - self.p * true).clip(1e-12)
        errors, variances = (self.z - self.p * true) * slopes, self.p * true * (1 - true) * slopes
        bounds = np.searchsorted(self.nodes, np.arange(len(weights) + 1))
        parts = [(self.terms[a:b], slice(a, b)) for a, b in pairwise(bounds)]
        return (
            np.array([errors[part] @ terms for terms, part in parts]),
            np.array([terms.T * variances[part] @ terms for terms, part in parts]),
        )


@dataclass(frozen=True)
class Prior:
    """What is believed of the weights before the data.

    Attributes:
        basis: `(M, K, shared)`.
        centre, scale: Of the shared weights.
        widest: `(K,)`: the largest variance of the own weights.
        tilt: `(M, K)`: added to the score, to remove a known bias.
        sums, limits: A node's `sums @ weights` should not pass `limits`.
    """

    basis: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    widest: np.ndarray
    tilt: np.ndarray
    sums: np.ndarray
    limits: np.ndarray

    def excess(self, weights: np.ndarray) -> np.ndarray:
        return (weights @ self.sums.T - self.limits).clip(0)


def fit_pooled(cells: Cells, prior: Prior, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """From these weights. Returns the fitted ones, and how many of them the data has set."""
    basis, shared = prior.basis, np.zeros(len(prior.centre))
    shared[: weights.shape[1]] = weights.mean(0)
    own, spread = weights - basis @ shared, np.minimum(prior.widest, FIRST_SD**2)
    reach, likelihood = prior.scale**2 + (shared - prior.centre) ** 2, cells.log_likelihood(weights)

    def log_prior(shared: np.ndarray, own: np.ndarray) -> float:
        squares = ((shared - prior.centre) ** 2 / reach).sum() + (own**2 / spread).sum()
        whole = basis @ shared + own
        squares += (prior.excess(whole) ** 2).sum() / EXCESS_SD**2
        return (prior.tilt * whole).sum() - squares / 2

    for step in range(NEWTON_STEPS):
        score, information = cells.derivatives(weights)
        excess = prior.excess(weights)
        score -= excess @ prior.sums / EXCESS_SD**2
        information += prior.sums.T * (excess[:, None] > 0) @ prior.sums / EXCESS_SD**2
        target = (score + prior.tilt)[..., None] + information @ weights[..., None]
        for update in range(PRIOR_UPDATES, 0, -1):
            # The own weights are eliminated first, which leaves a small system for the shared.
            covariance = np.linalg.inv(information + np.diag(1 / spread))
            passed = basis.mT @ (covariance / spread[:, None])
            joint = np.linalg.inv((passed @ information @ basis).sum(0) + np.diag(1 / reach))
            new_shared = joint @ ((passed @ target).sum(0)[:, 0] + prior.centre / reach)
            new_own = (covariance @ (target - information @ basis @ new_shared[:, None]))[..., 0]
            used = (1 - np.einsum("mkk->mk", covariance) / spread).sum(0)
            if update > 1:
                squares = (new_own**2).sum(0) + 0.04 * QUIET_SD**2
                spread = np.minimum(squares / (used + 0.04), prior.widest)
                reach = (prior.scale**2 + (new_shared - prior.centre) ** 2 + joint.diagonal()) / 2

        before = likelihood + log_prior(shared, own)
        for _ in range(HALVINGS):
            likelihood = cells.log_likelihood(weights := basis @ new_shared + new_own)
            if (gain := likelihood + log_prior(new_shared, new_own) - before) > -1e-6:
                break
            new_shared, new_own = (shared + new_shared) / 2, (own + new_own) / 2
        shared, own = new_shared, new_own
        if step and gain < 1 - 1e-4 * likelihood:
            break
    return weights, used.sum() + (1 - joint.diagonal() / reach).sum()
