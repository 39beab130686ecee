"""The background of counts: the estimator for binary events, applied to a pass's residuals."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..background.cells import Cells, cut_cells
from ..background.estimate import estimate_background
from ..background.model import Background
from ..families.base import Family
from ..families.counts import COUNTS
from ..support.clock import DAY, YEAR
from .event_log import EventLog
from .model import Model
from .problem import CountProblem, Spans
from .sums import Sums

YEARS = YEAR / DAY / 7, YEAR / DAY, 12  # in the steps that a table with no dates may have
MIN_PERIODS = 1.9  # in the log, to fit a cycle; 104 weeks are a little short of two years
UNTESTED_PERIODS = 4  # with fewer, a cycle must be seen to recur
BINS_PER_PERIOD = 13  # for that test
MIN_RECURRENCE = 0.3  # the autocovariance at one period, over that at one bin
POINTS_PER_INTERVAL = 16  # of the background, on average, in a sparse log
GENERATIONS = 4  # of offspring, through which the background is propagated into the mean counts
OWN_DRIFT_REACHES = 3  # the shortest time scale of a single node's drift, in reaches
SLOW_DRIFT_REACHES = 32  # drift this slow, or an eighth of the log, cannot mimic influence
TYPICAL_WEIGHT = 0.3  # of an edge, to approximate the weighted mean of F
MIN_OUTSIDE_SHARE = 0.12  # of a node's events, for its background to be estimated
MIN_NU_RATIO = 0.05  # the new `nu` over the old, in one revision


def finest_drift(problem: CountProblem, slow: bool = False) -> int:
    """The width of the narrowest blocks of time. `slow` drift cannot mimic autoregression."""
    if slow:
        return max(min(SLOW_DRIFT_REACHES * problem.reaches[0], len(problem.log) // 8), 2)
    return 1 if problem.log.dense else 1 << max(problem.scale.steps.bit_length() - 2, 0)


def blank_background(problem: CountProblem) -> Background:
    """A flat background, with the intervals of time and the frequencies that the fit may use."""
    if not problem.options.background:
        return Background.flat(np.zeros(1, int), problem.log.size, np.zeros(0))
    log, search, cycles = problem.log, problem.search, _calendar(problem)
    cycles += [f for f in search.cycles if all(abs(f - c) * len(log) > 4 * np.pi for c in cycles)]
    points = sum(len(stretch.points) for stretch in log.stretches)
    most = min(search.most_cells, len(log) if log.dense else max(points // POINTS_PER_INTERVAL, 64))
    cycles = [f for f in cycles if len(log) * f / np.pi < most]
    widest = min(np.pi / 4 / max(cycles, default=1e-100), search.grain or np.inf)
    fine = most if log.dense else most // 4
    starts = cut_cells(problem.events, finest_drift(problem), most, widest, fine)
    return replace(Background.flat(starts, log.size, np.array(cycles)), grain=search.grain)


def _calendar(problem: CountProblem) -> list[float]:
    """The frequencies of the year and the week, with harmonics, unless covariates have them.

    The steps of a table with no dates may be weeks, days or months, if its counts show that year.
    """
    clock, terms, log = problem.events.clock, problem.observations.covariates.terms, problem.log
    if year := clock and clock.year:
        periods = {"season": (year, 2), "weekday": (year * 7 * DAY / YEAR, 3)}
        found = [x for name, x in periods.items() if name not in terms and _recurs(log, x[0], True)]
    else:
        found = [(year, 2) for year in YEARS if log.dense and _recurs(log, year, False)][:1]
    return [2 * np.pi * k / x for x, most in found for k in range(1, most + 1) if x / k > 2]


def _recurs(log: EventLog, period: float, dated: bool) -> bool:
    """Whether a cycle may be fitted. Over few periods one outbreak would fit, but not recur."""
    if len(log) / period < MIN_PERIODS or (dated and len(log) / period >= UNTESTED_PERIODS):
        return len(log) / period > MIN_PERIODS
    parts = min(BINS_PER_PERIOD, round(period))
    bins = (np.arange(len(log)) * parts / period).astype(int)
    table = np.bincount(
        bins[log.steps] * log.size + log.nodes, log.values, (bins[-1] + 1) * log.size
    )
    table = table.reshape(-1, log.size) / np.bincount(bins).clip(1)[:, None] - log.rate
    lags = 1, parts // 2, parts
    next_bin, opposite, next_period = (np.mean(table[k:] * table[: len(table) - k]) for k in lags)
    if dated:
        return next_period > MIN_RECURRENCE * next_bin
    return next_period - max(opposite, 0) > MIN_RECURRENCE * np.mean(table**2)


class PassResiduals:
    """The `Residuals` of a pass. Its weights make them vary as Poisson counts would."""

    family: Family = COUNTS

    def __init__(self, sums: Sums) -> None:
        self.sums, self.starts, model = sums, sums.starts, sums.model
        self.own_from = float(OWN_DRIFT_REACHES * model.reach)
        residuals, expected, exposure = sums.totals.tally
        observed = residuals + expected + exposure * sums.baseline_shift.T
        steps = np.broadcast_to(np.diff(self.starts, append=len(sums.problem.log)), residuals.shape)
        self.tally = np.stack([steps, observed, expected, expected, expected], axis=-1)

    def coupling(self, width: float) -> np.ndarray:
        """Thinning noise enters a node's own residual, and its children's with the other sign."""
        sums, log = self.sums, self.sums.problem.log
        u, dispersion = sums.kernel.values, sums.model.dispersion

        def overlap(lags: np.ndarray) -> np.ndarray:  # the autocorrelation of a Haar contrast
            return np.interp(abs(lags) / width, [0, 1, 2], [1, -0.5, 0])

        noise, rate = log.rate * (1 / log.p - 1), log.rate
        variance = rate * (1 / log.p + sums.extra_variance + dispersion * rate) + 1e-100
        autocorrelation = np.fft.irfft(abs(np.fft.rfft(u, 2 * len(u))) ** 2)[: len(u)]
        siblings = 2 * autocorrelation @ overlap(np.arange(len(u))) - autocorrelation[0]
        direct = sums.A * noise * (u @ overlap(np.arange(len(u))))
        total = siblings * sums.A * noise @ sums.A.T - direct - direct.T
        return (total - np.diag(sums.extra_variance * rate)) / np.sqrt(np.outer(variance, variance))


def revise_background(sums: Sums, model: Model, blank: Background, finest: int) -> Model:
    """Refit the background, keeping the pass's mean counts. `model` is one step past its model."""
    problem, old, rate = sums.problem, sums.model, sums.problem.log.rate
    residuals = PassResiduals(sums)
    observed, start = residuals.tally[..., 1].sum(1), old.background or blank
    exposure = sums.totals.tally[1] / (old.nu * sums.factors).T.clip(1e-100)
    found = estimate_background(problem.events, start, residuals, finest)
    if found is None and old.background is None:
        return model
    if found:  # a node with almost no events from outside keeps its old one: a fit would be noise
        endogenous = sums.A @ rate > (1 - MIN_OUTSIDE_SHARE) * rate
        levels = np.where(endogenous, start.offsets(), found.levels).astype(np.float32)
        amplitudes = np.where(endogenous, start.amplitudes, found.amplitudes)
        found = replace(found, levels=levels, amplitudes=amplitudes)
    zeros = np.zeros((1, len(rate)))
    model = replace(
        model, background=found, usual=rate[None], centre=zeros, driven=zeros, usual_placebo=None
    )
    factors = model.factors()
    nu = np.maximum(observed / (exposure * factors.T).sum(1).clip(1e-100), MIN_NU_RATIO * old.nu)
    if found is None:
        return replace(model, nu=nu)

    cells = Cells.of(problem.events, found.starts)
    delay, usual = _delay_matrix(cells, problem.spans, model.shares), old.usual
    for _ in range(GENERATIONS + 1):
        means = nu * factors + usual @ sums.A.T
        totals = np.r_[0 * means[:1], (means * cells.lengths[:, None]).cumsum(0)]
        usual = (delay @ totals).clip(0)
    fast = (found.widths < SLOW_DRIFT_REACHES * model.reach).any()
    fast &= finest == finest_drift(problem)
    placebo = _delay_matrix(cells, problem.spans, model.placebo(problem)) @ totals if fast else None
    # A rare event raises the variance of the steps after it, which lowers their weights.
    centre = usual * rate / (rate + TYPICAL_WEIGHT * sums.kernel.values @ sums.kernel.values)
    return replace(
        model, nu=nu, usual=usual, centre=centre, driven=centre @ sums.A.T, usual_placebo=placebo
    )


def _delay_matrix(cells: Cells, spans: Spans, shares: np.ndarray) -> sparse.csr_array:
    """The matrix that takes cumulative counts at the intervals' bounds to F at their middles.

    A trial's first interval is extrapolated to the time before it.
    """
    starts, earliest = cells.starts, cells.starts.searchsorted(cells.starts - cells.within)
    bounds, jumps = np.r_[starts, cells.length], np.diff(shares / spans.widths, prepend=0, append=0)
    times = (bounds[:-1] + bounds[1:] + 1)[:, None] / 2 - spans.edges[jumps != 0]
    cell = (bounds.searchsorted(times, "right") - 1).clip(earliest[:, None], len(starts) - 1)
    part = (times - bounds[cell]) / cells.lengths[cell]
    values = np.c_[1 - part, part] * np.tile(jumps[jumps != 0], 2)
    rows = np.arange(len(starts) + 1) * values.shape[1]
    columns = np.c_[cell, cell + 1].ravel()
    return sparse.csr_array((values.ravel(), columns, rows), (len(starts), len(bounds)))
