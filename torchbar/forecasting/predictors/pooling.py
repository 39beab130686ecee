"""A logistic regression under thinning, whose weights are partly shared among the nodes.

A node's weights are `basis @ shared + own`. The variances of the priors are learned with them, by
MacKay's (1992) update for the nodes' own weights (random effects). The shared weights have a
Cauchy prior, fitted as a scale mixture of normals.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit

NEWTON_STEPS, HALVINGS, PRIOR_UPDATES = 15, 10, 3
INITIAL_SD, DEFAULT_SD = 0.2, 0.05  # of own weights: at the start, and with no information
VIOLATION_SD = 0.1  # the scale of the quadratic penalty on a violated constraint


@dataclass(frozen=True)
class Cells:
    """A sample, in the order of its nodes. A cell is recorded with chance `p * expit(logit)`.

    Attributes:
        terms: `(cells, K)`. A logit is `offset + terms @ weights`.
        case_weights: Each cell's weight in the likelihood.
    """

    nodes: np.ndarray
    terms: np.ndarray
    offset: np.ndarray
    z: np.ndarray
    p: np.ndarray
    case_weights: np.ndarray

    def chances(self, weights: np.ndarray) -> np.ndarray:
        return expit(self.offset + np.einsum("nk,nk->n", self.terms, weights[self.nodes]))

    def log_likelihood(self, weights: np.ndarray) -> float:
        recorded = self.p * self.chances(weights)
        return self.case_weights @ np.log(np.where(self.z, recorded, 1 - recorded).clip(1e-300))

    def derivatives(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each node's score and Fisher information."""
        true = self.chances(weights)
        slopes = self.case_weights * (1 - true) / (1 - self.p * true).clip(1e-12)
        errors, variances = (self.z - self.p * true) * slopes, self.p * true * (1 - true) * slopes
        bounds = np.searchsorted(self.nodes, np.arange(len(weights) + 1))
        parts = [(self.terms[a:b], slice(a, b)) for a, b in pairwise(bounds)]
        return (
            np.array([errors[part] @ terms for terms, part in parts]),
            np.array([terms.T * variances[part] @ terms for terms, part in parts]),
        )


@dataclass(frozen=True)
class Prior:
    """The prior of the weights, with soft linear constraints.

    Attributes:
        basis: `(M, K, shared)`.
        centre, scale: Of the shared weights.
        max_variance: `(K,)`: the largest variance of the own weights.
        score_correction: `(M, K)`: added to the score, to remove a known bias.
        constraints, limits: A node's `constraints @ weights` should not exceed `limits`.
    """

    basis: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    max_variance: np.ndarray
    score_correction: np.ndarray
    constraints: np.ndarray
    limits: np.ndarray

    def violation(self, weights: np.ndarray) -> np.ndarray:
        return (weights @ self.constraints.T - self.limits).clip(0)


def fit_pooled(cells: Cells, prior: Prior, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Newton's method from `weights`. Returns the posterior mode and its effective parameters."""
    basis, shared = prior.basis, np.zeros(len(prior.centre))
    shared[: weights.shape[1]] = weights.mean(0)
    own, own_var = weights - basis @ shared, np.minimum(prior.max_variance, INITIAL_SD**2)
    shared_var = prior.scale**2 + (shared - prior.centre) ** 2
    likelihood = cells.log_likelihood(weights)

    def log_prior(shared: np.ndarray, own: np.ndarray) -> float:
        squares = ((shared - prior.centre) ** 2 / shared_var).sum() + (own**2 / own_var).sum()
        whole = basis @ shared + own
        squares += (prior.violation(whole) ** 2).sum() / VIOLATION_SD**2
        return (prior.score_correction * whole).sum() - squares / 2

    for step in range(NEWTON_STEPS):
        score, information = cells.derivatives(weights)
        violation = prior.violation(weights)
        score -= violation @ prior.constraints / VIOLATION_SD**2
        active = prior.constraints.T * (violation[:, None] > 0)
        information += active @ prior.constraints / VIOLATION_SD**2
        target = (score + prior.score_correction)[..., None] + information @ weights[..., None]
        for update in range(PRIOR_UPDATES, 0, -1):
            # Eliminating the own weights (a Schur complement) leaves a small system.
            covariance = np.linalg.inv(information + np.diag(1 / own_var))
            projected = basis.mT @ (covariance / own_var[:, None])
            precision = (projected @ information @ basis).sum(0) + np.diag(1 / shared_var)
            joint = np.linalg.inv(precision)
            new_shared = joint @ ((projected @ target).sum(0)[:, 0] + prior.centre / shared_var)
            new_own = (covariance @ (target - information @ basis @ new_shared[:, None]))[..., 0]
            dof = (1 - np.einsum("mkk->mk", covariance) / own_var).sum(0)
            if update > 1:
                squares = (new_own**2).sum(0) + 0.04 * DEFAULT_SD**2
                own_var = np.minimum(squares / (dof + 0.04), prior.max_variance)
                deviations = new_shared - prior.centre
                shared_var = (prior.scale**2 + deviations**2 + joint.diagonal()) / 2

        before = likelihood + log_prior(shared, own)
        for _ in range(HALVINGS):
            likelihood = cells.log_likelihood(weights := basis @ new_shared + new_own)
            if (gain := likelihood + log_prior(new_shared, new_own) - before) > -1e-6:
                break
            new_shared, new_own = (shared + new_shared) / 2, (own + new_own) / 2
        shared, own = new_shared, new_own
        if step and gain < 1 - 1e-4 * likelihood:
            break
    return weights, dof.sum() + (1 - joint.diagonal() / shared_var).sum()
