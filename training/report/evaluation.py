"""The refits behind the report: other guesses of p."""

from dataclasses import dataclass, replace

import polars as pl

from torchbar import CountNetwork, InputError, Network
from torchbar.binary.assessment import Assessment
from torchbar.counts.assessment import assess_counts
from torchbar.counts.phases import CountFit
from torchbar.counts.problem import CountProblem
from torchbar.data.recording import Recording
from torchbar.selection.sweep import compare_guesses

FDR = 0.1
OTHER_GUESSES = 0.8, 1.2  # of p, as multiples
TOLERANCE = 1e-4  # of the refits: finer than anything that the report shows


def refit(found: Assessment, recording: Recording) -> Network:
    """With another p. It starts from the fit at hand, and keeps its edges and its background."""
    seen = replace(found.fitted.observations, recording=recording)
    options = replace(found.fitted.options, tolerance=TOLERANCE)
    return found.varied(seen, options).network()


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


def under_other_guesses(fit: CountFit, network: CountNetwork) -> list[CountNetwork]:
    """In the order of p, with the network at hand. They keep its edges and its background."""
    seen, networks = fit.problem.observations, [network]
    for recording in map(seen.recording.scaled, OTHER_GUESSES):
        if (recording.p != seen.recording.p).any():
            problem = CountProblem(replace(seen, recording=recording), fit.problem.options)
            networks.append(assess_counts(fit.at(problem).run()))
    return sorted(networks, key=lambda each: each.p.mean().item())
