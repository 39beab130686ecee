"""What one pass of the solver adds up over the data, and three ways to come by it."""

import math
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..checks import InputError
from .patterns import table_of
from .problem import Problem
from .transitions import Transitions


@dataclass
class Sums:
    """For the rows still at work and, of those, the rows being screened."""

    loss: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    scores: np.ndarray  # (screened, features): the gradient outside the working set
    variances: np.ndarray  # the same shape: its noise, if the penalty level is automatic

    def arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]

    def __iadd__(self, other: "Sums") -> "Sums":
        for mine, theirs in zip(self.arrays(), other.arrays(), strict=True):
            mine += theirs
        return self


@dataclass
class Pass:
    """The rows at work in a pass, and the point at which each is measured."""

    problem: Problem
    rows: np.ndarray
    screened: np.ndarray
    target: np.ndarray
    features: np.ndarray  # padded with -1
    trial: np.ndarray
    fallback: np.ndarray  # a point at which the loss is known to be computable

    def zero_sums(self) -> Sums:
        (R, K), outside = self.trial.shape, (self.screened.sum(), self.problem.allowed.shape[1])
        return Sums(*(np.zeros(shape) for shape in ((R,), (R, K), (R, K, K), outside, outside)))

    def measure(self, data: Transitions) -> Sums:
        if not len(data):
            return self.zero_sums()
        if data.design.q in (2, 3) and self.problem.options.lam != "auto":
            return self.by_moments(data)
        if data.design.q == "exact" and self.trial.shape[1] == 1:
            return self.by_coincidences(data)
        return self.by_patterns(data)

    def by_patterns(self, data: Transitions) -> Sums:
        """The general way, row by row."""
        sums, weightings, totals = self.zero_sums(), [], []
        automatic = self.problem.options.lam == "auto"
        for row, used in enumerate((self.features >= 0).sum(1).tolist()):
            table = table_of(data, self.rows[row], self.target[row], self.features[row, :used])
            size = data.design.num_base + used
            try:
                estimate = table.estimate(self.trial[row, :size], self.screened[row])
            except InputError:  # the step went where the loss cannot be computed: refuse it
                estimate = table.estimate(self.fallback[row, :size], self.screened[row])
                estimate.value = math.inf
            sums.loss[row] = estimate.value
            sums.gradient[row, :size] = estimate.gradient
            sums.hessian[row, :size, :size] = estimate.hessian
            if self.screened[row]:
                error = estimate.scores[:, 0]
                weights = np.array([error, error**2] if automatic else [error])
                weightings.append(table.weighting(weights))
                totals.append(table.counts @ weights[-1])

        for position, (plain, squared, _) in enumerate(data.weighted_sums(weightings)):
            sums.scores[position] = plain[0]
            if automatic:
                sums.variances[position] = self._centred(squared[1], plain[1], totals[position])
        return sums

    def by_coincidences(self, data: Transitions) -> Sums:
        """With `nu` alone in the model, a step's error depends on nothing but its target."""
        n, nu, p = len(data), self.trial, data.design.p[self.target, None]
        rate, recorded = special.expit(nu), data.recorded[self.target, None]
        plain, squared, _ = data.feature_sums()
        plain_before, squared_before, _ = data.sums_before_events()[:, self.target]
        variances = rate**2 * self._centred(squared, plain, n)
        variances += (1 / p - 2 * rate) / p * self._centred(squared_before, plain_before, recorded)
        return Sums(
            loss=(n * np.logaddexp(0, nu) - nu * recorded / p)[:, 0],
            gradient=n * rate - recorded / p,
            hessian=(n * rate * (1 - rate))[:, None],
            scores=(rate * plain - plain_before / p)[self.screened],
            variances=variances[self.screened],
        )

    def by_moments(self, data: Transitions) -> Sums:
        """At degree 2 the data reduces to two matrices, however wide the working sets are."""
        (gram, matched), C, R = data.second_moments, data.design.num_base, len(self.rows)
        slots = np.c_[np.tile(np.arange(C), (R, 1)), C + self.features]
        used = np.c_[np.ones((R, C), bool), self.features >= 0]
        theta = np.zeros((R, len(gram)))
        theta[used.nonzero()[0], slots[used]] = self.trial[used]

        linear, quadratic = gram[0] / 2 - matched[self.target], theta @ gram / 4
        gradient = linear + quadratic
        return Sums(
            loss=len(data) * math.log(2) + np.vecdot(theta, linear + quadratic / 2),
            gradient=np.take_along_axis(gradient, slots, axis=1) * used,
            hessian=gram[slots[:, :, None], slots[:, None]] * used[:, :, None] * used[:, None] / 4,
            scores=gradient[self.screened, C:],
            variances=np.zeros((self.screened.sum(), len(gram) - C)),
        )

    def _centred(self, squared: np.ndarray, plain: np.ndarray, total: ArrayLike) -> np.ndarray:
        """Weighted sums of squares about each feature's mean, from those about zero."""
        centre = self.problem.rates.feature_mean
        return squared - 2 * centre * plain + centre**2 * total
