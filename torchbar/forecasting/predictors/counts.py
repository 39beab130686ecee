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

SCALES = np.array([0.25, 1.5, 6, 26])  # time constants of the moving averages, in mean delays
LATEST_CELLS, MAX_FITTED_CELLS = 2**21, 2**15
SEARCH = {"ftol": 1e-8, "maxiter": 60, "maxcor": 20}
ROUNDS = 3  # of imputing the missed events and refitting
INITIAL_WEIGHT = 0.09  # of the terms that the network itself does not have
MIN_DISPERSION, INITIAL_EXCESS = 1e-3, 0.3
# Prior SDs on the log scale. A node's random effects scale its baseline, own and all-node terms.
SHARED_SD, NODE_SD, NOISE_SD = (0.7, 3.0), (2.0, 0.2, 1.5), 0.1  # the first: weights, then noise
SEASON_SD = 0.3, 0.05, 0.3  # of a sinusoid, a week of the year and a position in a trial


@one_blas_thread()
def fit_predictor(network: CountNetwork, seen: Observations, rate: np.ndarray) -> Predictor:
    """The regressors include imputed missed events, so imputation and fitting alternate."""
    timeline, size, delays = network.timeline, len(rate), network.delays.numpy()
    assert timeline is not None
    latest = seen.latest(LATEST_CELLS)
    season, sizes = timeline.season(latest.events)
    weights = np.full((size, TERMS + 2 * len(SCALES)), INITIAL_WEIGHT)
    weights[:, [0, 2]] = 1 - INITIAL_WEIGHT * (weights.shape[1] - 2)
    fitted = initial = Predictor(
        weights,
        rest=np.maximum(rate, 0.5 / len(seen)),
        scales=SCALES * (delays @ np.arange(1, len(delays) + 1)),
        dispersion=network.dispersion.numpy().clip(MIN_DISPERSION),
        excess=np.full(size, INITIAL_EXCESS),
        season=np.zeros(season.shape[1]),
    )
    given = latest.covariates.table(slice(None))
    network = replace(network, predictor=initial)
    record = prepare_counts(network, latest.events, latest.recording, given)

    def filter_with(predictor: Predictor) -> LinearFilter:
        factors = np.exp(season @ predictor.season)
        return LinearFilter(replace(record, predictor=predictor, season=factors))

    values = None
    for _ in range(ROUNDS if (record.p * record.watched < 1).any() else 1):
        objective = Objective(initial, filter_with(fitted), season, sizes)
        fitted = objective.predictor(values := objective.minimise(values))

    engine = filter_with(fitted)
    engine.advance(len(record))
    z, expected = engine.cells.z, engine.cells.p * engine.means
    damping = 1 / (1 + fitted.dispersion_at(engine.means) * expected)
    return replace(fitted, common=common_variance(z, expected, damping))


class Objective:
    """The negative log posterior and its gradient, in parameters with standard normal priors."""

    def __init__(
        self, initial: Predictor, engine: LinearFilter, season: sparse.csr_array, sizes: list[int]
    ) -> None:
        (size, terms), (z, p) = initial.weights.shape, (each.ravel() for each in engine.cells[:2])
        # A sample stratified by whether a cell has a record, with inverse-probability weights.
        filled, random = z > 0, np.random.default_rng(0)
        chances = (MAX_FITTED_CELLS / np.bincount(filled[p > 0], minlength=2).clip(1)).clip(max=1)
        kept = np.flatnonzero((p > 0) & (random.random(len(z)) < chances[filled * 1]))
        self.initial, self.z, self.p = initial, z[kept], p[kept]
        self.case_weights = 1 / chances[filled[kept] * 1]
        self.terms, self.nodes = engine.advance(len(engine.means), kept), kept % size
        self.season = season[kept // size]
        places = (self.nodes, np.arange(len(kept)))
        self.by_node = sparse.csr_array((self.case_weights, places), (size, len(kept)))

        # From the parameters to the logarithms of each node's weights, dispersion and excess.
        scales = len(initial.scales)
        kinds = np.eye(4)[[0, 0, 1, *[1] * scales, *[2] * scales, 3, 3]] * [*NODE_SD, NOISE_SD]
        self.kinds, self.split = kinds, np.cumsum([terms + 2, 4 * size])
        self.shared_sd = np.repeat(SHARED_SD, [terms, 2])
        self.season_sd = np.repeat(SEASON_SD, sizes)

    def minimise(self, start: np.ndarray | None) -> np.ndarray:
        """By L-BFGS, in units of a rough standard error, which saves most of its steps."""
        occupied = np.minimum(self.z, 1)
        by_node = self.by_node @ occupied / len(self.kinds)
        information = np.r_[
            self.shared_sd**2 * by_node.sum() / len(self.kinds),
            np.outer(by_node, self.kinds.max(0) ** 2).ravel(),
            self.season_sd**2 * ((self.season**2).T @ (self.case_weights * occupied)),
        ]
        units = (1 + information) ** -0.5

        def scaled(steps: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self(units * steps)
            return value, units * gradient

        start = 0 * units if start is None else start / units
        return units * optimize.minimize(scaled, start, (), "L-BFGS-B", True, options=SEARCH).x

    def predictor(self, values: np.ndarray) -> Predictor:
        initial, (shared, by_node, season) = self.initial, np.split(values, self.split)
        logs = self.shared_sd * shared + by_node.reshape(-1, 4) @ self.kinds.T
        factors = np.exp(logs.clip(-20, 20))
        table = np.c_[initial.weights, initial.dispersion, initial.excess] * factors
        weights, dispersion, excess = table[:, :-2], table[:, -2], table[:, -1]
        season = season * self.season_sd
        return Predictor(weights, initial.rest, initial.scales, dispersion, excess, season)

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        fitted, z = self.predictor(values), self.z
        parts = self.terms * fitted.weights[self.nodes]
        total = parts.sum(1)
        true = total * np.exp((self.season @ fitted.season).clip(-20, 20))
        noise = np.c_[fitted.dispersion[self.nodes], fitted.excess[self.nodes] / true]
        mean, size = self.p * true, 1 / noise.sum(1).clip(1e-7)
        # The derivatives in the logarithms of the mean and of the dispersion.
        errors = (z - mean) * size / (size + mean)
        digammas = special.digamma(z + size) - special.digamma(size)
        spread = errors - size * (digammas - np.log1p(mean / size))
        noise *= (spread * size)[:, None]
        errors -= noise[:, 1]
        slopes = self.by_node @ np.c_[parts * (errors / total)[:, None], noise]
        by_season = self.season.T @ (self.case_weights * errors) * self.season_sd
        gradient = np.r_[self.shared_sd * slopes.sum(0), (slopes @ self.kinds).ravel(), by_season]
        log_likelihood = self.case_weights @ log_chance(z, mean, 1 / size)
        return values @ values / 2 - log_likelihood, values - gradient
