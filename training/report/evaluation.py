"""The refits behind the report: other guesses of p, and rivals on held-out steps."""

import math
from dataclasses import dataclass, replace

import polars as pl
import torch
from torch import Tensor

from torchbar import InputError, Network, filter_events
from torchbar.data.recording import Recording, as_recording
from torchbar.data.windows import Observations
from torchbar.filtering.inputs import prepare
from torchbar.fit import fit_and_assess
from torchbar.fitting.assessment import Assessment, sketch
from torchbar.fitting.phases import Fit
from torchbar.selection.sweep import compare_guesses
from torchbar.solver.options import Options
from torchbar.solver.problem import Problem

FDR = 0.1
HELD_OUT_SHARE = 0.2
OTHER_GUESSES = 0.8, 1.2  # of p, as multiples
TOLERANCE = 1e-4  # of the refits: finer than anything that the report shows
MOST_SCORED_CELLS = 2_000_000


def refit(found: Assessment, recording: Recording) -> Network:
    """With another p. It starts from the fit at hand, and keeps its edges and its background."""
    seen = replace(found.fitted.observations, recording=recording)
    options = replace(found.fitted.options, tolerance=TOLERANCE)
    return found.varied(Problem(seen, options, streaming=True)).network()


@dataclass(frozen=True)
class Sensitivity:
    table: pl.DataFrame
    tried: list[float]
    impossible: list[float]


def sensitivity(found: Assessment, network: Network) -> Sensitivity:
    """Refit with p a fifth lower and a fifth higher."""
    seen, networks, impossible = found.fitted.observations, [network], []
    for recording in map(seen.recording.scaled, OTHER_GUESSES):
        if (recording.p != seen.recording.p).any():
            try:
                networks.append(refit(found, recording))
            except InputError:  # some node is recorded more often than this p allows
                impossible.append(recording.mean(len(seen)).mean().item())
    tried = sorted(each.p.mean().item() for each in networks)
    return Sensitivity(compare_guesses(networks, FDR), tried, impossible)


@dataclass(frozen=True)
class Score:
    """Log scores a step, as gains over having no network. Errors are standard errors."""

    name: str
    recorded_gain: float
    recorded_error: float
    true_gain: float
    true_error: float
    expected_events: float


@dataclass(frozen=True)
class HeldOut:
    scores: list[Score]
    steps: int
    refitted: bool
    has_edges: bool
    estimated_events: float
    chances: Tensor  # of a record, in each watched cell
    outcomes: Tensor


def held_out(seen: Observations, found: Assessment) -> HeldOut:
    """`seen` is all the data, of which the fit had the first steps."""
    total, options = len(seen), replace(found.fitted.options, tolerance=TOLERANCE)
    split = len(found.fitted.observations)
    if refitted := split == total:
        split = total - max(round(HELD_OUT_SHARE * total), 1)
        # From nothing: a start from the fit at hand would carry the later steps with it.
        found = fit_and_assess(seen[:split], options, streaming=True)
    network = found.network()
    has_edges = bool(network.A.any())
    background = options.background if options.learns_background else None
    empty = replace(options, allowed=[], nu=None, q="exact", background=background)
    complete = as_recording(1.0, seen.events)
    models = {
        # Two backgrounds would differ a little, and with no edge that would pass for a gain.
        "No network": (
            _without_edges(seen[:split], empty) if has_edges else network,
            seen.recording,
        ),
        "This network": (network, seen.recording),
        "Ignoring the missing events": (refit(found, complete), complete),
    }

    steps = min(total - split, max(MOST_SCORED_CELLS // len(network.nodes), 1000))
    warm_up = min(max(20 * network.lags, steps // 4 if found.fitted.background else 0), split)
    span = slice(split - warm_up, split + steps)
    block = seen[span]
    z, watched = block.events.to_dense()[warm_up:], block.events.watched()[warm_up:]
    if not watched.any():
        raise InputError("No node was watched in the held-out steps.")
    estimate, (*cells, values) = torch.zeros(block.events.shape).double(), block.cells()
    estimate[tuple(cells)] = torch.from_numpy(values)
    estimate, given = estimate[warm_up:], block.covariates.table(slice(None))

    logs, chances = {}, {}
    for name, (model, recording) in models.items():
        result = filter_events(model, block.events, recording[span], covariates=given)
        chance = chances[name] = result.predicted[warm_up:].clamp(1e-12, 1 - 1e-12)
        # Forecasts use only the past, so this score is unbiased for that on the true events.
        true = (estimate * chance.log() + (watched * 1 - estimate) * (-chance).log1p()).sum(1)
        logs[name] = torch.stack([result.step_log_likelihood[warm_up:], true])

    scores = []
    for name in models:
        recorded, true = logs[name] - logs["No network"]
        expected = (chances[name] * watched).sum().item()
        scores.append(Score(name, *mean_and_error(recorded), *mean_and_error(true), expected))
    of_record = (
        chances["This network"] * prepare(network, block.events, block.recording, given).p[warm_up:]
    )
    return HeldOut(
        scores, steps, refitted, has_edges, estimate.sum().item(), of_record[watched], z[watched]
    )


def _without_edges(seen: Observations, options: Options) -> Network:
    return sketch(Fit(Problem(seen, options, streaming=True)).run().solution())


def mean_and_error(values: Tensor) -> tuple[float, float]:
    """Neighbouring steps are correlated, so the error comes from blocks of them."""
    means = torch.stack([block.mean() for block in values.tensor_split(min(len(values), 20))])
    error = means.std().item() / math.sqrt(len(means)) if len(means) > 1 else math.inf
    return values.mean().item(), error
