"""The report's held-out section: a backtest one step ahead, from a single fit."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbar import InputError, Network
from torchbar.data.windows import Observations
from torchbar.fit import fit_observed
from torchbar.forecasting.backtests.contest import MODELS, NETWORK, OWN_MODEL, Contest
from torchbar.forecasting.forecaster import Forecaster
from torchbar.options import Options
from torchbar.selection.backtest import contestants
from torchbar.support.progress import phase

from ..runs.folder import Run
from .evaluation import TOLERANCE

HELD_OUT_SHARE = 0.2
SCORED_CELLS, MOST_SCORED_CELLS, ENOUGH_EVENTS = 2**19, 2**21, 2000  # more cells if they are sparse
REFITTED_EVENTS = 10_000  # or two fifths of the earlier ones, if that is more
BLOCKS = 20
TOO_FEW_SCORED = (
    "passed every check of the fit. Too few later steps were scored to tell whether they also "
    "improve forecasts."
)


@dataclass(frozen=True)
class Rival:
    """`gain` is the network's over this rival, in log-likelihood over all the held-out steps."""

    score: float  # the negative log-likelihood of a cell
    gain: float
    error: float


@dataclass(frozen=True)
class HeldOut:
    steps: int
    refitted: int  # the steps that a new fit had, if the run held none out
    has_edges: bool
    network: Rival
    no_edges: Rival
    constant: Rival
    last_value: Rival
    expected: Tensor  # recorded events, in each watched cell
    outcomes: Tensor
    partial: bool  # whether there were more held-out steps than could be scored
    own_model: Rival | None = None  # if there is one, the gains and `expected` are its own


def held_out_section(run: Run, network: Network, options: Options) -> dict[str, Any]:
    """What the page shows: the scores, or why there are none."""
    with phase("Scoring held-out steps", run.progress):
        try:
            return {"held_out": held_out(run.model.seen, run.data.split, network, options)}
        except InputError as error:
            return {"held_out": None, "why_not": str(error)}


def held_out(
    seen: Observations,
    split: int,
    network: Network,
    options: Options,
    own_model: Forecaster | None = None,
) -> HeldOut:
    """`seen` is all the data, of which the network had the first `split` steps."""
    options = replace(options, tolerance=TOLERANCE) if options.takes("tolerance") else options
    fitted = seen[:split]
    if refitted := split == len(seen):
        split -= max(round(HELD_OUT_SHARE * split), 1)
        fitted = _later_part(seen[:split])
        # From nothing: a start from the fit at hand would carry the later steps with it.
        network = fit_observed(fitted, options, streaming=True)
    size = len(network.nodes)
    needed = ENOUGH_EVENTS * size * len(seen) // max(len(seen.events.cells), 1)
    cells = min(max(needed, SCORED_CELLS), MOST_SCORED_CELLS)
    steps = min(len(seen) - split, max(cells // size, 1000))
    models = contestants(network, fitted, options) | ({OWN_MODEL: own_model} if own_model else {})
    outcome = Contest(models, fitted, 0, intervals=False).run(seen, range(split, split + steps), 1)
    if not (watched := outcome.p > 0).any():
        raise InputError("No node was watched in the held-out steps.")

    losses = {k: (each["log_score"] * watched).sum((1, 2)) for k, each in outcome.scores.items()}
    ours = OWN_MODEL if own_model else NETWORK
    rivals = {
        name: Rival(each.sum() / watched.sum(), *total_and_error(each - losses[ours]))
        for name, each in losses.items()
    }
    with_edges, no_edges, constant, last_value = (rivals[name] for name in MODELS)
    return HeldOut(
        steps=steps,
        refitted=refitted * len(fitted),
        has_edges=bool(network.A.any()),
        network=with_edges,
        no_edges=no_edges,
        constant=constant,
        last_value=last_value,
        expected=torch.from_numpy(outcome.scores[ours]["expected"][watched]),
        outcomes=torch.from_numpy(outcome.z[watched]),
        partial=split + steps < len(seen),
        own_model=rivals.get(OWN_MODEL),
    )


def _later_part(seen: Observations) -> Observations:
    """Of a long log, so that the report costs less than the fit."""
    cells = seen.events.cells
    if (kept := max(REFITTED_EVENTS, 2 * len(cells) // 5)) >= len(cells):
        return seen
    return seen[int(cells[-kept]) // len(seen.events.nodes) :]


def total_and_error(values: np.ndarray) -> tuple[float, float]:
    """Neighbouring steps are correlated, so the error comes from blocks of them."""
    means = [block.mean() for block in np.array_split(values, min(len(values), BLOCKS))]
    error = np.std(means, ddof=1) / math.sqrt(len(means)) if len(means) > 1 else math.inf
    return float(values.sum()), float(error * len(values))
