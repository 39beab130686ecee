"""The linear equations that a pass leaves, one small system a row, and their solution.

The rows' weights on their pools, their neighbours and themselves may be random effects, which are
shrunk towards a mean that all rows share. "Jacobian" means the negative Jacobian of the scores.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .model import Model
from .sums import NEAR, NU, OWN, POOL, Sums

DAMPING = 1e-9  # a relative ridge, for regressors that are constant or collinear
MIN_PARTIAL_INFORMATION = 0.02  # the share that a pair keeps, given the other terms and thinning


def sandwich_error(by_block: np.ndarray) -> np.ndarray:
    """The standard error of a sum over blocks (the last axis), inflated to give t's 95% limits."""
    count = by_block.shape[-1]
    t_factor = special.stdtrit(max(count - 1, 1), 0.975) / special.ndtri(0.975)
    return by_block.std(-1) * count / max(count - 1, 1) ** 0.5 * t_factor


@dataclass(frozen=True)
class WaldTests:
    """Unshrunk estimates of weights, and their standard errors."""

    estimates: np.ndarray
    errors: np.ndarray  # the larger of the sandwich's and the model's
    model_errors: np.ndarray  # from the working variance alone

    @property
    def z(self) -> np.ndarray:
        return self.estimates / self.errors


@dataclass(frozen=True)
class Solved:
    """A solution of the equations. The first three arrays are `(M, terms)`."""

    values: np.ndarray
    active: np.ndarray  # which terms were free
    precision: np.ndarray  # of a random effect's prior, or 0
    inverse: np.ndarray  # (M, terms, terms): of the Jacobian plus that precision
    influence: np.ndarray  # (M, terms, blocks): each block's contribution to `values`
    means: np.ndarray  # of the random effects POOL, NEAR and OWN
    mean_errors: np.ndarray
    mean_influence: np.ndarray

    @property
    def is_random(self) -> np.ndarray:
        """Which of the terms POOL, NEAR and OWN are random effects."""
        return self.precision[:, :NU].max(0) > 0


