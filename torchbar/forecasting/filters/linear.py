"""Filters true counts from a thinned record, one step at a time.

A count is a gamma-Poisson mixture, so the posterior of its missed part has a closed form. Later
steps use the posterior mean. "Predictions" in docs/counts-method.md has the formulas.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, sparse
from torch import Tensor

from ...checks import InputError
from ...families.counts import log_chance
from ...networks.count_predictor import SHOCK_PERSISTENCE, Predictor, with_level_shifts
from ...support.compiled import compiled, subroutine
from .record import CountRecord

MIN_MEAN, MAX_MEAN = 1e-300, 1e15


class Weights(NamedTuple):
    """`A` in CSR form. Each input is a sum of taps: `jumps` times cumulative counts at `lags`."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    groups: np.ndarray  # the block of M inputs that each tap adds to
    lags: np.ndarray
    jumps: np.ndarray


class Cells(NamedTuple):
    z: np.ndarray
    p: np.ndarray  # 0 where not watched
    base: np.ndarray
    season: np.ndarray
    firsts: np.ndarray  # the first step of each step's trial


class Draw(NamedTuple):
    """One path's settings for sampling counts, which before `origin` condition on the record."""

    origin: int
    factors: np.ndarray
    common: float
    level: float  # a factor on the baseline and the long-run mean
    shock: np.ndarray  # holds the previous step's common shock
    random: np.random.Generator


