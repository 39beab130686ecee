"""A pass over the counts. "The equations" in docs/counts-method.md derives what it adds up."""

from functools import partial
from typing import Any

import numpy as np

from ..support.threads import in_threads
from .event_log import Stretch
from .loops import Edges, Kernel, Variance, histories, less_one, row_products, span_sums, weigh
from .model import Model
from .problem import CountProblem

POOL, NEAR, OWN, NU = range(4)  # a row's first terms; then its covariates, and its listed pairs
LEAST_GUESS = 0.02  # of a node's mean count, so that no step outweighs all the others
STRETCHES_AT_ONCE = 16
ALL_FOR_DELAYS_UP_TO = 2**21  # cells. All pairs share the delays, so a part of more will do.
DELAYS_FROM_ONE_IN = 3


class Sums:
    """The instruments are each node's F, with a background its placebo, and the baseline's terms.

    Attributes:
        exists: `(M, terms)`: which terms each row has. `slopes` has a line for each.
        scores: `(blocks, M, instruments)`: the weighted errors times each instrument.
        slopes: How fast those fall as a term's parameter rises.
        own_slopes: `(M, M)`: of each pair's score in its own weight.
        masses: Likewise, each instrument's weighted sum.
        thinning: `(2, M, M)`: what missed events add to a slope, as noise in F and by the weights.
        span_scores: `(blocks, M, 1 + spans)`, with `span_slopes` and `span_noise` likewise.
        products: Of the nodes' F with each other, with 1, and their noise from thinning.
        tally: `(3, M, cells)`: the errors, the baseline and 1, each weighted by the baseline.
        moments: `(3, M)`: two sums for the dispersion, and the Poisson deviance.
    """

    def __init__(self, problem: CountProblem, model: Model, starts: np.ndarray) -> None:
        """`starts` are those of the background's cells."""
        self.problem, self.model, self.starts = problem, model, starts
        log, A = problem.log, model.weights(problem)
        self.A, self.size, self.base = A, len(A), 1 + model.effects.shape[1]
        self.thinned = bool((log.sources.p < 1).any())
        self._lay_out_kernel()
        self._lay_out_terms()

        self.factors = model.factors()
        self.usual = model.usual
        self.moved = model.driven - model.centre @ A.T  # to the baseline, since it was estimated
        self.missed = self.moved + (self.usual @ (A - self.gains).T).clip(0)
        self.floor = LEAST_GUESS * self.usual + 1e-12
        noise = log.rate * (1 / log.p - 1) * (self.kernel.values @ self.kernel.values)
        self.inflation = A**2 @ noise / log.rate.clip(1e-100)  # of the variance, over the mean

        M, blocks, spans = self.size, log.num_blocks, self.kernel.spans[-1] + 2
        inputs = M * (2 if model.background else 1)
        self.scores = np.zeros((blocks, M, inputs + self.base))
        self.span_scores = np.zeros((blocks, M, spans))
        self.slopes = np.zeros((len(self.rows), inputs + self.base))
        self.own_slopes, self.masses = np.zeros((2, M, inputs))
        self.thinning, self.products = np.zeros((2, M, M)), np.zeros((M + 2, M))
        self.span_slopes, self.span_noise = np.zeros((M, spans, spans)), np.zeros((M, spans))
        self.tally, self.moments = np.zeros((3, M, len(starts))), np.zeros((3, M))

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
        # Which term of its row each pair is in.
        self.places = np.where(
            model.listed, first - 1 + model.listed.cumsum(1), np.where(near, NEAR, OWN)
        )
        self.pairs = targets, sources = (model.listed | own | near).nonzero()

        # Each term's line among the stacked inputs: F, the pools, the neighbours, the baselines.
        lines, nodes = np.zeros(self.exists.shape, int), np.arange(M)[:, None]
        lines[targets, self.places[self.pairs]] = sources
        lines[:, :OWN] = nodes + M * np.r_[1, 2]
        lines[:, NU:first] = nodes + M * np.r_[3 : 3 + self.base]
        self.lines, self.gains = lines[self.exists], (self.A @ model.gain).clip(0)
        numbers = self.exists.cumsum().reshape(self.exists.shape) - 1
        self.edges = Edges(
            np.searchsorted(targets, np.arange(M + 1)),
            np.ascontiguousarray(sources),
            (model.single + model.near * problem.neighbours)[self.pairs],
            self.gains[self.pairs],
            numbers[targets, self.places[self.pairs]],
            np.where(near, problem.neighbours, 1)[self.pairs],
        )

    def contrast(self, by_instrument: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """Each node's instrument less its placebo, at a size that gives both the same weight."""
        if self.model.background is None:
            return by_instrument.copy()
        real, placebo, base = np.split(by_instrument, [self.size, 2 * self.size], axis=-1)
        sizes = self.masses[:, : self.size] / self.masses[:, self.size :].clip(1e-100)
        return np.concatenate([real - sizes.clip(0, 2)[rows] * placebo, base], axis=-1)

    def arrays(self) -> list[np.ndarray]:
        """Everything that passes over different steps add up."""
        return [self.scores, self.span_scores, self.tally, *self._totals()]

    def _totals(self) -> list[np.ndarray]:
        of_weights = self.slopes, self.own_slopes, self.masses, self.thinning
        return [*of_weights, self.span_slopes, self.span_noise, self.products, self.moments]

    def add(self, steps: range) -> "Sums":
        """The stretches that start in these steps."""
        stretches = self.problem.log.stretches
        large = sum(len(each.points) for each in stretches) * self.size > ALL_FOR_DELAYS_UP_TO
        chosen = [n for n, each in enumerate(stretches) if each.start in steps]

        def measure(n: int) -> tuple:
            return self._measure(stretches[n], not (large and n % DELAYS_FROM_ONE_IN))

        for first in range(0, len(chosen), STRETCHES_AT_ONCE):
            some = chosen[first : first + STRETCHES_AT_ONCE]
            found = in_threads(measure, some, 2 * len(stretches[some[0]].points) * self.size)
            for n, (scores, span_scores, cells, tally, *parts) in zip(some, found, strict=True):
                self.scores[stretches[n].block] += scores
                self.span_scores[stretches[n].block] += span_scores
                self.tally[..., cells] += tally
                for total, part in zip(self._totals(), parts, strict=True):
                    total += part
        return self

    def _measure(self, stretch: Stretch, with_delays: bool) -> tuple:
        problem, model, log, points = self.problem, self.model, self.problem.log, stretch.points
        cell = np.searchsorted(self.starts, points, side="right") - 1
        at = partial(_at, cell)
        history, placebo, noise = histories(log.sources, points, self.kernel)
        log.fill_unwatched(stretch, usual := at(self.usual), (history, placebo), self.kernel[:2])
        probe = centred = history
        if model.background:
            placebo += usual - (0 if model.usual_placebo is None else at(model.usual_placebo))
            centred, probe = history - at(model.centre), np.r_[history, placebo]
        base = self._baseline_terms(points, at(self.factors))
        baseline = base[0] * model.nu[:, None]
        mean = baseline + at(model.driven) + self.A @ centred

        y, p = log.at(stretch)
        least = np.maximum(baseline + at(self.missed), baseline / 4) + at(self.floor)
        linear = 1 / p.clip(1e-100) + self.inflation[:, None]
        guess, lengths = least + self.gains @ history, (p > 0) * stretch.lengths
        ratio = (p > 0) / (linear + model.dispersion[:, None] * guess)
        v = Variance(guess, least, linear, model.dispersion, lengths, lengths * ratio / guess)
        errors = ratio * y / guess - v.weights * mean

        near = problem.neighbours @ centred if self.exists[:, NEAR].any() else centred
        inputs = np.concatenate([centred, problem.pool @ centred, near, *base])
        terms, thinning = weigh(inputs, self.lines, v.weights, self.rows), 0 * self.thinning
        # E[y (y - 1/p)] is the square of the mean, times 1 + dispersion.
        excess = y * (y - linear + self.inflation[:, None] - 2 * mean) + lengths * mean**2
        record = log.sources, points, self.kernel, self.edges
        if self.thinned:
            change, covariances = less_one(*record, v, terms)
            errors -= change
            thinning[0], thinning[1][self.pairs] = v.weights @ noise.T, covariances
            excess -= lengths * (self.A**2 @ noise)

        spans = 0, 0, 0
        if with_delays:
            listed = self.A - model.pooled[:, None] * problem.pool
            levels = listed @ (history - centred), listed @ np.broadcast_to(usual, history.shape)
            before_trial = problem.spans.edges[1:, None] - 1 - log.age(points)
            early = (before_trial / problem.spans.widths[:, None]).clip(0, 1)
            spans = span_sums(*record, v, errors, base[0], *levels, early)
        firsts = np.flatnonzero(np.diff(cell, prepend=-1))
        seen = np.divmod(np.flatnonzero(y * p > 0), len(points))
        exposure = v.weights * baseline
        by_cell = errors * baseline, exposure * baseline, exposure
        deviance = np.vecdot(lengths, guess)
        deviance += np.bincount(seen[0], y[seen] * (np.log(y[seen] / guess[seen]) - 1), self.size)
        ratio *= ratio * guess / (1 + guess)  # a stray cluster in a quiet time counts less
        scores = np.c_[errors @ probe.T, np.vecdot(errors, base).T]
        scores[:, : self.size] += self.A * thinning.sum(0)
        return (
            scores,
            spans[0],
            cell[firsts],
            np.array([np.add.reduceat(each, firsts, axis=1) for each in by_cell]),
            np.c_[terms @ probe.T, row_products(terms, base, self.rows)],
            v.weights @ (centred * probe.reshape(-1, *centred.shape)).reshape(probe.shape).T,
            v.weights @ probe.T if model.background else 0,
            thinning,
            *spans[1:],
            _products(centred, noise, stretch.lengths) if self.thinned else 0,
            np.array([np.vecdot(ratio, excess), np.vecdot(ratio * lengths, guess**2), deviance]),
        )

    def _baseline_terms(self, points: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """How the baseline changes with `nu` and with each effect, `(base, M, points)`."""
        problem, model = self.problem, self.model
        if self.base == 1:
            return (factors * np.ones(len(points)))[None]
        mean, deviation = problem.standard
        given = problem.observations.covariates.at(problem.events, points)
        covariates = ((given - mean) / deviation).T
        factors = factors * np.exp((model.effects @ covariates).clip(-30, 30))
        return np.array([factors, *(factors * model.nu[:, None] * each for each in covariates)])


def _at(cell: np.ndarray, by_cell: np.ndarray) -> np.ndarray:
    """`(M, points)`, or `(M, 1)` if there is one cell."""
    if len(by_cell) == 1:
        return by_cell.T
    return by_cell[cell[0] : cell[-1] + 1].T.take(cell - cell[0], 1)


def _products(history: np.ndarray, noise: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.vstack([history * lengths @ history.T, history @ lengths, noise @ lengths])
