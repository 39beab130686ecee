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

SCALES = 0.5 * 4.0 ** np.arange(7)
SPANS_FOR_ALL, SPANS_FOR_ONE = 4, 100  # of a scale: what the steps must hold for it to be weighed
PRIOR_EVENTS = 0.04, 0.2, 1.0  # to choose from: few suit a log of alarms, and more suit spikes
LATEST_CELLS, MOST_EVENTS = 2**22, 2**15
TRIAL_CELLS, TRIAL_EVENTS = 2**19, 2**12  # the least of each in the first round
FAST_SCALES = 2  # which tell of a node's rest after an event, and not of its rate
USUAL_WEIGHT, WEIGHT_SCALE = 0.1, 0.3  # the prior of an average's weight
SURE = 3.0  # nats


@one_blas_thread()
def fit_predictor(network: Network, seen: Observations, rate: np.ndarray) -> LogitPredictor | None:
    """None if the network has no background, and predicts as well as it stands."""
    rest, timeline = rate.clip(0.5 / (len(seen) + 1), 0.99), timeline_of(network)
    latest = seen.latest(LATEST_CELLS)
    record = prepare(network, latest.events, latest.recording, latest.covariates.table(slice(None)))
    if timeline is None or not record.z.any():
        return None
    fitted, moves = _first_guess(timeline, seen, rest, len(latest))

    # A first round, on the last events, chooses `prior_events` and guides the second's sample.
    first = int(latest.events.cells[-TRIAL_EVENTS:][0]) // len(rest)
    first = max(min(first, len(record) - max(TRIAL_CELLS // len(rest), 8 * int(SCALES[-1]))), 0)
    sample = Sample(replace(record[first:], predictor=fitted), network, 2 * TRIAL_EVENTS)
    gain, fitted = max(
        (sample.fit(replace(fitted, prior_events=each)) for each in PRIOR_EVENTS), key=itemgetter(0)
    )
    if gain < SURE and not moves:
        return None
    fitted.weights[:, INPUT] = 0  # so that the filter gives the input as it stands
    return Sample(replace(record, predictor=fitted), network, MOST_EVENTS).fit(fitted)[1]


def fit_to_own_sample(network: Network) -> LogitPredictor | None:
    """For a network with a background, if no predictor was fitted to its nodes' events."""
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


def _first_guess(
    timeline: Timeline, seen: Observations, rest: np.ndarray, steps: int
) -> tuple[LogitPredictor, bool]:
    """And whether the fit has already found that the rates move."""
    scales, background = SCALES[steps > SPANS_FOR_ALL * SCALES], timeline.background
    weights = np.zeros((len(rest), TERMS + 2 * len(scales)))
    plain = replace(LogitPredictor.plain(len(rest)), weights=weights, rest=rest, scales=scales)
    if not (background and background.moves):
        return plain, False
    weights[:, CYCLES], weights[:, TERMS:] = 1, USUAL_WEIGHT
    recorded = seen.watched_steps() * timeline.recording.mean(len(timeline.span))
    amplitudes = _shrunk(background.amplitudes.T, rest * (1 - rest) * recorded)
    return replace(plain, frequencies=background.frequencies, amplitudes=amplitudes), True


def _shrunk(amplitudes: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Towards their mean, as by James and Stein. A complex amplitude has the variance 4 / n."""
    n = information[:, None] + 1e-9
    deviations = amplitudes - (n * amplitudes).sum(0) / n.sum()
    spread = ((n * abs(deviations) ** 2 - 4).sum(0) / n.sum()).clip(0)
    return amplitudes - deviations / (1 + spread * n / 4)


def _prior(predictor: LogitPredictor, record: Record, nu: np.ndarray) -> Prior:
    """Two more shared weights let the level follow a node's usual logit, or leave `nu` for it."""
    (size, count), scales, rest = predictor.weights.shape, predictor.scales, predictor.rest[:, None]
    basis = np.tile(np.eye(count, count + 2), (size, 1, 1))
    basis[:, LEVEL, count:] = logit(rest) - np.c_[np.full(size, logit(rest).mean()), nu]
    centre, scale, widest = np.zeros(count + 2), np.ones(count + 2), np.ones(count)
    centre[CYCLES], centre[TERMS:count], scale[TERMS:count] = 1, USUAL_WEIGHT, WEIGHT_SCALE
    scale[INPUT], widest[INPUT] = WEIGHT_SCALE, WEIGHT_SCALE**2
    few = TERMS + np.flatnonzero(np.tile(len(record) <= SPANS_FOR_ONE * scales, 2))
    widest[TERMS:], widest[few] = WEIGHT_SCALE**2, 1e-6
    # A rise in a node's rate should foretell no greater one, and a lasting rise no fall.
    sums = np.r_[np.zeros((1, count)), -np.eye(count)[few]]
    sums[0, TERMS + FAST_SCALES : TERMS + len(scales)] = 1

    # Levels fitted with hindsight make every spell above them foretell one below (Nickell, 1981).
    steps = np.arange(len(record))
    ages = (steps - np.maximum.accumulate(steps * record.fresh.numpy()))[:: len(steps) // 1000 + 1]
    felt = -np.expm1(-ages[:, None] / scales).mean(0) * rest * (1 - rest)
    floors = predictor.prior_events * predictor.rates
    tilt = np.c_[np.zeros((size, TERMS)), felt / (rest + floors), felt / (rest.sum() + floors)]
    return Prior(basis, centre, scale, widest, tilt, sums, np.r_[1, 0 * few])


class Sample:
    """Cells with a record, and empty ones by their chances under the record's predictor."""

    def __init__(self, record: Record, network: Network, events: int) -> None:
        moved = with_offsets(reweighted(record, network.nu))
        true = MarginalFilter(moved).run()[0].numpy()
        z, p = record.z.numpy(), (record.p * record.watched).numpy()
        expected, self.record, self.nu = p * true, record, network.nu.numpy()
        self.common = common_variance(z, expected)
        taken = expected * (2 * events / expected.sum()) + p * (events / 4 / p.sum())
        taken[z] = events / z.sum()
        self.kept = np.flatnonzero(np.random.default_rng(0).random(z.shape, np.float32) < taken)

        self.order = np.argsort(self.kept % len(self.nu), kind="stable")
        _, nodes = at = np.divmod(self.kept[self.order], len(self.nu))
        self.input = logit(true[at].clip(1e-300, 1 - 1e-15)) - moved.base.numpy()[at]
        base, counts = record.base.numpy()[at], 1 / taken[at].clip(max=1)
        self.known, noise = base - self.nu[nodes], counts * (z[at] - expected[at]) ** 2
        self.worth = noise.sum() / (counts @ noise)  # the share of the information that is left
        self.cells = Cells(nodes, np.zeros(0), base + self.input, z[at], p[at], counts * self.worth)

    def fit(self, start: LogitPredictor) -> tuple[float, LogitPredictor]:
        """The predictor, after its gain over the network as it stands, less a nat a weight."""
        terms = Averages(start, self.record).read(len(self.record), kept=self.kept)[self.order]
        terms[:, INPUT], terms[:, KNOWN] = self.input, self.known
        cells, prior = replace(self.cells, terms=terms), _prior(start, self.record, self.nu)
        weights, used = fit_pooled(
            cells, replace(prior, tilt=prior.tilt * self.worth), start.weights
        )
        weights[:, INPUT] = weights[:, INPUT].clip(-1)  # an edge never changes its sign
        gain = cells.log_likelihood(weights) - cells.log_likelihood(0 * weights) - used
        return gain, replace(start, weights=weights, common=self.common)