@dataclass
class LinearFilter:
    record: CountRecord
    method = "linear"

    def __post_init__(self) -> None:
        record, self.size = self.record, self.record.num_nodes
        A, delays = record.A.numpy(), record.delays
        first_p = record.p[:1].mean().item()
        self.predictor = record.predictor or Predictor.plain(A, first_p, record.dispersion)
        self.rows = sparse.csr_array(A)
        if delays is None:
            lags = np.arange(record.lags).repeat(2)
            taps = lags, lags + np.tile([0, 1], record.lags), np.tile([1.0, -1.0], record.lags)
        else:
            lags = np.flatnonzero(jumps := np.diff(delays, prepend=0, append=0))
            taps = 0 * lags, lags, jumps[lags]
        starts, columns = self.rows.indptr.astype(int), self.rows.indices.astype(int)
        self.weights = Weights(starts, columns, self.rows.data, *taps)

        z, p, base, fresh = record.arrays()
        firsts = np.maximum.accumulate(np.arange(len(z)) * fresh)
        season = np.ones(len(z)) if record.season is None else record.season
        self.cells = Cells(z, p, base, season, firsts)
        self.means, self.core, self.step = np.empty(z.shape), self.predictor.core(), 0
        averages = np.zeros((len(self.predictor.scales), self.size))
        self.state = self.means, np.zeros((len(z) + 1, self.size)), averages

    def advance(self, stop: int, kept: np.ndarray | None = None) -> np.ndarray:
        """Filter up to this step. Returns the predictor's inputs in the `kept` cells."""
        kept, start, self.step = np.zeros(0, int) if kept is None else kept, self.step, stop
        return _advance(self.cells, self.weights, self.core, self.state, start, stop, kept, None)

    def run(self) -> tuple[Tensor, Tensor, Tensor]:
        """The predicted and the filtered means, and each step's log-likelihood."""
        self.advance(len(self.means))
        (z, p), means = self.cells[:2], self.means
        if not (means < MAX_MEAN).all():
            raise InputError(
                "The expected counts explode. The spectral radius of A is far above 1."
            )
        dispersion = self.predictor.dispersion_at(means)
        filtered = z + (1 - p) * means * (1 + dispersion * z) / (1 + dispersion * p * means)
        scores = log_chance(z, p * means, dispersion).sum(1)
        return tuple(torch.from_numpy(each).to(self.record.A) for each in (means, filtered, scores))  # type: ignore[return-value]

    def missed(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each cell's missed events, given all of the record.

        As in a linear smoother, the filtered mean moves by that variance times later steps' score.
        """
        (z, p), missed = self.cells[:2], self.run()[1].numpy() - self.cells.z
        dispersion, delays = self.predictor.dispersion_at(self.means), self.record.delays
        damping = 1 / (1 + dispersion * p * self.means)
        variance = missed * (1 + (1 - p) * self.means * dispersion * damping)
        # The floor bounds the score, or one event at a tiny mean would imply many missed parents.
        by_lag = self.rows.toarray().reshape(self.size, -1, self.size).swapaxes(0, 1)
        largest = by_lag.max((0, 2)) * (1 if delays is None else delays.max())
        floored_means = self.means + largest * variance.mean() + MIN_MEAN
        scores = (z - p * self.means) * damping / floored_means
        later, bounds = np.zeros(z.shape), np.r_[np.unique(self.cells.firsts), len(z)]
        for start, stop in zip(bounds, bounds[1:] * (p < 1).any(), strict=False):
            if stop - start > 1 and delays is not None:
                parent_scores = scores[stop - 1 : start : -1] @ by_lag[0]
                size = fft.next_fast_len(len(parent_scores) + len(delays), real=True)
                spectra = (fft.rfft(x, size, 0) for x in (parent_scores, delays[:, None]))
                spread = fft.irfft(np.multiply(*spectra), size, 0)
                later[start : stop - 1] = spread[len(parent_scores) - 1 :: -1]
            for lag, weights in enumerate(by_lag[: max(stop - start - 1, 0) * (delays is None)], 1):
                later[start : stop - lag] += scores[start + lag : stop] @ weights
        return (missed + variance * later).clip(0), variance

    def smooth(self) -> Tensor:
        return torch.from_numpy(self.cells.z + self.missed()[0]).to(self.record.A)

    def simulate(
        self, steps: range, origin: int, factors: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """See `ModelForecaster.simulator`."""
        self.advance(steps.start)
        means, counts = np.empty((2, len(factors), len(steps), self.size))
        model, common = (self.cells, self.weights, self.core), self.predictor.common
        rest = self.predictor.rest  # acts as the slowest average; a level shift may only lower it
        averages, rates = np.r_[self.state[2], rest[None]], np.r_[self.core[2], 0]
        changed = with_level_shifts(averages, rates, len(factors), random)
        levels = ((changed[:, -1].sum(1) + 1e-100) / (rest.sum() + 1e-100)).clip(1e-9, 1)
        state = *self.state[:2], changed[:, :-1].copy()
        _simulate(
            *model, state, steps.start, origin, factors, common, levels, random, means, counts
        )
        return means, counts


@compiled
def _advance(
    cells: Cells,
    A: Weights,
    predictor: tuple,
    state: tuple,
    start: int,
    stop: int,
    kept: np.ndarray,
    draw: Draw | None,
) -> np.ndarray:
    """`totals` are cumulative sums of the counts less `rest`, the level before each trial."""
    (weights, rest, rates, dispersion, excess), (means, totals, averages) = predictor, state
    M, K, found, counts = len(rest), len(rates), 0, np.empty(len(rest))
    inputs, terms = np.empty((A.groups[-1] + 1) * M), np.empty(weights.shape[1])
    table, overall, total = np.empty((len(kept), len(terms))), np.empty(K), rest.sum() + 1e-100
    for t in range(start, stop):
        for g in range(0, len(inputs), M):
            inputs[g : g + M] = rest
        for tap in range(len(A.lags)):
            earlier = totals[max(t - A.lags[tap], cells.firsts[t])]
            first, jump = A.groups[tap] * M, A.jumps[tap]
            for j in range(M):
                inputs[first + j] += jump * earlier[j]
        for k in range(K):
            if t == cells.firsts[t]:
                averages[k] = rest
            overall[k] = averages[k].sum() / total
        for m in range(M):
            driven = 0.0
            for entry in range(A.starts[m], A.starts[m + 1]):
                driven += A.values[entry] * inputs[A.columns[entry]]
            terms[0], terms[1], terms[2], mean = cells.base[t, m], rest[m], max(driven, 0.0), 0.0
            for k in range(K):
                terms[3 + k], terms[3 + K + k] = averages[k, m], overall[k] * rest[m]
            if draw is not None:
                level = draw.level * draw.factors[m]  # on the feedback, a factor would compound
                terms[0], terms[1] = terms[0] * level, terms[1] * level
            for k in range(len(terms)):
                mean += weights[m, k] * terms[k]
            if found < len(kept) and kept[found] == t * M + m:
                table[found], found = terms, found + 1

            mean = means[t, m] = min(max(mean * cells.season[t], MIN_MEAN), MAX_MEAN)
            z, p, d = cells.z[t, m], cells.p[t, m], dispersion[m] + excess[m] / mean
            counts[m] = z + (1 - p) * mean * (1 + d * z) / (1 + d * p * mean)
        if draw is not None:
            known = 1.0 * (t < draw.origin)
            step_dispersion = dispersion + excess / means[t]
            _draw(draw, known * cells.z[t], known * cells.p[t], means[t], step_dispersion, counts)
        for m, count in enumerate(counts):
            totals[t + 1, m] = totals[t, m] + count - rest[m]
            for k in range(K):
                averages[k, m] += rates[k] * (count - averages[k, m])
    return table


@subroutine
def _draw(
    draw: Draw,
    z: np.ndarray,
    p: np.ndarray,
    means: np.ndarray,
    dispersion: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Draws a common and a per-node gamma factor given the record, then the missed events."""
    random, common, seen, expected = draw.random, draw.common, 0.0, 0.0
    for m in range(len(z)):
        dispersion[m] = max(dispersion[m] - common, 0) / (1 + common)
        damping = 1 / (1 + dispersion[m] * p[m] * means[m])
        seen, expected = seen + z[m] * damping, expected + p[m] * means[m] * damping
    shock = (1 + draw.shock[0]) / 2  # it fades, or the feedback would compound it
    if expected or not draw.shock[0] or random.random() > SHOCK_PERSISTENCE:
        shock = random.gamma(1 / common + seen, common / (1 + common * expected)) if common else 1.0
    draw.shock[0] = shock
    for m, d in enumerate(dispersion):
        mean = shock * means[m]
        mean *= random.gamma(1 / d + z[m], d / (1 + d * p[m] * mean)) if d else 1.0
        counts[m] = z[m] + random.poisson(min((1 - p[m]) * mean, MAX_MEAN))


@compiled
def _simulate(
    cells: Cells,
    A: Weights,
    predictor: tuple,
    state: tuple,
    start: int,
    origin: int,
    factors: np.ndarray,
    common: float,
    levels: np.ndarray,
    random: np.random.Generator,
    path_means: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Each path writes over the filter's later steps, which the filter will write again."""
    (samples, steps, M), rest, none = counts.shape, predictor[1], np.zeros(0, np.int64)
    means, totals, averages = state
    for path in range(samples):
        draw = Draw(origin, factors[path], common, levels[path], np.zeros(1), random)
        own = means, totals, averages[path]
        _advance(cells, A, predictor, own, start, start + steps, none, draw)
        for t in range(steps):
            for m in range(M):
                count = totals[start + t + 1, m] - totals[start + t, m] + rest[m]
                path_means[path, t, m] = means[start + t, m]
                counts[path, t, m] = abs(np.rint(count))
