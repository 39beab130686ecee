"""What one pass of the solver adds up over the data, and three ways to come by it."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse, special

from ..checks import InputError
from ..threads import in_threads
from .frame import Frame
from .problem import Problem
from .transitions import Transitions


@dataclass
class Sums:
    """For the rows still at work and, of those, the rows being screened."""

    loss: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    noise: np.ndarray  # of the gradient
    crowded: np.ndarray  # the steps with too many events for a sum over subsets
    scores: np.ndarray  # (screened, features): the gradient outside the working set
    variances: np.ndarray  # the same shape: its noise, if the penalty level is automatic


@dataclass
class Pass:
    """The rows at work in a pass, and the point at which each is measured."""

    problem: Problem
    frame: Frame
    rows: np.ndarray
    screened: np.ndarray
    target: np.ndarray
    gain: np.ndarray  # above 0 for the rows on the bounded likelihood
    features: np.ndarray  # padded with -1
    trial: np.ndarray
    fallback: np.ndarray  # a point at which the loss is known to be computable

    def __post_init__(self) -> None:
        (R, K), outside = self.trial.shape, (self.screened.sum(), self.problem.allowed.shape[1])
        shapes = (R,), (R, K), (R, K, K), (R, K), (R,), outside, outside
        self.sums = Sums(*map(np.zeros, shapes))

    def arrays(self) -> list[np.ndarray]:
        """What has to be added up across processes."""
        return list(vars(self.sums).values())

    def add(self, data: Transitions) -> None:
        if data.design.q in (2, 3) and self.problem.options.lam != "auto" and not data.has_gaps:
            self.by_moments(data)
        elif self.trial.shape[1] == 1 and data.design.q == "exact" and self._plain(data):
            self.by_coincidences(data)
        else:
            self.by_patterns(data)

    def _plain(self, data: Transitions) -> bool:
        return self.frame.background is None and not data.has_gaps and not self.gain.any()

    def by_coincidences(self, data: Transitions) -> None:
        """With `nu` alone in the model, a step's error depends on nothing but its target."""
        sums, n, nu, u = self.sums, len(data), self.trial, data.targets
        rate, events = special.expit(nu), data.powers(u)[1, self.target, None]
        sums.loss += (n * np.logaddexp(0, nu) - nu * events)[:, 0]
        sums.gradient += n * rate - events
        sums.hessian += (n * rate * (1 - rate))[:, None]
        together = data.features.against(u)[self.target]
        sums.scores += (rate * data.features.totals - together)[self.screened]
        if self.problem.options.lam == "auto":
            rates, centre = np.zeros(u.shape[1]), self.problem.rates.feature_mean
            rates[self.target] = rate[:, 0]
            # A squared error is the squared rate, plus this where there is a record.
            values = u.data * (u.data - 2 * np.repeat(rates, np.diff(u.indptr)))
            extra = sparse.csc_array((values, u.indices, u.indptr), u.shape)
            plain, squared = (
                rate**2 * x.totals + x.against(extra)[self.target]
                for x in (data.features, data.squares)
            )
            total = n * rate**2 + data.powers(extra)[1, self.target, None]
            sums.variances += (squared - 2 * centre * plain + centre**2 * total)[self.screened]

    def by_patterns(self, data: Transitions) -> None:
        """The general way, row by row."""
        done, each = 0, range(len(self.rows))
        for rows in self.frame.groups(data, each):
            measured = in_threads(partial(self._measure, data), rows, self._work(data))
            if screened := [found for found in measured if found]:
                self._screen(data, slice(done, done + len(screened)), screened)
                done += len(screened)

    def _work(self, data: Transitions) -> float:
        """About how many numbers a row goes through."""
        a_column = len(data.size) if self.gain.any() else data.entries.nnz / data.entries.shape[1]
        return (a_column + len(data.cell)) * self.trial.shape[1]

    def _measure(self, data: Transitions, row: int) -> tuple | None:
        """Add a row's sums, and return what its screening needs."""
        sums, features = self.sums, self.features[row][self.features[row] >= 0]
        table = self.frame.table(data, self.rows[row], self.target[row], features, self.gain[row])
        size = data.design.num_base + len(features)
        try:
            estimate = table.estimate(self.trial[row, :size])
        except InputError:  # the step went where the loss cannot be computed: refuse it
            estimate = table.estimate(self.fallback[row, :size])
            estimate.value = math.inf
        sums.loss[row] += estimate.value
        sums.gradient[row, :size] += estimate.gradient
        sums.hessian[row, :size, :size] += estimate.hessian
        sums.noise[row, :size] += estimate.noise
        sums.crowded[row] += table.crowded
        if not self.screened[row]:
            return None
        return table.listing, estimate.errors, (table.counts * estimate.errors**2).sum()

    def _screen(self, data: Transitions, rows: slice, measured: list[tuple]) -> None:
        listings, errors, totals = zip(*measured, strict=True)
        if self.problem.options.lam != "auto":
            self.sums.scores[rows] += np.concatenate(
                data.features.sums(listings, [e[:, None] for e in errors])
            )
            return
        plain = np.array(data.features.sums(listings, [np.array([e, e * e]).T for e in errors]))
        squared = np.concatenate(data.squares.sums(listings, [e[:, None] ** 2 for e in errors]))
        centre = self.problem.rates.feature_mean
        self.sums.scores[rows] += plain[:, 0]
        self.sums.variances[rows] += (
            squared - 2 * centre * plain[:, 1] + np.outer(totals, centre**2)
        )

    def by_moments(self, data: Transitions) -> None:
        """At degree 2 the data reduces to two matrices, however wide the working sets are."""
        (gram, matched), C, R = data.second_moments, data.design.num_base, len(self.rows)
        slots = np.c_[np.tile(np.arange(C), (R, 1)), C + self.features]
        used = np.c_[np.ones((R, C), bool), self.features >= 0]
        theta = np.zeros((R, len(gram)))
        theta[used.nonzero()[0], slots[used]] = self.trial[used]

        linear, quadratic = gram[0] / 2 - matched[self.target], theta @ gram / 4
        gradient = linear + quadratic
        sums, pairs = self.sums, used[:, :, None] * used[:, None]
        sums.loss += len(data) * math.log(2) + np.vecdot(theta, linear + quadratic / 2)
        sums.gradient += np.take_along_axis(gradient, slots, axis=1) * used
        sums.hessian += gram[slots[:, :, None], slots[:, None]] * pairs / 4
        sums.scores += gradient[self.screened, C:]
