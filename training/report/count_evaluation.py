"""The refits behind the report on counts: other guesses of p, and rivals on held-out steps."""

from dataclasses import dataclass, replace

from torchbar import CountNetwork, InputError, filter_events
from torchbar.counts.assessment import assess_counts
from torchbar.counts.phases import CountFit
from torchbar.counts.problem import CountProblem
from torchbar.data.windows import Observations
from torchbar.fit import fit_counts

from .evaluation import HELD_OUT_SHARE, OTHER_GUESSES, mean_and_error

MOST_SCORED_CELLS = 8_000_000


def under_other_guesses(fit: CountFit, network: CountNetwork) -> list[CountNetwork]:
    """In the order of p, with the network at hand. They keep its edges and its background."""
    seen, networks = fit.problem.observations, [network]
    for recording in map(seen.recording.scaled, OTHER_GUESSES):
        if (recording.p != seen.recording.p).any():
            problem = CountProblem(replace(seen, recording=recording), fit.problem.options)
            networks.append(assess_counts(fit.at(problem).run()))
    return sorted(networks, key=lambda each: each.p.mean().item())


@dataclass(frozen=True)
class Rival:
    """`gain` is the network's over this rival, in log-likelihood over all the held-out steps."""

    name: str
    score: float  # the negative log-likelihood of a cell
    gain: float
    error: float


@dataclass(frozen=True)
class HeldOutCounts:
    steps: int
    refitted: bool
    network: Rival
    no_edges: Rival
    constant: Rival


def held_out_counts(seen: Observations, fit: CountFit, network: CountNetwork) -> HeldOutCounts:
    """`seen` is all the data, of which the fit had the first steps."""
    options, split = fit.problem.options, len(fit.problem.observations)
    if refitted := split == len(seen):
        split -= max(round(HELD_OUT_SHARE * split), 1)
        network = fit_counts(seen[:split], options)
    empty = replace(options, allowed=[], neighbours=None)
    constant = fit_counts(seen[:split], replace(empty, background=None))
    models = {
        "This network, with recent averages": network,
        "Recent averages, with no edges": fit_counts(seen[:split], empty),
        "Constant rates": replace(constant, predictor=None),
    }

    steps = min(len(seen) - split, MOST_SCORED_CELLS // len(network.nodes))
    warm_up = min(max(100 * network.delay(), steps // 4), split)
    block = seen[split - warm_up : split + steps]
    if not (cells := int(block.events.watched()[warm_up:].sum())):
        raise InputError("No node was watched in the held-out steps.")
    given = block.covariates.table(slice(None))
    logs = [
        filter_events(model, block.events, block.recording, covariates=given).step_log_likelihood[
            warm_up:
        ]
        for model in models.values()
    ]
    rivals = (
        Rival(name, -log.sum().item() / cells, *mean_and_error(steps * (logs[0] - log)))
        for name, log in zip(models, logs, strict=True)
    )
    return HeldOutCounts(steps, refitted, *rivals)
