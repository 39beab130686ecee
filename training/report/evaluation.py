"""The refits behind the report: other guesses of p."""

from dataclasses import dataclass, replace

import polars as pl

from torchbar import CountNetwork, InputError, Network
from torchbar.binary.assessment import Assessment
from torchbar.counts.assessment import assess_counts
from torchbar.counts.phases import CountFit
from torchbar.counts.problem import CountProblem
from torchbar.data.windows import Observations
from torchbar.selection.sweep import compare_guesses

FDR = 0.1
OTHER_GUESSES = 0.8, 1.2  # of p, as multiples
TOLERANCE = 1e-4  # of the refits: finer than anything that the report shows


def _at_other_p(seen: Observations) -> list[Observations]:
    """With p a fifth lower, and a fifth higher unless it is 1 already."""
    scaled = map(seen.recording.scaled, OTHER_GUESSES)
    return [replace(seen, recording=each) for each in scaled if (each.p != seen.recording.p).any()]


@dataclass(frozen=True)
class Sensitivity:
    table: pl.DataFrame
    tried: list[float]
    impossible: list[float]


def sensitivity(found: Assessment, network: Network) -> Sensitivity:
    """Each refit starts from the fit at hand, and keeps its edges and its background."""
    options = replace(found.fitted.options, tolerance=TOLERANCE)
    networks, impossible = [network], []
    for seen in _at_other_p(found.fitted.observations):
        try:
            networks.append(found.varied(seen, options).network())
        except InputError:  # some node is recorded more often than this p allows
            impossible.append(seen.recording.mean(len(seen)).mean().item())
    tried = sorted(each.p.mean().item() for each in networks)
    return Sensitivity(compare_guesses(networks, FDR), tried, impossible)


def under_other_guesses(fit: CountFit, network: CountNetwork) -> list[CountNetwork]:
    """In the order of p, with the network at hand. They keep its edges and its background."""
    networks = [network]
    for seen in _at_other_p(fit.problem.observations):
        networks.append(assess_counts(fit.at(CountProblem(seen, fit.problem.options)).run()))
    return sorted(networks, key=lambda each: each.p.mean().item())
