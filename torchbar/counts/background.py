"""The background of counts, by the estimator of binary events, from what a pass leaves."""

from dataclasses import replace
from enum import StrEnum

import numpy as np
from scipy import sparse

from ..background.cells import Cells, cut_cells
from ..background.estimate import estimate_background
from ..background.model import Background
from ..families.base import Family
from ..families.counts import COUNTS
from ..support.clock import DAY
from .delays import Spans
from .event_log import Log
from .model import Model
from .problem import CountProblem
from .sums import Sums

YEAR, WEEK = 365.2425 * DAY, 7 * DAY
FEWEST_TURNS = 1.9  # two years of weekly counts are a little short of two years
MANY_TURNS, PARTS_A_TURN = 4, 13
REPEATED = 0.3  # the share of the slow swings that a cycle with few turns must repeat
POINTS_A_CELL = 16  # in a sparse log
GENERATIONS = 4  # through which the background is followed into the mean counts
SLOWER = 3  # reaches: a node's own drift is no faster
MUCH_SLOWER = 32  # reaches, or an eighth of the log: drift that cannot pass for influence
TYPICAL_WEIGHT = 0.3
FAINT = 0.12  # a node's share of events from outside
LEAST_KEPT = 0.05  # of `nu`


class Drift(StrEnum):
    """How fast a background may move, apart from its cycles and its response."""

    ANY = "any"
    SLOW = "far slower than the delays"
    NONE = "none"

    def finest(self, problem: CountProblem) -> int:
        """The width of the narrowest blocks of time."""
        log = problem.log
        if self is Drift.ANY:
            return 1 if log.dense else 1 << max(problem.scale.steps.bit_length() - 2, 0)
        slow = max(min(MUCH_SLOWER * problem.reaches[0], len(log) // 8), 2)
        return slow if self is Drift.SLOW else 2 * len(log)


def blank_background(problem: CountProblem) -> Background:
    if not problem.options.background:
        return Background.flat(np.zeros(1, int), problem.log.size, np.zeros(0))
    log, search, cycles = problem.log, problem.search, _calendar(problem)
    cycles += [f for f in search.cycles if all(abs(f - c) * len(log) > 4 * np.pi for c in cycles)]
    points = sum(len(stretch.points) for stretch in log.stretches)
    most = min(search.most_cells, len(log) if log.dense else max(points // POINTS_A_CELL, 64))
    cycles = [f for f in cycles if len(log) * f / np.pi < most]
    widest = min(np.pi / 4 / max(cycles, default=1e-300), search.grain or np.inf)
    starts = cut_cells(
        problem.events, Drift.ANY.finest(problem), most, widest, most if log.dense else most // 4
    )
    return replace(Background.flat(starts, log.size, np.array(cycles)), grain=search.grain)


def _calendar(problem: CountProblem) -> list[float]:
    """The frequencies of the year and the week, with harmonics, unless covariates have them."""
    clock, terms = problem.events.clock, problem.observations.covariates.terms
    if clock is None or not clock.dated:
        return []
    width = float(clock.width) * (YEAR / 12 if clock.monthly else 1)
    return [
        2 * np.pi * k * width / period
        for name, period, harmonics in (("season", YEAR, 2), ("weekday", WEEK, 3))
        if name not in terms and _comes_round(problem.log, period / width)
        for k in range(1, harmonics + 1)
        if period / k > 2 * width
    ]


def _comes_round(log: Log, period: float) -> bool:
    """In a few turns, an outbreak would fit a wave too. But it is not there again a turn later."""
    if not FEWEST_TURNS < len(log) / period < MANY_TURNS:
        return len(log) / period > FEWEST_TURNS
    parts = min(PARTS_A_TURN, round(period))
    bins = (np.arange(len(log)) * parts / period).astype(int)
    table = np.zeros((bins[-1] + 1, log.size))
    np.add.at(table, (bins[log.steps], log.nodes), log.values)
    table = table / np.bincount(bins).clip(1)[:, None] - log.rate
    soon, next_turn = (np.mean(table[lag:] * table[:-lag]) for lag in (1, parts))
    return next_turn > REPEATED * soon


class Left:
    """The `Residuals` of a pass. Its weights make them vary as Poisson counts would."""

    family: Family = COUNTS

    def __init__(self, sums: Sums) -> None:
        self.sums, self.starts, model = sums, sums.starts, sums.model
        self.own_from = float(SLOWER * model.reach)
        errors, expected, exposure = sums.tally
        observed = errors + expected + exposure * sums.moved.T
        steps = np.broadcast_to(np.diff(self.starts, append=len(sums.problem.log)), errors.shape)
        self.tally = np.stack([steps, observed, expected, expected, expected], axis=-1)

    def coupling(self, width: float) -> np.ndarray:
        """A node's thinning noise enters its own error, and with the other sign its children's."""
        sums, log = self.sums, self.sums.problem.log
        u, dispersion = sums.kernel.values, sums.model.dispersion

        def overlap(lags: np.ndarray) -> np.ndarray:  # of a contrast with itself, so much later
            return np.interp(abs(lags) / width, [0, 1, 2], [1, -0.5, 0])

        noise, rate = log.rate * (1 / log.p - 1), log.rate
        variance = rate * (1 / log.p + sums.inflation + dispersion * rate) + 1e-150
        apart = np.fft.irfft(abs(np.fft.rfft(u, 2 * len(u))) ** 2)[: len(u)]
        siblings = 2 * apart @ overlap(np.arange(len(u))) - apart[0]
        direct = sums.A * noise * (u @ overlap(np.arange(len(u))))
        total = siblings * sums.A * noise @ sums.A.T - direct - direct.T
        return (total - np.diag(sums.inflation * rate)) / np.sqrt(np.outer(variance, variance))


def revise_background(sums: Sums, model: Model, blank: Background, drift: Drift) -> Model:
    """`model` has taken a step since the pass. The mean counts stay where the pass saw them."""
    problem, old, rate = sums.problem, sums.model, sums.problem.log.rate
    left = Left(sums)
    observed, start = left.tally[..., 1].sum(1), old.background or blank
    exposure = sums.tally[1] / (old.nu * sums.factors).T.clip(1e-100)
    found = estimate_background(problem.events, start, left, drift.finest(problem))
    if found is None and old.background is None:
        return model
    if found:  # where next to nothing comes from outside, its course would be all noise
        faint = sums.A @ rate > (1 - FAINT) * rate
        levels = np.where(faint, start.offsets(), found.levels).astype(np.float32)
        amplitudes = np.where(faint, start.amplitudes, found.amplitudes)
        found = replace(found, levels=levels, amplitudes=amplitudes)
    none = np.zeros((1, len(rate)))
    model = replace(
        model, background=found, usual=rate[None], centre=none, driven=none, usual_placebo=None
    )
    factors = model.factors()
    nu = np.maximum(observed / (exposure * factors.T).sum(1).clip(1e-100), LEAST_KEPT * old.nu)
    if found is None:
        return replace(model, nu=nu)

    cells = Cells.of(problem.events, found.starts)
    delay, usual = _delay(cells, problem.spans, model.shares), sums.usual
    for _ in range(GENERATIONS + 1):
        totals = _totals(nu * factors + usual @ sums.A.T, cells)
        usual = (delay @ totals).clip(0)
    drifts = drift is Drift.ANY and (found.widths < MUCH_SLOWER * model.reach).any()
    placebo = _delay(cells, problem.spans, model.placebo(problem)) @ totals if drifts else None
    # A rare event raises the variance of the steps after it, which then count for little.
    centre = usual * rate / (rate + TYPICAL_WEIGHT * sums.kernel.values @ sums.kernel.values)
    return replace(
        model, nu=nu, usual=usual, centre=centre, driven=centre @ sums.A.T, usual_placebo=placebo
    )


def _totals(by_cell: np.ndarray, cells: Cells) -> np.ndarray:
    return np.r_[0 * by_cell[:1], (by_cell * cells.lengths[:, None]).cumsum(0)]


def _delay(cells: Cells, spans: Spans, shares: np.ndarray) -> sparse.csr_array:
    """The map from running totals at the cells' bounds to F in the middle of each cell.

    Before a trial, its first cell goes on.
    """
    starts, earliest = cells.starts, cells.starts.searchsorted(cells.starts - cells.within)
    bounds, jumps = np.r_[starts, cells.length], np.diff(shares / spans.widths, prepend=0, append=0)
    times = (bounds[:-1] + bounds[1:] + 1)[:, None] / 2 - spans.edges[jumps != 0]
    cell = (bounds.searchsorted(times, "right") - 1).clip(earliest[:, None], len(starts) - 1)
    part = (times - bounds[cell]) / cells.lengths[cell]
    values = np.c_[1 - part, part] * np.tile(jumps[jumps != 0], 2)
    rows = np.arange(len(starts) + 1) * values.shape[1]
    return sparse.csr_array(
        (values.ravel(), np.c_[cell, cell + 1].ravel(), rows), (len(starts), len(bounds))
    )
