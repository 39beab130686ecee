"""A pass over the counts. "The equations" in docs/counts-method.md derives what it adds up."""

from typing import Any, NamedTuple

import numpy as np

from ..events import ages_at
from ..support.threads import in_threads
from . import loops
from .event_log import Stretch
from .loops import Edges, Kernel, WorkingVariance
from .model import Model
from .problem import CountProblem

POOL, NEAR, OWN, NU = range(4)  # a row's first terms; its covariates and listed pairs follow
MIN_WORKING_MEAN = 0.02  # as a share of the node's mean count, so that no step's weight dominates
STRETCHES_AT_ONCE = 16  # given to the threads together; bounds the memory of their results
SUBSAMPLE_DELAYS_ABOVE = 2**21  # cells; all pairs share the delays, so a subsample then suffices
DELAY_SUBSAMPLING = 3  # that subsample is one stretch in so many


class Statistics(NamedTuple):
    """Sums over time. Each "Jacobian" is the negative Jacobian of the scores.

    The instruments are each node's F', then its placebo if there is a background, then the
    baseline's gradient. One stretch's part has no axis of blocks, and 0 for what it skips.
    """

    scores: Any  # (blocks, M, instruments): weighted residual times instrument
    span_scores: Any  # (blocks, M, 1 + spans): the scores of `nu` and of the delays' shares
    tally: Any  # (3, M, intervals): residual, baseline and 1, each times weight and baseline
    jacobian: Any  # (terms of all rows, instruments)
    own_jacobian: Any  # (M, inputs): of each pair's score in that pair's weight
    instrument_sums: Any  # (M, inputs): weighted, to scale the placebos
    thinning: Any  # (2, M, M): the bias of `own_jacobian`, from noise in F' and via the weights
    span_jacobian: Any  # (M, 1 + spans, 1 + spans)
    span_noise: Any  # (M, 1 + spans): the bias that thinning adds to that one's diagonal
    history_moments: Any  # (M + 2, M): the cross products of F', its sums, its thinning variance
    residual_moments: Any  # (3, M): the dispersion's score at 0, its information, half the deviance


