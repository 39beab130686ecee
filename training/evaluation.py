"""The refits behind the report: other guesses of p, and rivals on held-out steps."""

import math
from dataclasses import dataclass, replace

import polars as pl
import torch
from torch import Tensor

from torchbar import Events, InputError, Network, filter_events
from torchbar.data.covariates import Covariates
from torchbar.fit import solve
from torchbar.selection.sweep import compare_guesses
from torchbar.solver.options import Options

FDR = 0.1
HELD_OUT_SHARE = 0.2
MOST_SCORED_CELLS = 400_000


@dataclass(frozen=True)
class Study:
    """The run's data and options. Steps from `split` on were not fitted."""

    events: Events
    covariates: Covariates
    options: Options
    split: int

    def refit(self, **changes: object) -> Network:
        changes["covariates"] = self.covariates.table(slice(self.split))
        options = replace(self.options, **changes)  # type: ignore[arg-type]
        return solve(self.events[: self.split], options, streaming=True)


@dataclass(frozen=True)
class Sensitivity:
    table: pl.DataFrame
    tried: list[float]
    impossible: list[float]


def sensitivity(study: Study, network: Network) -> Sensitivity:
    """Refit with p a fifth lower and a fifth higher."""
    guesses = [(factor * network.p).clamp(max=1) for factor in (0.8, 1, 1.2)]
    networks, impossible = [network], []
    for p in guesses:
        if not torch.equal(p, network.p):
            try:
                networks.append(study.refit(p=p))
            except InputError:  # some node is recorded more often than this p allows
                impossible.append(p.mean().item())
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
    estimated_events: float
    chances: Tensor  # of a record, in each watched cell
    outcomes: Tensor


def held_out(study: Study, network: Network) -> HeldOut:
    total, refitted = len(study.events), study.split == len(study.events)
    if refitted:
        study = replace(study, split=total - max(round(HELD_OUT_SHARE * total), 1))
        network = study.refit()
    models = {
        "No network": study.refit(allowed=[], nu=None, q="exact"),
        "This network": network,
        "Ignoring the missing events": study.refit(p=1.0),
    }

    steps = min(total - study.split, max(MOST_SCORED_CELLS // len(network.nodes), 1000))
    warm_up = min(20 * network.lags, study.split)
    span = slice(study.split - warm_up, study.split + steps)
    block, given = study.events[span], study.covariates.table(span)
    z, watched = block.to_dense()[warm_up:], block.watched()[warm_up:]
    if not watched.any():
        raise InputError("No node was watched in the held-out steps.")
    estimate = z / network.p * watched

    logs, chances = {}, {}
    for name, model in models.items():
        result = filter_events(model, block, model.p, covariates=given)
        chance = chances[name] = result.predicted[warm_up:].clamp(1e-12, 1 - 1e-12)
        # Forecasts use only the past, so their score on z / p is unbiased for the true events.
        true = (estimate * chance.log() + (watched * 1 - estimate) * (-chance).log1p()).sum(1)
        logs[name] = torch.stack([result.step_log_likelihood[warm_up:], true])

    scores = []
    for name in models:
        recorded, true = logs[name] - logs["No network"]
        expected = (chances[name] * watched).sum().item()
        scores.append(Score(name, *_mean_and_error(recorded), *_mean_and_error(true), expected))
    of_record = chances["This network"] * network.p
    return HeldOut(scores, steps, refitted, estimate.sum().item(), of_record[watched], z[watched])


def _mean_and_error(values: Tensor) -> tuple[float, float]:
    """Neighbouring steps are correlated, so the error comes from blocks of them."""
    means = torch.stack([block.mean() for block in values.tensor_split(min(len(values), 20))])
    error = means.std().item() / math.sqrt(len(means)) if len(means) > 1 else math.inf
    return values.mean().item(), error
