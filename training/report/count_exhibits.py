"""The numbers behind the report on counts: the course by source, and the true counts."""

import numpy as np
import polars as pl
from scipy import signal, stats

from torchbar import CountNetwork
from torchbar.data.windows import Observations
from torchbar.events import counts_of, labels_at, trial_column
from torchbar.forecasting.filters.linear import LinearFilter
from torchbar.forecasting.inputs import prepare_counts
from torchbar.networks.sources import by_source
from torchbar.plots.counts import CountCourse
from torchbar.plots.style import axis_labels

MOST_BLOCKS = 600
SAMPLES = 32  # steps in a block, at which its baseline and its p are read
MOST_LISTED_CELLS = 2**20  # a spreadsheet's rows


def course_by_source(
    network: CountNetwork, seen: Observations, neighbours: np.ndarray
) -> CountCourse:
    """Its cost follows the events. In blocks of one step it is the model's own mean."""
    events, timeline, size = seen.events, network.timeline, len(network.nodes)
    assert timeline is not None
    width = -(-len(seen) // MOST_BLOCKS)
    edges = np.r_[0 : len(seen) : width, len(seen)]
    widths, (steps, nodes) = np.diff(edges), np.divmod(events.cells, size)
    recorded = np.bincount(steps // width * size + nodes, counts_of(events), len(widths) * size)
    recorded = recorded.reshape(-1, size) / widths[:, None]

    jitter = np.random.default_rng(0).random((len(widths), SAMPLES))
    places = (np.arange(SAMPLES) + jitter) / SAMPLES
    sampled = (edges[:-1, None] + places * widths[:, None]).astype(int).ravel()
    p = seen.recording.p[seen.recording.period_of(sampled)]
    for node, start, stop in events.gaps.tolist():
        p[slice(*np.searchsorted(sampled, [start, stop])), node] = 0
    offsets = timeline.offsets(network.covariate_weights.numpy(), sampled)
    outside = (network.nu.numpy() * np.exp(offsets) * p).reshape(-1, SAMPLES, size).mean(1)
    p = p.reshape(-1, SAMPLES, size).mean(1)

    usual = recorded.sum(0) / p.sum(0).clip(1e-100)
    swings = np.divide(recorded - usual * p, p, out=0 * p, where=p > 0)
    # A lag carries an event from anywhere in its block into one of two later blocks.
    whole, part = np.divmod(np.arange(1, network.lags + 1), width)
    shares = np.r_[1 - part / width, part / width] * np.tile(network.delays.numpy(), 2)
    kernel = np.bincount(np.r_[whole, whole + 1], shares)
    start = swings[0] * (
        network.transmission is not None
    )  # an epidemic starts from its first level
    delayed = (usual + start + signal.lfilter(kernel, 1, swings - start, axis=0)).clip(0)
    driven = delayed @ by_source(network.A.numpy(), neighbours).mT * p
    if moving := network.settled("transmission"):
        driven *= np.add.reduceat(moving.gain, edges[:-1]) / widths[:, None]
    labels = axis_labels(events, edges.clip(max=len(seen) - 1))
    return CountCourse(edges, labels, recorded, np.r_[driven, outside[None]])


def true_totals(seen: Observations) -> np.ndarray:
    """For each node and then for all: the recorded and the true events, while watched."""
    events, size = seen.events, len(seen.events.nodes)
    steps, nodes = np.divmod(events.cells, size)
    p = seen.recording.p[seen.recording.period_of(steps), nodes]
    z = counts_of(events) * (p > 0)
    sums = np.array([np.bincount(nodes, each, size) for each in (z, z / p.clip(1e-100))])
    return np.c_[sums, sums.sum(1)].T


def true_counts(network: CountNetwork, seen: Observations) -> pl.DataFrame:
    """Of every cell, given all of the record, with 95% limits that take the network as known."""
    events, size = seen.events, len(network.nodes)
    record = prepare_counts(network, events, seen.recording, seen.covariates.table(slice(None)))
    missed, variance = (each.ravel() for each in LinearFilter(record).missed())
    z, chance = record.z.numpy().ravel(), (missed / variance.clip(1e-100)).clip(1e-9, 1 - 1e-6)
    successes = (missed * chance / (1 - chance)).clip(1e-12)
    low, high = stats.nbinom.ppf([[0.025], [0.975]], successes, chance)
    steps = np.arange(len(events))
    columns = trial_column(events, steps.repeat(size)) | {
        "time": np.repeat(labels_at(events, steps), size),
        "node": np.tile(network.nodes, len(steps)),
    }
    recorded = pl.Series(z.astype(int)).set(pl.Series(~record.watched.numpy().ravel()), None)
    return pl.DataFrame(columns).with_columns(
        recorded=recorded,
        true=(z + missed).round(3),
        low=(z + low).astype(int),
        high=(z + high).astype(int),
    )