class Sums:
    """Accumulates the `totals` of one pass, at a fixed model.

    Attributes:
        base: The number of the baseline's terms: `nu` and the covariates.
        exists: `(M, terms)`: which terms each row has. `rows` gives the row of each.
        pairs: The targets and sources with a weight beyond the pool's.
        term_of_pair: `(M, M)`: the term of its row that each of those belongs to.
    """

    def __init__(self, problem: CountProblem, model: Model, starts: np.ndarray) -> None:
        """`starts` are the first steps of the intervals within which the background is constant."""
        self.problem, self.model, self.starts = problem, model, starts
        log, A = problem.log, model.weights(problem)
        self.A, self.size, self.base = A, len(A), 1 + model.effects.shape[1]
        self.thinned = bool((log.by_node.p < 1).any())
        self._lay_out_kernel()
        self._lay_out_terms()

        self.factors = model.factors()
        self.baseline_shift = model.driven - model.centre @ A.T  # since the background was fitted
        self.unrecorded_input = self.baseline_shift + (model.usual @ (A - self.gains).T).clip(0)
        noise = log.rate * (1 / log.p - 1) * (self.kernel.values @ self.kernel.values)
        self.extra_variance = A**2 @ noise / log.rate.clip(1e-100)  # from noise in F', per event

        M, blocks = self.size, log.num_blocks
        spans = self.kernel.spans[-1] + 2 if problem.delays is None else 0
        inputs = M * (2 if model.centred else 1)
        self.totals = Statistics(
            scores=np.zeros((blocks, M, inputs + self.base)),
            span_scores=np.zeros((blocks, M, spans)),
            tally=np.zeros((3, M, len(starts))),
            jacobian=np.zeros((len(self.rows), inputs + self.base)),
            own_jacobian=np.zeros((M, inputs)),
            instrument_sums=np.zeros((M, inputs)),
            thinning=np.zeros((2, M, M)),
            span_jacobian=np.zeros((M, spans, spans)),
            span_noise=np.zeros((M, spans)),
            history_moments=np.zeros((M + 2, M)),
            residual_moments=np.zeros((3, M)),
        )

    def _lay_out_kernel(self) -> None:
        model, spans = self.model, self.problem.spans
        placebo = model.placebo(self.problem) * (model.usual_placebo is not None)
        count = np.flatnonzero((spans.edges[:-1] <= model.reach) | (placebo > 0))[-1] + 1
        self.shares, self.placebo = model.shares[:count], placebo[:count]
        widths = spans.widths[:count]
        values, flat = (np.r_[0, (x / widths).repeat(widths)] for x in (self.shares, self.placebo))
        self.kernel = Kernel(values, flat, np.r_[0, np.arange(count).repeat(widths)])

    def _lay_out_terms(self) -> None:
        problem, model, M, first = self.problem, self.model, self.size, NU + self.base
        own, near = np.diag(problem.single.diagonal()), problem.neighbours > 0
        counts = first + model.listed.sum(1)
        self.exists = np.arange(counts.max()) < counts[:, None]
        self.exists[:, :NU] = np.c_[problem.pool.any(1), near.any(1), own.diagonal()]
        self.rows = self.exists.nonzero()[0]
        listed_term = first - 1 + model.listed.cumsum(1)
        self.term_of_pair = np.where(model.listed, listed_term, np.where(near, NEAR, OWN))
        self.pairs = targets, sources = (model.listed | own | near).nonzero()

        # Each term's index among the stacked inputs: F', the pools, the neighbours, the baselines.
        indices, nodes = np.zeros(self.exists.shape, int), np.arange(M)[:, None]
        indices[targets, self.term_of_pair[self.pairs]] = sources
        indices[:, :OWN] = nodes + M * np.r_[1, 2]
        indices[:, NU:first] = nodes + M * np.r_[3 : 3 + self.base]
        self.input_of_term, self.gains = indices[self.exists], (self.A @ model.gain).clip(0)
        numbers = self.exists.cumsum().reshape(self.exists.shape) - 1
        self.edges = Edges(
            np.searchsorted(targets, np.arange(M + 1)),
            np.ascontiguousarray(sources),
            (model.single + model.near * problem.neighbours)[self.pairs],
            self.gains[self.pairs],
            numbers[targets, self.term_of_pair[self.pairs]],
            np.where(near, problem.neighbours, 1)[self.pairs],
        )

    def baseline_gradient(self, points: np.ndarray) -> np.ndarray:
        """The baseline's derivatives in `nu` and in each effect, `(base, M, points)`."""
        problem, model = self.problem, self.model
        intervals = np.searchsorted(self.starts, points, side="right") - 1
        factors = self.factors.take(intervals, 0, mode="clip").T.copy()  # there may be only one
        if self.base == 1:
            return factors[None]
        mean, deviation = problem.standard
        given = problem.observations.covariates.at(problem.events, points)
        covariates = ((given - mean) / deviation).T
        factors = factors * np.exp((model.effects @ covariates).clip(-30, 30))
        return np.array([factors, *(factors * model.nu[:, None] * each for each in covariates)])

    def contrast(self, by_instrument: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """Subtract from each node's instrument its placebo, scaled to the same weighted sum."""
        if not self.model.centred:
            return by_instrument.copy()
        real, placebo, base = np.split(by_instrument, [self.size, 2 * self.size], axis=-1)
        sums = self.totals.instrument_sums
        sizes = sums[:, : self.size] / sums[:, self.size :].clip(1e-100)
        return np.concatenate([real - sizes.clip(0, 2)[rows] * placebo, base], axis=-1)

    def arrays(self) -> list[np.ndarray]:
        """The arrays to add up when several processes share a pass."""
        return list(self.totals)

    def add(self, steps: range) -> "Sums":
        """Add the statistics of the stretches that start in these steps."""
        stretches, totals = self.problem.log.stretches, self.totals
        large = sum(len(each.points) for each in stretches) * self.size > SUBSAMPLE_DELAYS_ABOVE
        chosen = [n for n, each in enumerate(stretches) if each.start in steps]

        def measure(n: int) -> tuple[np.ndarray, Statistics]:
            return self._measure(stretches[n], not (large and n % DELAY_SUBSAMPLING))

        for first in range(0, len(chosen), STRETCHES_AT_ONCE):
            some = chosen[first : first + STRETCHES_AT_ONCE]
            found = in_threads(measure, some, 2 * len(stretches[some[0]].points) * self.size)
            for n, (intervals, part) in zip(some, found, strict=True):
                totals.scores[stretches[n].block] += part.scores
                totals.span_scores[stretches[n].block] += part.span_scores
                totals.tally[..., intervals] += part.tally
                for total, addend in zip(totals[3:], part[3:], strict=True):  # not split by time
                    total += addend
        return self

    def _measure(self, stretch: Stretch, with_delays: bool) -> tuple[np.ndarray, Statistics]:
        """The intervals of the background that a stretch overlaps, and its statistics."""
        at = ModelAtPoints(self, stretch)
        weights, instruments, centred = at.variance.weights, at.instruments, at.centred
        residuals, terms, thinning = at.residuals_and_terms()
        scores = np.c_[residuals @ instruments.T, np.vecdot(residuals, at.base).T]
        scores[:, : self.size] += self.A * thinning.sum(0)  # missed events enter F' twice
        with_delays &= self.problem.delays is None
        spans = at.span_statistics(residuals) if with_delays else (0, 0, 0)
        intervals, tally = at.tally(residuals)
        squares = (centred * instruments.reshape(-1, *centred.shape)).reshape(instruments.shape)
        return intervals, Statistics(
            scores=scores,
            span_scores=spans[0],
            tally=tally,
            jacobian=np.c_[terms @ instruments.T, loops.row_products(terms, at.base, self.rows)],
            own_jacobian=weights @ squares.T,
            instrument_sums=weights @ instruments.T if self.model.centred else 0,
            thinning=thinning,
            span_jacobian=spans[1],
            span_noise=spans[2],
            history_moments=at.history_moments() if self.thinned else 0,
            residual_moments=at.residual_moments(),
        )


class ModelAtPoints:
    """A pass's model, evaluated on one stretch. Arrays are `(M, points)`; `y` is `Z / p`."""

    def __init__(self, sums: Sums, stretch: Stretch) -> None:
        self.sums, self.stretch, model, log = sums, stretch, sums.model, sums.problem.log
        (self.y, self.p), points = log.at(stretch), stretch.points
        self.interval = np.searchsorted(sums.starts, points, side="right") - 1

        # The regressors F', the instruments and the conditional mean.
        self.history, placebo, self.noise = loops.histories(log.by_node, points, sums.kernel)
        self.usual = self._expand(model.usual)
        self.base = sums.baseline_gradient(points)
        if model.transmission is None:
            log.fill_unwatched(stretch, self.usual, (self.history, placebo), sums.kernel[:2])
        else:  # dividing a cell's equation by G leaves that of steady transmission
            gain = model.transmission[points].T
            self.y, self.p, self.base = self.y / gain, self.p * gain, self.base / gain
            self.history /= log.watched_share(stretch, sums.kernel.values)
        self.instruments = self.centred = self.history
        if model.centred:
            placebo_mean = 0 if model.usual_placebo is None else self._expand(model.usual_placebo)
            placebo += self.usual - placebo_mean
            self.centred = self.history - self._expand(model.centre)
            self.instruments = np.r_[self.history, placebo]
        self.baseline = self.base[0] * model.nu[:, None]
        self.mean = self.baseline + self._expand(model.driven) + sums.A @ self.centred

        # The working variance, whose inverse weights the equations.
        floor = np.maximum(self.baseline + self._expand(sums.unrecorded_input), self.baseline / 4)
        floor = floor + (MIN_WORKING_MEAN * self.usual + 1e-12)
        linear = 1 / self.p.clip(1e-100) + sums.extra_variance[:, None]
        working, lengths = floor + sums.gains @ self.history, (self.p > 0) * stretch.lengths
        self.mean_over_variance = (self.p > 0) / (linear + model.dispersion[:, None] * working)
        weights = lengths * self.mean_over_variance / working
        self.variance = WorkingVariance(working, floor, linear, model.dispersion, lengths, weights)
        self.loop_inputs = log.by_node, points, sums.kernel, sums.edges, self.variance

    def _expand(self, by_interval: np.ndarray) -> np.ndarray:
        """From `(intervals, M)` to `(M, points)`, or to `(M, 1)` if there is one interval."""
        if len(by_interval) == 1:
            return by_interval.T
        first, last = self.interval[0], self.interval[-1]
        return by_interval[first : last + 1].T.take(self.interval - first, 1)

    def residuals(self) -> np.ndarray:
        """Weighted, and not corrected for thinning."""
        v = self.variance
        return self.mean_over_variance * self.y / v.mean - v.weights * self.mean

    def residuals_and_terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weighted residuals and regressors, corrected for thinning, and `thinning`."""
        sums, v, centred = self.sums, self.variance, self.centred
        residuals = self.residuals()
        near = sums.problem.neighbours @ centred if sums.exists[:, NEAR].any() else centred
        inputs = np.concatenate([centred, sums.problem.pool @ centred, near, *self.base])
        terms = loops.weigh(inputs, sums.input_of_term, v.weights, sums.rows)
        thinning = np.zeros_like(sums.totals.thinning)
        if sums.thinned:
            change, covariances = loops.leave_one_out(*self.loop_inputs, terms)
            residuals -= change
            thinning[0], thinning[1][sums.pairs] = v.weights @ self.noise.T, covariances
        return residuals, terms, thinning

    def span_statistics(self, residuals: np.ndarray) -> tuple:
        """The scores, Jacobian and thinning noise in the shares of the delays."""
        problem, history = self.sums.problem, self.history
        unpooled = self.sums.A - self.sums.model.pooled[:, None] * problem.pool
        centres = unpooled @ (history - self.centred)
        usual = unpooled @ np.broadcast_to(self.usual, history.shape)
        before_trial = (
            problem.spans.edges[1:, None] - 1 - ages_at(problem.events, self.stretch.points)
        )
        early = (before_trial / problem.spans.widths[:, None]).clip(0, 1)
        return loops.span_sums(*self.loop_inputs, residuals, self.base[0], centres, usual, early)

    def tally(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        firsts = np.flatnonzero(np.diff(self.interval, prepend=-1))
        exposure = self.variance.weights * self.baseline
        parts = residuals * self.baseline, exposure * self.baseline, exposure
        return self.interval[firsts], np.array([np.add.reduceat(x, firsts, axis=1) for x in parts])

    def history_moments(self) -> np.ndarray:
        centred, lengths = self.centred, self.stretch.lengths
        return np.vstack([centred * lengths @ centred.T, centred @ lengths, self.noise @ lengths])

    def residual_moments(self) -> np.ndarray:
        sums, y, v, ratio = self.sums, self.y, self.variance, self.mean_over_variance
        # E[y (y - 1/p)] = mean² (1 + dispersion), so `excess` estimates dispersion mean².
        excess = y * (y - v.linear + sums.extra_variance[:, None] - 2 * self.mean)
        excess += v.lengths * self.mean**2
        if sums.thinned:
            excess -= v.lengths * (sums.A**2 @ self.noise)
        weights = ratio * (ratio * v.mean / (1 + v.mean))  # discounts clusters where means are low
        information = np.vecdot(weights * v.lengths, v.mean**2)
        seen = np.divmod(np.flatnonzero(y * self.p > 0), y.shape[1])
        deviance = np.vecdot(v.lengths, v.mean)
        deviance += np.bincount(seen[0], y[seen] * (np.log(y[seen] / v.mean[seen]) - 1), sums.size)
        return np.array([np.vecdot(weights, excess), information, deviance])
