"""Refits under several guesses of p."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..checks import InputError, warn
from ..data.sources import as_events
from ..fit import solve
from ..networks.network import Network, listed, pair_table, reported
from ..options import Options
from ..support.lazy import pl
from ..support.tensors import Recorded


def sweep_p(data: Any, p: Sequence[Recorded], fdr: float = 0.1, **options: Any) -> "pl.DataFrame":
    """Refit under each guess of `p`, and show which edges hold throughout.

    Returns:
        A row for each guess and each edge that some guess reports: source, target, lag, p (its mean
        over nodes), weight, whether it is `reported` at that guess, and whether it `holds`: is
        reported, with one sign, at all of them.
    """
    if not isinstance(p, Sequence | np.ndarray) or not len(p):
        raise InputError(f"p must list the values to try, such as [0.5, 0.7, 0.9]; got {p!r}.")
    events = as_events(data)
    first = Options.of(p[0], options)
    networks = [solve(events, replace(first, p=guess)) for guess in p]
    for network in networks:
        for message in network.warnings:
            warn(f"At p={network.p.mean():.3g}: {message}")
    return compare_guesses(networks, fdr)


def compare_guesses(networks: Sequence[Network], fdr: float) -> "pl.DataFrame":

    passing = np.array([reported(network, fdr) for network in networks])
    weights = np.array([network.A.numpy() for network in networks])
    if not listed(networks[0]).all():  # windows may differ, so all go by the first network's
        first, shape = listed(networks[0]), (len(networks), len(weights[0]), -1, len(weights[0]))
        passing, weights = (
            np.tile((each * [*map(listed, networks)]).reshape(shape).sum(2), networks[0].lags)
            * first
            for each in (passing, weights)
        )
        passing = passing > 0
    chosen = np.logical_or.reduce(passing)
    weights = weights[:, chosen]
    holds = passing[:, chosen].all(0) & (np.sign(weights) == np.sign(weights[0])).all(0)
    pairs = pair_table(networks[0], chosen).with_columns(strength=abs(weights).mean(0))
    parts = [
        pairs.with_columns(
            p=round(network.p.mean().item(), 12), weight=weight, reported=mask[chosen], holds=holds
        )
        for network, weight, mask in zip(networks, weights, passing, strict=True)
    ]
    order = ["holds", "strength", "source", "target", "lag", "p"]
    return pl.concat(parts).sort(order, descending=[True, True, *[False] * 4]).drop("strength")
