"""Fits a binary network's `LogitPredictor` to the latest events, by their one-step likelihood.

"The predictor" in docs/forecast-method.md gives the reasons.
"""

from dataclasses import replace
from operator import itemgetter

import numpy as np
import torch
from scipy.special import logit

from ...data.windows import Observations, observe
from ...events import from_raster
from ...networks.binary_predictor import CYCLES, INPUT, KNOWN, LEVEL, TERMS, LogitPredictor
from ...networks.count_predictor import common_variance
from ...networks.network import Network, timeline_of
from ...networks.timeline import Timeline
from ...support.threads import one_blas_thread
from ..filters.averages import Averages, reweighted, with_offsets
from ..filters.marginals import MarginalFilter
from ..filters.record import Record
from ..inputs import prepare
from .pooling import Cells, Prior, fit_pooled

SCALES = 0.5 * 4.0 ** np.arange(7)  # time constants of the moving averages, in steps
# How many times the log must span a scale for it to get a shared weight, and weights by node.
MIN_SPANS_SHARED, MIN_SPANS_BY_NODE = 4, 100
PRIOR_EVENTS = 0.04, 0.2, 1.0  # candidate pseudo-counts: small suits alarms, large suits spikes
LATEST_CELLS, MAX_EVENTS = 2**22, 2**15  # the cells that are read, and the events sampled from them
FIRST_ROUND_CELLS, FIRST_ROUND_EVENTS = 2**19, 2**12  # the first round reads at least these
FAST_SCALES = 2  # so many of the shortest scales reflect refractoriness, and not the node's rate
WEIGHT_CENTRE, WEIGHT_SCALE = 0.1, 0.3  # the prior of a moving average's weight
MIN_GAIN_TO_KEEP = 3.0  # in nats of penalised log-likelihood, for a network with no background


