"""The linear equations that a pass leaves, one small system a row, and their solution.

The rows' weights on their pools, their neighbours and themselves may be random effects: each leans
towards a mean that all the rows share.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .model import Model
from .sums import NEAR, NU, OWN, POOL, Sums

DAMPING = 1e-9  # relative, for inputs that are constant or copies of each other
LEAST_LEFT = 0.02  # of an input's information, once the others and the thinning have had theirs


def scatter(by_block: np.ndarray) -> np.ndarray:
    """The standard error of a sum over the last axis, widened as Student's t would widen it."""
    count = by_block.shape[-1]
    widening = special.stdtrit(max(count - 1, 1), 0.975) / special.ndtri(0.975)
    return by_block.std(-1) * count / max(count - 1, 1) ** 0.5 * widening


@dataclass(frozen=True)
class Tests:
    """Of weights, were each one free. `least_errors` are those that the model's variance gives."""

    estimates: np.ndarray
    errors: np.ndarray
    least_errors: np.ndarray


@dataclass(frozen=True)
class Solved:
    """Arrays are `(M, terms)`, and then by block or by term.

    Attributes:
        precision: With which a term leans towards its mean.
        influence: What each block of time adds to the values, and `mean_influence` to the means.
    """

    values: np.ndarray
    active: np.ndarray
    precision: np.ndarray
    inverse: np.ndarray
    influence: np.ndarray
    means: np.ndarray
    mean_errors: np.ndarray
    mean_influence: np.ndarray

    @property
    def leans(self) -> np.ndarray:
        """Which of the first terms are random effects."""
        return self.precision[:, :NU].max(0) > 0