class Equations:
    """`scores` and `cross_jacobian` are by instrument, and `by_block` and `jacobian` by term."""

    def __init__(self, sums: Sums) -> None:
        self.sums, self.exists, totals = sums, sums.exists, sums.totals
        problem, model, (M, K), first = sums.problem, sums.model, sums.exists.shape, NU + sums.base
        self.listed = sums.pairs[0], sums.term_of_pair[sums.pairs]

        # `design` writes each term as a linear combination of instruments.
        self.design = np.zeros((M, K, M + sums.base))
        self.design[*self.listed, sums.pairs[1]] = sums.edges.loadings
        self.design[:, POOL, :M], self.design[:, NU:first, M:] = problem.pool, np.eye(sums.base)
        self.cross_jacobian = np.zeros(self.design.shape)
        self.cross_jacobian[self.exists] = sums.contrast(totals.jacobian, sums.rows)
        pairs = self.design[..., :M]
        self.cross_jacobian[..., :M] -= pairs * totals.thinning.sum(0)[:, None]
        self.noise = pairs * totals.thinning[0, :, None] @ pairs.mT  # added variance of the scores
        self.scores = sums.contrast(totals.scores).transpose(1, 2, 0).copy()

        self.start = np.zeros((M, K))
        self.start[self.listed] = model.single[sums.pairs]
        self.start[:, POOL], self.start[:, NEAR] = model.pooled, model.near * self.exists[:, NEAR]
        self.start[:, NU:first] = np.c_[model.nu, model.effects]
        # A ridge limits one step to about the weight that would explain all of the row's events.
        flows = self.design[..., :M] @ problem.log.rate / problem.log.rate.clip(1e-100)[:, None]
        ridge = flows.clip(max=1) ** 2
        ridge[:, NU + 1 : first] = 1
        jacobian = _positive_definite(self.design @ self.cross_jacobian.mT)
        self.jacobian = jacobian + ridge[..., None] * np.eye(K)
        self.by_block = self.design @ self.scores

    def solve(
        self,
        active: np.ndarray,
        held: np.ndarray,
        precision: np.ndarray,
        means: np.ndarray | None = None,
    ) -> Solved:
        """One Newton step from `start`. Terms that are not `active` take the `held` values.

        Arguments:
            precision: Of the priors on POOL, NEAR and OWN; 0 for a fixed effect.
            means: The means of those priors. By default they are estimated.
        """
        identity, held = np.eye(active.shape[1]), np.where(active, 0, held)
        prior = np.pad(precision, (0, len(identity) - NU)) * active
        both = active[:, None] & active[..., None]
        jacobian = np.where(both, self.jacobian + prior[..., None] * identity, identity)
        inverse = np.linalg.inv(jacobian) * both
        right_side = self.by_block.sum(2) + np.matvec(self.jacobian, self.start - held)
        solution = inverse @ np.concatenate([right_side[..., None], self.by_block], axis=2)

        # Eliminating the rows' terms leaves a Schur complement, which gives the priors' means.
        shrinkage = inverse[..., :NU] * prior[:, None, :NU]
        schur = np.diag(prior.sum(0)[:NU] + 1e-6) - (prior[:, :NU, None] * shrinkage[:, :NU]).sum(0)
        covariance = np.linalg.inv(schur)
        common = covariance @ (prior[:, :NU, None] * solution[:, :NU]).sum(0)
        common[:, 0] = common[:, 0] if means is None else means
        solution += shrinkage @ common
        errors = np.maximum(sandwich_error(common[:, 1:]), abs(covariance.diagonal()) ** 0.5)
        of_means = common[:, 0], errors, common[:, 1:]
        return Solved(held + solution[..., 0], active, prior, inverse, solution[..., 1:], *of_means)

    def test_terms(self, solved: Solved) -> WaldTests:
        """Wald tests of the active terms, with the shrinkage removed."""
        variances, means = abs(np.einsum("mkk->mk", solved.inverse)), np.zeros(self.start.shape)
        unshrunk, means[:, :NU] = (1 - solved.precision * variances).clip(1e-9), solved.means
        thinning = abs(np.vecdot(solved.inverse @ self.noise, solved.inverse))
        model_errors = np.sqrt(variances / unshrunk + thinning / unshrunk**2).clip(1e-12)
        estimates = means + (solved.values - means) / unshrunk
        influence = solved.influence / unshrunk[..., None]
        influence[:, :NU] += solved.mean_influence * (1 - 1 / unshrunk[:, :NU, None])
        errors = np.maximum(sandwich_error(influence), model_errors)
        return WaldTests(estimates, errors, model_errors)

    def pair_steps(self, solved: Solved) -> tuple[np.ndarray, np.ndarray]:
        """Each block's part of a Newton step from a weight of 0, and the model's error of it."""
        sums, totals, M = self.sums, self.sums.totals, self.sums.size
        cross_jacobian, blocks = self.cross_jacobian[..., :M], self.scores.shape[2]
        # The Jacobian between a pair and the row's terms is taken to be symmetric.
        explained = cross_jacobian * (solved.inverse @ cross_jacobian)
        explained[:, NU] *= not sums.model.centred
        own_jacobian = sums.contrast(totals.own_jacobian)
        partial = own_jacobian - totals.thinning.sum(0) - explained.sum(1)
        on_baseline = cross_jacobian[:, NU] ** 2 / self.jacobian[:, NU, NU, None]
        marginal = abs(own_jacobian - on_baseline * (not sums.model.centred))
        variances = 1 / np.maximum(partial, MIN_PARTIAL_INFORMATION * marginal).clip(1e-6)
        steps = solved.values - self.start - solved.influence.sum(2)
        moves = solved.influence + steps[..., None] / blocks
        by_block = (self.scores[:, :M] - cross_jacobian.mT @ moves) * variances[..., None]
        return by_block, np.sqrt(variances + totals.thinning[0] * variances**2)

    def test_pairs(self, solved: Solved) -> WaldTests:
        """Tests of each pair's weight beyond the pool's; by one Newton step if it has none."""
        sums, (by_block, model_errors) = self.sums, self.pair_steps(solved)
        errors = np.maximum(sandwich_error(by_block), model_errors)
        tests = WaldTests(by_block.sum(2), errors, model_errors)

        terms, chosen = self.test_terms(solved), solved.active[self.listed]
        near, pairs = self.listed[1] == NEAR, tuple(each[chosen] for each in sums.pairs)
        common = solved.means[NEAR], solved.mean_errors[NEAR], solved.mean_errors[NEAR]
        for name, shared in zip(vars(tests), common, strict=True):
            found = np.where(near, shared * sums.edges.loadings, getattr(terms, name)[self.listed])
            getattr(tests, name)[pairs] = found[chosen]
        if (limit := sums.model.replication) is None:
            return tests
        least = tests.estimates / limit
        return WaldTests(tests.estimates, *np.maximum([errors, model_errors], least))

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The matrix `A`, for some values of the terms."""
        return np.vecmat(values, self.design)[:, : self.sums.size]

    def model(self, solved: Solved) -> Model:
        sums, old, values = self.sums, self.sums.model, solved.values
        single = np.zeros(sums.A.shape)
        single[sums.pairs] = np.where(self.listed[1] == NEAR, 0, values[self.listed])
        return replace(
            old,
            single=single,
            listed=(single > 0) & (sums.term_of_pair != OWN),
            pooled=values[:, POOL],
            near=float(solved.means[NEAR]) if solved.active[:, NEAR].any() else 0.0,
            leans=solved.is_random,
            nu=values[:, NU],
            effects=old.effects + (values[:, NU + 1 : NU + sums.base] - old.effects).clip(-1, 1),
        )


def _positive_definite(jacobian: np.ndarray) -> np.ndarray:
    """Flip negative eigenvalues, which the correction for thinning can cause with few events."""
    scale = np.sqrt(abs(np.einsum("mkk->mk", jacobian)).clip(1e-12))
    scale = scale[:, None] * scale[..., None]
    values, vectors = np.linalg.eigh((jacobian + jacobian.mT) / scale / 2)
    return jacobian + scale * (vectors * (abs(values) - values + DAMPING)[:, None] @ vectors.mT)
