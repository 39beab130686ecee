"""What one pass of the solver adds up over the data, and three ways to compute it."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ...checks import InputError
from .columns import with_values
from .losses import Losses
from .rows import Rows
from .transitions import Transitions


@dataclass
class Sums:
    """For the unconverged rows and, of those, the rows being screened."""

    loss: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    noise: np.ndarray  # the variance of the gradient
    crowded: np.ndarray  # the steps with too many events for a sum over subsets
    scores: np.ndarray  # (screened, features): the gradient outside the working set
    variances: np.ndarray  # the same shape: its noise, if the penalty level is automatic


class Pass:
    """The unconverged `rows` in a pass, each evaluated at its trial point."""

    def __init__(self, losses: Losses, state: Rows, rows: np.ndarray, screened: np.ndarray) -> None:
        self.losses, self.problem, self.state = losses, losses.problem, state
        self.rows, self.screened, self.target = rows, screened, state.target[rows]
        width = (state.features[rows] >= 0).sum(1).max(initial=0)
        self.features = state.features[rows, :width]  # padded with -1
        self.trial = state.trial[rows, : state.num_base + width]
        (R, K), outside = self.trial.shape, (screened.sum(), self.problem.allowed.shape[1])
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
        return not (self.losses.background or data.has_gaps or self.state.bounded[self.rows].any())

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
            rates = np.zeros(u.shape[1])
            rates[self.target] = rate[:, 0]
            # A squared error is the squared rate, plus this where there is a record.
            extra = with_values(u, u.data * (u.data - 2 * np.repeat(rates, np.diff(u.indptr))))
            plain, squared = (
                rate**2 * x.totals + x.against(extra)[self.target]
                for x in (data.features, data.squares)
            )
            total = n * rate**2 + data.powers(extra)[1, self.target, None]
            sums.variances += self._centred(total, plain, squared)[self.screened]

    def by_patterns(self, data: Transitions) -> None:
        """The general way, row by row."""
        done, measure = 0, partial(self._measure, data)
        for measured in self.losses.in_groups(data, self.state, measure, range(len(self.rows))):
            if screened := [found for found in measured if found]:
                self._screen(data, slice(done, done + len(screened)), screened)
                done += len(screened)

    def _measure(self, data: Transitions, row: int) -> tuple | None:
        """Add a row's sums, and return what its screening needs."""
        sums, size = self.sums, self.state.size(self.rows[row])
        table = self.losses.table(data, self.state, self.rows[row])
        try:
            estimate = table.estimate(self.trial[row, :size])
        except InputError:  # the step went where the loss cannot be computed: refuse it
            estimate = table.estimate(self.state.theta[self.rows[row], :size])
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
            scores = data.features.sums(listings, [e[:, None] for e in errors])
            self.sums.scores[rows] += np.concatenate(scores)
            return
        plain = np.array(data.features.sums(listings, [np.array([e, e * e]).T for e in errors]))
        squared = np.concatenate(data.squares.sums(listings, [e[:, None] ** 2 for e in errors]))
        self.sums.scores[rows] += plain[:, 0]
        self.sums.variances[rows] += self._centred(np.array(totals)[:, None], plain[:, 1], squared)

    def _centred(self, total: np.ndarray, plain: np.ndarray, squared: np.ndarray) -> np.ndarray:
        """The sum of `error**2 * (x - mean)**2`, from those of `error**2` times 1, x and x**2."""
        centre = self.problem.rates.feature_mean
        return squared - 2 * centre * plain + centre**2 * total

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
