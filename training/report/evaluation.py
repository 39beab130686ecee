"""The fits behind the report, at the ends of a range of p."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from torchbar import InputError, Network
from torchbar.binary.assessment import Assessment
from torchbar.data.windows import Observations
from torchbar.fit import fit_observed
from torchbar.options import Options
from torchbar.selection.sweep import compare_guesses

FDR = 0.1
DOUBT = 2.0  # with no range, p may be so many times smaller or larger
TOLERANCE = 1e-4  # of the refits: finer than anything that the report shows


def at_the_ends(seen: Observations, p: Any, p_range: Any = None) -> list[Observations]:
    """Any p that varies is scaled so that its mean is at an end. One that equals p is left out."""
    p = p if isinstance(p, int | float) else seen.recording.mean(len(seen)).mean()
    least, most = p_range or (p / DOUBT, min(p * DOUBT, 1))
    factors = (each / p for each in (least, most) if not np.isclose(each, p))
    return [replace(seen, recording=seen.recording.scaled(each)) for each in factors]


@dataclass(frozen=True)
class Sensitivity:
    table: pl.DataFrame
    tried: list[float]
    impossible: list[float]


def sensitivity(found: Assessment, network: Network, p_range: Any = None) -> Sensitivity:
    """Each refit starts from the fit at hand, and keeps its edges and its background."""
    options = replace(found.fitted.options, tolerance=TOLERANCE)
    networks, impossible = [network], []
    for seen in at_the_ends(found.fitted.observations, options.p, p_range):
        try:
            networks.append(found.varied(seen, options).network())
        except InputError:  # some node is recorded more often than this p allows
            impossible.append(seen.recording.mean(len(seen)).mean().item())
    tried = sorted(each.p.mean().item() for each in networks)
    return Sensitivity(compare_guesses(networks, FDR), tried, impossible)


def whole_fits(
    seen: Observations, options: Options, network: Network, p_range: Any
) -> list[tuple[Observations, Any]]:
    """In the order of p, with the network at hand. Each is made from nothing, as that one was."""
    fits = [(each, fit_observed(each, options)) for each in at_the_ends(seen, options.p, p_range)]
    return sorted([(seen, network), *fits], key=lambda each: each[1].p.mean().item())
