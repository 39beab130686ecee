"""Fits a network's `Predictor` to the latest recorded counts, by their one-step likelihood."""

from dataclasses import replace

import numpy as np
from scipy import optimize, sparse, special

from ...data.windows import Observations
from ...families.counts import log_chance
from ...networks.count_predictor import TERMS, Predictor, common_variance
from ...networks.counts import CountNetwork
from ...support.threads import one_blas_thread
from ..filters.linear import LinearFilter
from ..inputs import prepare_counts

SCALES = np.array([0.25, 1.5, 6, 26])  # of the fading averages, in mean delays
LATEST_CELLS, MOST_FITTED = 2**21, 2**15
SEARCH = {"ftol": 1e-6, "maxiter": 60, "maxcor": 20}
ROUNDS = 3
FIRST_WEIGHT = 0.05  # of the terms that the network itself does not have
LEAST_DISPERSION, FIRST_EXCESS = 1e-3, 0.3
# The priors' deviations, on logarithms. A node has factors for the outside, itself and the rest.
SHARED_SD, NODE_SD, NOISE_SD = 3.0, (2.0, 0.2, 1.5), 0.2
SEASON_SD = 0.15, 0.07, 0.3  # of a wave, a week of the year and a place in a trial


@one_blas_thread()
def fit_predictor(network: CountNetwork, seen: Observations, rate: np.ndarray) -> Predictor:
    """The filter's guesses at missed events are among the inputs, so those take a few rounds."""
    timeline, size, delays = network.timeline, len(rate), network.delays.numpy()
    assert timeline is not None
    latest = seen.latest(LATEST_CELLS)
    season, sizes = timeline.season(latest.events)
    weights = np.full((size, TERMS + 2 * len(SCALES)), FIRST_WEIGHT)
    weights[:, [0, 2]] = 1 - FIRST_WEIGHT * (weights.shape[1] - 2)
    fitted = first = Predictor(
        weights,
        rest=np.maximum(rate, 0.5 / len(seen)),
        scales=SCALES * (delays @ np.arange(1, len(delays) + 1)),
        dispersion=network.dispersion.numpy().clip(LEAST_DISPERSION),
        excess=np.full(size, FIRST_EXCESS),
        season=np.zeros(season.shape[1]),
    )
    given = latest.covariates.table(slice(None))
    network = replace(network, predictor=first)
    record = prepare_counts(network, latest.events, latest.recording, given)

    def filter_with(predictor: Predictor) -> LinearFilter:
        factors = np.exp(season @ predictor.season)
        return LinearFilter(replace(record, predictor=predictor, season=factors))

    values = None
    for _ in range(ROUNDS if (record.p * record.watched < 1).any() else 1):
        objective = Score(first, filter_with(fitted), season, sizes)
        fitted = objective.predictor(values := objective.minimise(values))

    engine = filter_with(fitted)
    engine.advance(len(record))
    z, expected = engine.cells.z, engine.cells.p * engine.means
    damping = 1 / (1 + fitted.dispersion_at(engine.means) * expected)
    return replace(fitted, common=common_variance(z, expected, damping))


class Score:
    """The negative log posterior and its gradient, in parameters whose priors are standard."""

    def __init__(
        self, first: Predictor, engine: LinearFilter, season: sparse.csr_array, sizes: list[int]
    ) -> None:
        (size, terms), (z, p) = first.weights.shape, (each.ravel() for each in engine.cells[:2])
        # Of many cells, a sample: those with a record and those with none, each with its weight.
        filled, random = z > 0, np.random.default_rng(0)
        chances = (MOST_FITTED / np.bincount(filled[p > 0], minlength=2).clip(1)).clip(max=1)
        kept = np.flatnonzero((p > 0) & (random.random(len(z)) < chances[filled * 1]))
        self.first, self.z, self.p = first, z[kept], p[kept]
        self.counts = 1 / chances[filled[kept] * 1]
        self.terms, self.nodes = engine.advance(len(engine.means), kept), kept % size
        self.season = season[kept // size]
        self.by_node = sparse.csr_array(
            (self.counts, (self.nodes, np.arange(len(kept)))), (size, len(kept))
        )

        # From the parameters to the logarithms of each node's weights, dispersion and excess.
        scales = len(first.scales)
        kinds = np.eye(4)[[0, 0, 1, *[1] * scales, *[2] * scales, 3, 3]] * [*NODE_SD, NOISE_SD]
        self.kinds, self.split = kinds, np.cumsum([terms + 2, 4 * size])
        self.season_sd = np.repeat(SEASON_SD, sizes)

    def minimise(self, start: np.ndarray | None) -> np.ndarray:
        """By L-BFGS, in units of a rough standard error, which saves most of its steps."""
        telling = np.minimum(self.z, 1)
        by_node = self.by_node @ telling / len(self.kinds)
        information = np.r_[
            np.full(len(self.kinds), SHARED_SD**2 * by_node.sum() / len(self.kinds)),
            np.outer(by_node, self.kinds.max(0) ** 2).ravel(),
            self.season_sd**2 * ((self.season**2).T @ (self.counts * telling)),
        ]
        units = (1 + information) ** -0.5

        def scaled(steps: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self(units * steps)
            return value, units * gradient

        start = 0 * units if start is None else start / units
        return units * optimize.minimize(scaled, start, (), "L-BFGS-B", True, options=SEARCH).x

    def predictor(self, values: np.ndarray) -> Predictor:
        first, (shared, by_node, season) = self.first, np.split(values, self.split)
        logs = SHARED_SD * shared + by_node.reshape(-1, 4) @ self.kinds.T
        table = np.c_[first.weights, first.dispersion, first.excess] * np.exp(logs.clip(-20, 20))
        weights, dispersion, excess = table[:, :-2], table[:, -2], table[:, -1]
        season = season * self.season_sd
        return Predictor(weights, first.rest, first.scales, dispersion, excess, season)

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        fitted, z = self.predictor(values), self.z
        parts = self.terms * fitted.weights[self.nodes]
        total = parts.sum(1)
        true = total * np.exp((self.season @ fitted.season).clip(-20, 20))
        noise = np.c_[fitted.dispersion[self.nodes], fitted.excess[self.nodes] / true]
        mean, size = self.p * true, 1 / noise.sum(1).clip(1e-7)
        # The derivatives in the logarithms of the mean and of the dispersion.
        errors = (z - mean) * size / (size + mean)
        spread = errors - size * (
            special.digamma(z + size) - special.digamma(size) - np.log1p(mean / size)
        )
        noise *= (spread * size)[:, None]
        errors -= noise[:, 1]
        slopes = self.by_node @ np.c_[parts * (errors / total)[:, None], noise]
        by_season = self.season.T @ (self.counts * errors) * self.season_sd
        gradient = np.r_[SHARED_SD * slopes.sum(0), (slopes @ self.kinds).ravel(), by_season]
        return values @ values / 2 - self.counts @ log_chance(z, mean, 1 / size), values - gradient
