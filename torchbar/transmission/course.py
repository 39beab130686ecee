"""A negative binomial regression on a table of counts, in which some terms follow a course.

"Transmission that moves" in docs/counts-method.md has the model.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..families.counts import log_chance
from .walks import Posterior, Walk, best_of, smooth

OUTSIDE, TRANSMITTED = [0], [1, 2]  # of the terms
MIN_LOG_ODDS, CELLS_COMPARED = 5.0, 2**14  # for one course to be chosen over another
EXPLOSIVE = 1.05  # a steady reproduction number above what drift would give
MIN_OUTSIDE_SHARE = 0.25  # of the events, for drift to be the rival of a course on transmission
MAX_SQUARED_RESIDUAL = 25.0  # Pearson's, so that one stray report does not set a dispersion
MAX_KNOTS = 1024  # of a course; in a longer table it is constant over some steps
OWN_SDS, OWN_MEMORIES = (1e-3, 0.02, 0.05, 0.1, 0.2, 0.5), (1, 4, 16)  # the latter in mean delays
FACTOR_SD = 3.0  # of the log of a factor on a term, which is thus almost free
WEEKDAY_COUNTS = 25.0  # pseudo-events, that shrink a node's weekdays towards those of all nodes
MAX_ITERATIONS, OWN_ITERATIONS, CONVERGED = 20, 3, 0.5  # the last is a gain of log-likelihood
DISPERSION_SHAPE = 8  # of the prior on a node's dispersion: within about half of the common one


@dataclass(frozen=True)
class Table:
    """Arrays are `(T, M)`, and a cell's true mean is the sum of its `terms`.

    Attributes:
        p: 0 where a cell is left out.
        terms: `(3, T, M)`: the events from outside, from the node's own past, and from others.
        history: Each node's delayed counts.
        weekdays: `(T,)`, from 0 to 6; all 0 if steps are not days.
        delay: The mean delay, in steps.
    """

    z: np.ndarray
    p: np.ndarray
    terms: np.ndarray
    history: np.ndarray
    weekdays: np.ndarray
    delay: float

    def favours_transmission(self, against_drift: bool) -> bool:
        """Whether a course on it beats none, and one on the events from outside; by Bayes factors.

        Drift is no rival if even with it nearly all events are transmitted: the two then give much
        the same means, and waves are more often made by transmission. Nor is it if the counts
        grow by themselves. Only busy nodes are read.
        """
        nodes = np.argsort(-self.z.sum(0))[: max(CELLS_COMPARED // len(self.z), 4)]
        by_node = "z", "p", "terms", "history"
        table = replace(self, **{name: getattr(self, name)[..., nodes] for name in by_node})
        steady = CourseFit(table, []).run()
        if np.vdot(steady.means, 1 - steady.shares[0]) > EXPLOSIVE * np.vdot(
            table.p, table.history
        ):
            return True
        needed = CourseFit(table, TRANSMITTED).run().evidence() - MIN_LOG_ODDS
        if steady.evidence() > needed:
            return False
        if not against_drift:
            return True
        drift = CourseFit(table, OUTSIDE).run()
        outside = np.average(drift.shares[0], weights=drift.means)
        return outside < MIN_OUTSIDE_SHARE or drift.evidence() < needed


class CourseFit:
    """Each node has a factor on each term. The `moving` terms are multiplied by a course too.

    Attributes:
        shared, own: The logarithm of the course, `(knots,)` and `(M, knots)`.
        logs: `(M, 3)`: those of the factors.
        by_weekday: `(7, M)`: a factor on the whole mean.
    """

    def __init__(self, table: Table, moving: list[int]) -> None:
        self.table, self.moving, (T, M) = table, np.isin(np.arange(3), moving), table.z.shape
        self.width = -(-T // MAX_KNOTS)
        self.firsts, self.knot = np.arange(0, T, self.width), np.arange(T) // self.width
        self.shared, self.own = np.zeros(len(self.firsts)), np.zeros((M, len(self.firsts)))
        self.logs, self.dispersion = np.zeros((M, 3)), np.full(M, 0.1)
        self.is_day = np.eye(table.weekdays.max() + 1)[table.weekdays]
        self.by_weekday = np.ones((self.is_day.shape[1], M))
        self.variance, self.own_variance, self.occam = 0 * self.shared, 0 * self.own, 0.0
        self.own_weights, self.free, self.instrumented = 0 * self.own, True, False
        self._evaluate()

    def course(self) -> np.ndarray:
        return np.exp((self.shared + self.own).T[self.knot])

    def _evaluate(self) -> None:
        """Each term's share of the mean, and each cell's score and information in its log."""
        table = self.table
        parts = table.terms * np.exp(self.logs.T[:, None])
        parts[self.moving] *= self.course()
        true = parts.sum(0).clip(1e-12)
        self.shares, self.means = parts / true, true * table.p * self.by_weekday[table.weekdays]
        if self.instrumented:  # noise in the history would pass for events from outside
            level = ndimage.gaussian_filter1d(true, table.delay, axis=0, mode="nearest")
            outside = (parts[0] / level).clip(max=1)
            self.shares[1:] *= (1 - outside) / self.shares[1:].sum(0).clip(1e-12)
            self.shares[0] = outside
        self.moves, damping = self.shares[self.moving].sum(0), 1 + self.dispersion * self.means
        self.scores, self.information = (table.z - self.means) / damping, self.means / damping

    def _by_knot(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.firsts) if self.width > 1 else values

    def evidence(self) -> float:
        """The Laplace approximation to the log marginal likelihood."""
        cells = self.table.z, self.means, np.broadcast_to(self.dispersion, self.means.shape)
        return log_chance(*cells).sum() + self.occam

    def run(self, own: bool = False, final: bool = False) -> "CourseFit":
        """With `own`, the nodes may depart from the shared course, which may have second order
        and jumps. That is slower. In a `final` fit the terms keep their sizes.
        """
        self.free, self.instrumented = not final, own
        self._step_weekdays()  # first, or a rough course would take their place
        for iteration in range(MAX_ITERATIONS):
            before = self.means
            if self.moving.any():
                self._step_shared(own and iteration > 2)
            self._step_nodes()
            change = (self.information * np.log((self.means + 1e-9) / (before + 1e-9)) ** 2).sum()
            if change < 2 * CONVERGED and iteration > 4 * own:
                break
        for _ in range(OWN_ITERATIONS * (own and len(self.own) > 1)):
            self._step_own()
            self._step_nodes()
        return self

    def _step_shared(self, thorough: bool) -> None:
        """Fisher scoring in the course and, as they are confounded with it, in common factors."""
        weighted = self.information * self.moves
        weights = self._by_knot(np.vecdot(weighted, self.moves))[None]
        targets = weights * self.shared + self._by_knot(np.vecdot(self.scores, self.moves))
        pull = 1 / len(self.shared) / FACTOR_SD**2
        best = smooth(weights, targets, pull, thorough)

        crossed = self._by_knot(np.vecdot(self.shares, weighted).T)
        shares, along, step = (
            self.shares.reshape(3, -1),
            best.solve(crossed),
            best.mean[0] - self.shared,
        )
        schur = shares * self.information.ravel() @ shares.T - crossed.T @ along
        covariance = np.linalg.inv(schur + np.eye(3) / FACTOR_SD**2)
        prior = self.logs.mean(0) / FACTOR_SD**2
        common = covariance @ (shares @ self.scores.ravel() - crossed.T @ step - prior)
        common *= self.free / max(abs(common).max(), 1)
        self.shared = self.shared + (step - along @ common).clip(-1, 1)
        self.logs += common

        # The variance of the moving terms' sum, which the course and their factors share.
        sizes = np.vecdot(shares, self.means.ravel()) * self.moving
        spread = sizes / sizes.sum().clip(1e-100) - along
        self.variance = best.covariances[0, 0] + np.vecdot(spread @ covariance, spread)
        self.occam = best.occam - best.prior.energy(self.shared)
        self._evaluate()

    def _step_nodes(self) -> None:
        """Each node's factors, weekdays and dispersion."""
        if self.free:
            shares, prior = self.shares.T, np.eye(3) / FACTOR_SD**2
            information = (shares.mT * self.information.T[:, None]) @ shares + prior
            scores = np.vecmat(self.scores.T, shares) - self.logs @ prior
            step = np.linalg.solve(information, scores[..., None])[..., 0]
            self.logs += step / abs(step).max(1, keepdims=True).clip(1)
            self._evaluate()
        self._step_weekdays()
        self._step_dispersion()

    def _step_weekdays(self) -> None:
        if len(self.by_weekday) > 1:
            expected, excess = self.is_day.T @ self.information, self.is_day.T @ self.scores
            seen, exposure = expected + excess, expected / self.by_weekday
            common = ((seen.sum(1) + 1) / (exposure.sum(1) + 1))[:, None]
            factors = common * (seen + WEEKDAY_COUNTS) / (exposure * common + WEEKDAY_COUNTS)
            usual = self.is_day.T @ (self.table.terms.sum(0) * (self.table.p > 0)) + 1e-100
            self.by_weekday = factors / np.average(factors, 0, usual)
            self._evaluate()

    def _step_own(self) -> None:
        """Each node's departure is a stationary autoregression, with a prior that all share."""
        weights = self.own_weights = self._by_knot(self.information * self.moves**2).T
        targets = weights * self.own + self._by_knot(self.scores * self.moves).T
        memories = [max(each * self.table.delay / self.width, 1) for each in OWN_MEMORIES]
        priors = [Walk(1, t / 2 / sd**2, 1 / (2 * t * sd**2)) for sd in OWN_SDS for t in memories]
        best: Posterior = best_of(priors, weights, targets)
        self.own = self.own + (best.mean - self.own).clip(-1, 1)
        self.own_variance = best.covariances[0]
        self._evaluate()

    def errors(self) -> np.ndarray:
        """`(T, M)`: of the log course. A node's own part takes up some of the shared error."""
        left = 1 - (self.own_weights * self.own_variance).clip(max=1)
        return np.sqrt(self.own_variance + left**2 * self.variance).T[self.knot]

    def overall_errors(self) -> np.ndarray:
        """`(T,)`: of the log of the course's mean over the nodes."""
        return np.sqrt(self.variance)[self.knot]

    def _step_dispersion(self) -> None:
        """By moments, with each squared residual corrected for its leverage."""
        variances = (self.variance + self.own_variance).T[self.knot]
        kept = 1 - (self.information * self.moves**2 * variances).clip(max=0.9)
        means, variance = self.means, 1 + self.dispersion * self.means
        weights = kept * means / (1 + means) / variance**2  # discounts clusters at low means
        squares = np.minimum((self.table.z - means) ** 2, MAX_SQUARED_RESIDUAL * means * variance)
        excess = (weights * (squares / kept - means)).sum(0)
        self.dispersion = shrunk_dispersion(excess, (weights * means**2).sum(0))
        self._evaluate()


def shrunk_dispersion(excess: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Each node's moment estimate, `excess / information`, shrunk towards the common one."""
    common = max(excess.sum() / max(information.sum(), 1e-100), 0)
    prior = DISPERSION_SHAPE / max(common, 1e-6) ** 2
    return ((excess + prior * common) / (information + prior)).clip(0)