class Equations:
    def __init__(self, sums: Sums) -> None:
        self.sums, self.exists = sums, sums.exists
        problem, model, (M, K), first = sums.problem, sums.model, sums.exists.shape, NU + sums.base
        self.listed = sums.pairs[0], sums.places[sums.pairs]

        # Each term as a sum of instruments.
        self.mix = np.zeros((M, K, M + sums.base))
        self.mix[*self.listed, sums.pairs[1]] = sums.edges.loadings
        self.mix[:, POOL, :M], self.mix[:, NU:first, M:] = problem.pool, np.eye(sums.base)
        self.across = np.zeros(self.mix.shape)
        self.across[self.exists] = sums.contrast(sums.slopes, sums.rows)
        pairs = self.mix[..., :M]
        self.across[..., :M] -= pairs * sums.thinning.sum(0)[:, None]
        self.noise = pairs * sums.thinning[0, :, None] @ pairs.mT  # which the scores still have
        self.scores = sums.contrast(sums.scores).transpose(1, 2, 0).copy()

        self.start = np.zeros((M, K))
        self.start[self.listed] = model.single[sums.pairs]
        self.start[:, POOL], self.start[:, NEAR] = model.pooled, model.near * self.exists[:, NEAR]
        self.start[:, NU:first] = np.c_[model.nu, model.effects]
        # One step may move a weight by about as much as would give all of its row's events.
        flows = self.mix[..., :M] @ problem.log.rate / problem.log.rate.clip(1e-100)[:, None]
        self.ridge = flows.clip(max=1) ** 2
        self.ridge[:, NU + 1 : first] = 1
        self.slopes = _definite(self.mix @ self.across.mT) + self.ridge[..., None] * np.eye(K)
        self.by_block = self.mix @ self.scores

    def solve(
        self,
        active: np.ndarray,
        held: np.ndarray,
        precision: np.ndarray,
        means: np.ndarray | None = None,
    ) -> Solved:
        """Terms that are not `active` take the `held` values.

        Arguments:
            precision: For each of the first terms, of the rows' values about their mean; or 0.
            means: Those means, if they are known.
        """
        identity, held = np.eye(active.shape[1]), np.where(active, 0, held)
        lean = np.pad(precision, (0, len(identity) - NU)) * active
        both = active[:, None] & active[..., None]
        slopes = np.where(both, self.slopes + lean[..., None] * identity, identity)
        inverse = np.linalg.inv(slopes) * both
        given = self.by_block.sum(2) + np.matvec(self.slopes, self.start - held)
        alone = inverse @ np.concatenate([given[..., None], self.by_block], axis=2)

        # The Schur complement, for the means at which the rows' pulls cancel.
        pull = inverse[..., :NU] * lean[:, None, :NU]
        schur = np.diag(lean.sum(0)[:NU] + 1e-6) - (lean[:, :NU, None] * pull[:, :NU]).sum(0)
        spread = np.linalg.inv(schur)
        common = spread @ (lean[:, :NU, None] * alone[:, :NU]).sum(0)
        common[:, 0] = common[:, 0] if means is None else means
        alone += pull @ common
        errors = np.maximum(scatter(common[:, 1:]), abs(spread.diagonal()) ** 0.5)
        of_means = common[:, 0], errors, common[:, 1:]
        return Solved(held + alone[..., 0], active, lean, inverse, alone[..., 1:], *of_means)

    def test_terms(self, solved: Solved) -> Tests:
        """Of the active terms, each without its own lean."""
        variances, means = abs(np.einsum("mkk->mk", solved.inverse)), np.zeros(self.start.shape)
        left, means[:, :NU] = (1 - solved.precision * variances).clip(1e-9), solved.means
        thinning = abs(np.vecdot(solved.inverse @ self.noise, solved.inverse))
        least = np.sqrt(variances / left + thinning / left**2).clip(1e-12)
        estimates = means + (solved.values - means) / left
        influence = solved.influence / left[..., None]
        influence[:, :NU] += solved.mean_influence * (1 - 1 / left[:, :NU, None])
        return Tests(estimates, np.maximum(scatter(influence), least), least)

    def test_pairs(self, solved: Solved) -> Tests:
        """Of what each pair has beyond its pool. One that is left out takes a Newton step in."""
        sums, M = self.sums, self.sums.size
        across, blocks = self.across[..., :M], self.scores.shape[2]
        # An input's slopes with the terms are taken to be the same both ways.
        explained = across * (solved.inverse @ across)
        explained[:, NU] *= sums.model.background is None
        own_slopes = sums.contrast(sums.own_slopes)
        left = own_slopes - sums.thinning.sum(0) - explained.sum(1)
        on_baseline = across[:, NU] ** 2 / self.slopes[:, NU, NU, None]
        plain = abs(own_slopes - on_baseline * (sums.model.background is None))
        variances = 1 / np.maximum(left, LEAST_LEFT * plain).clip(1e-6)
        steps = solved.values - self.start - solved.influence.sum(2)
        by_block = self.scores[:, :M] - across.mT @ (solved.influence + steps[..., None] / blocks)
        by_block *= variances[..., None]
        least = np.sqrt(variances + sums.thinning[0] * variances**2)
        tests = Tests(by_block.sum(2), np.maximum(scatter(by_block), least), least)

        terms, chosen = self.test_terms(solved), solved.active[self.listed]
        near, places = self.listed[1] == NEAR, tuple(each[chosen] for each in sums.pairs)
        common = solved.means[NEAR], solved.mean_errors[NEAR], solved.mean_errors[NEAR]
        for name, shared in zip(vars(tests), common, strict=True):
            found = np.where(near, shared * sums.edges.loadings, getattr(terms, name)[self.listed])
            getattr(tests, name)[places] = found[chosen]
        return tests

    def weights(self, values: np.ndarray) -> np.ndarray:
        """`A`, for some values of the terms."""
        return np.vecmat(values, self.mix)[:, : self.sums.size]

    def model(self, solved: Solved) -> Model:
        sums, old, values = self.sums, self.sums.model, solved.values
        single = np.zeros(sums.A.shape)
        single[sums.pairs] = np.where(self.listed[1] == NEAR, 0, values[self.listed])
        return replace(
            old,
            single=single,
            listed=(single > 0) & (sums.places != OWN),
            pooled=values[:, POOL],
            near=float(solved.means[NEAR]) if solved.active[:, NEAR].any() else 0.0,
            leans=solved.leans,
            nu=values[:, NU],
            effects=old.effects + (values[:, NU + 1 : NU + sums.base] - old.effects).clip(-1, 1),
        )


def _definite(slopes: np.ndarray) -> np.ndarray:
    """With few events, the correction for missed ones can turn a slope the wrong way round."""
    scale = np.sqrt(abs(np.einsum("mkk->mk", slopes)).clip(1e-12))
    scale = scale[:, None] * scale[..., None]
    values, vectors = np.linalg.eigh((slopes + slopes.mT) / scale / 2)
    return slopes + scale * (vectors * (abs(values) - values + DAMPING)[:, None] @ vectors.mT)