@one_blas_thread()
def fit_predictor(network: Network, seen: Observations, rate: np.ndarray) -> LogitPredictor | None:
    """None if the network has no background and a predictor would not clearly improve on it."""
    rest, timeline = rate.clip(0.5 / (len(seen) + 1), 0.99), timeline_of(network)
    latest = seen.latest(LATEST_CELLS)
    record = prepare(network, latest.events, latest.recording, latest.covariates.table(slice(None)))
    if timeline is None or not record.z.any():
        return None
    fitted, moves = _initial_predictor(timeline, seen, rest, len(latest))

    # A first round, on the last events, chooses `prior_events` and guides the second's sample.
    first = int(latest.events.cells[-FIRST_ROUND_EVENTS:][0]) // len(rest)
    min_steps = max(FIRST_ROUND_CELLS // len(rest), 8 * int(SCALES[-1]))
    first = max(min(first, len(record) - min_steps), 0)
    sample = Sample(replace(record[first:], predictor=fitted), network, 2 * FIRST_ROUND_EVENTS)
    candidates = (sample.fit(replace(fitted, prior_events=each)) for each in PRIOR_EVENTS)
    gain, fitted = max(candidates, key=itemgetter(0))
    if gain < MIN_GAIN_TO_KEEP and not moves:
        return None
    fitted.weights[:, INPUT] = 0  # so that the filter gives the network's input unscaled
    return Sample(replace(record, predictor=fitted), network, MAX_EVENTS).fit(fitted)[1]


def fit_to_own_sample(network: Network) -> LogitPredictor | None:
    """Fits to a simulation of the network, where no predictor was fitted to its nodes' events."""
    timeline = timeline_of(network)
    assert timeline is not None
    first = max(len(timeline.span) - LATEST_CELLS // len(network.nodes), 0)
    span, steps = timeline.span[first:], np.arange(first, len(timeline.span))
    offset = torch.from_numpy(timeline.offsets(network.covariate_weights.numpy(), steps))
    seed = torch.Generator().manual_seed(0)
    x = network.bare_process().sample(len(span), seed, offset=offset, dtype=torch.bool)
    seen = observe(replace(span, cells=from_raster(x).cells), 1.0)
    covariates = replace(timeline.covariates, given=timeline.covariates.given[first:])
    return fit_predictor(network, replace(seen, covariates=covariates), x.double().mean(0).numpy())


def _initial_predictor(
    timeline: Timeline, seen: Observations, rest: np.ndarray, steps: int
) -> tuple[LogitPredictor, bool]:
    """The starting values, and whether the fit found a time-varying background."""
    scales, background = SCALES[steps > MIN_SPANS_SHARED * SCALES], timeline.background
    weights = np.zeros((len(rest), TERMS + 2 * len(scales)))
    plain = replace(LogitPredictor.plain(len(rest)), weights=weights, rest=rest, scales=scales)
    if not (background and background.moves):
        return plain, False
    weights[:, CYCLES], weights[:, TERMS:] = 1, WEIGHT_CENTRE
    recorded = seen.watched_steps() * timeline.recording.mean(len(timeline.span))
    amplitudes = _shrunk(background.amplitudes.T, rest * (1 - rest) * recorded)
    return replace(plain, frequencies=background.frequencies, amplitudes=amplitudes), True


def _shrunk(amplitudes: np.ndarray, information: np.ndarray) -> np.ndarray:
    """James-Stein shrinkage towards the mean over nodes. An amplitude has the variance 4 / n."""
    n = information[:, None] + 1e-9
    deviations = amplitudes - (n * amplitudes).sum(0) / n.sum()
    between_nodes = ((n * abs(deviations) ** 2 - 4).sum(0) / n.sum()).clip(0)
    return amplitudes - deviations / (1 + between_nodes * n / 4)


def _prior(predictor: LogitPredictor, record: Record, nu: np.ndarray) -> Prior:
    """Two more shared weights regress the intercept on `logit(rest)`, less its mean or `nu`."""
    (size, count), scales, rest = predictor.weights.shape, predictor.scales, predictor.rest[:, None]
    basis = np.tile(np.eye(count, count + 2), (size, 1, 1))
    basis[:, LEVEL, count:] = logit(rest) - np.c_[np.full(size, logit(rest).mean()), nu]
    centre, scale, max_variance = np.zeros(count + 2), np.ones(count + 2), np.ones(count)
    centre[CYCLES], centre[TERMS:count], scale[TERMS:count] = 1, WEIGHT_CENTRE, WEIGHT_SCALE
    scale[INPUT], max_variance[INPUT] = WEIGHT_SCALE, WEIGHT_SCALE**2
    long = TERMS + np.flatnonzero(np.tile(len(record) <= MIN_SPANS_BY_NODE * scales, 2))
    max_variance[TERMS:], max_variance[long] = WEIGHT_SCALE**2, 1e-6
    # For stability a node's own slow weights sum to at most 1; long scales get no negative one.
    constraints = np.r_[np.zeros((1, count)), -np.eye(count)[long]]
    constraints[0, TERMS + FAST_SCALES : TERMS + len(scales)] = 1

    # Estimating the intercepts biases autoregressive weights downwards (Nickell, 1981).
    steps = np.arange(len(record))
    ages = (steps - np.maximum.accumulate(steps * record.fresh.numpy()))[:: len(steps) // 1000 + 1]
    covariance = -np.expm1(-ages[:, None] / scales).mean(0) * rest * (1 - rest)
    floors = predictor.prior_events * predictor.rates
    own, overall = covariance / (rest + floors), covariance / (rest.sum() + floors)
    correction = np.c_[np.zeros((size, TERMS)), own, overall]
    return Prior(basis, centre, scale, max_variance, correction, constraints, np.r_[1, 0 * long])


class Sample:
    """A case-control sample of cells. Empty ones are drawn mainly by their predicted chance."""

    def __init__(self, record: Record, network: Network, events: int) -> None:
        adjusted = with_offsets(reweighted(record, network.nu))
        true = MarginalFilter(adjusted).run()[0].numpy()
        z, p = record.z.numpy(), (record.p * record.watched).numpy()
        expected, self.record, self.nu = p * true, record, network.nu.numpy()
        self.common = common_variance(z, expected)
        inclusion = expected * (2 * events / expected.sum()) + p * (events / 4 / p.sum())
        inclusion[z] = events / z.sum()
        self.kept = np.flatnonzero(np.random.default_rng(0).random(z.shape, np.float32) < inclusion)

        self.order = np.argsort(self.kept % len(self.nu), kind="stable")
        _, nodes = at = np.divmod(self.kept[self.order], len(self.nu))
        self.input = logit(true[at].clip(1e-300, 1 - 1e-15)) - adjusted.base.numpy()[at]
        base, weights = record.base.numpy()[at], 1 / inclusion[at].clip(max=1)
        self.known, noise = base - self.nu[nodes], weights * (z[at] - expected[at]) ** 2
        self.efficiency = noise.sum() / (weights @ noise)  # the information that sampling retains
        case_weights = weights * self.efficiency
        self.cells = Cells(nodes, np.zeros(0), base + self.input, z[at], p[at], case_weights)

    def fit(self, start: LogitPredictor) -> tuple[float, LogitPredictor]:
        """The gain in log-likelihood less the effective parameters (as in AIC), and the fit."""
        terms = Averages(start, self.record).read(len(self.record), kept=self.kept)[self.order]
        terms[:, INPUT], terms[:, KNOWN] = self.input, self.known
        cells, prior = replace(self.cells, terms=terms), _prior(start, self.record, self.nu)
        prior = replace(prior, score_correction=prior.score_correction * self.efficiency)
        weights, dof = fit_pooled(cells, prior, start.weights)
        weights[:, INPUT] = weights[:, INPUT].clip(-1)  # an edge never changes its sign
        gain = cells.log_likelihood(weights) - cells.log_likelihood(0 * weights) - dof
        return gain, replace(start, weights=weights, common=self.common)
