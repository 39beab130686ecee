"""Signs that the events were not recorded as the fit was told."""

from collections.abc import Iterator

import numpy as np

from ...checks import Grave, listing
from ...diagnostics import doubts_about_silences
from ...families.binary import exact_counts
from ...loss.cells import MANY_CELLS
from ..solver.columns import with_values
from ..solver.solution import Solution, Terms

LIKELY = np.array([0.5, 0.7, 0.85, 0.95])  # fitted chances above which steps are looked at together
BUSY, SURE_IF_RARE, SURE_IF_BUSY = 0.6, 2.2, 4.0  # a rate; standard errors against p
FEW_CELLS = 0.02  # that cannot be corrected exactly


def doubts_about_recording(fitted: Solution) -> Iterator[str]:
    problem, seen = fitted.problem, fitted.observations
    if (least := _least_p(fitted)).any():
        worst = np.argsort(-least)[: np.count_nonzero(least)]
        yield Grave(
            f"The data contradict p={problem.rates.given_p[worst[0]]:.3g}: at times "
            f"{listing(problem.names(worst))} had a record more often than it allows, even were an "
            f"event certain. The least p that fits is about {least.max():.2f}. Raise p for those "
            "nodes or, if their cells hold several events, give the counts. Until then their "
            "strongest weights are only lower bounds."
        )
    yield from doubts_about_silences(seen)
    events, p = seen.events, problem.rates.given_p
    if events.counts is not None and seen.recording.missing == "events" and (p < 0.5).any():
        nodes_of = events.cells % len(p)
        beyond = np.bincount(nodes_of, events.counts > exact_counts(p)[nodes_of], len(p))
        if (biased := beyond > FEW_CELLS * np.bincount(nodes_of, minlength=len(p))).any():
            grave = beyond.sum() > MANY_CELLS * len(nodes_of)
            yield (Grave if grave else str)(
                f"With p below 1/2, cells with as many events as those of "
                f"{listing(problem.names(biased))} cannot be corrected exactly, so the weights are "
                f'biased{", by as much as half" * bool(grave)}. Use family="counts", which is '
                "exact for any p, or narrower bins."
            )


def _least_p(fitted: Solution) -> np.ndarray:
    """For each node that is recorded more often than p allows in some group of steps; else 0.

    A group is the steps after one input's records, or those that a bounded row finds likeliest.
    With a background it would pick those by their own events, so then only the first kind counts.
    """
    rates, rows = fitted.rates, np.flatnonzero(fitted.bounded).tolist()
    if (rates.p == 1).all() or not (rows or fitted.background):
        return np.zeros(len(rates.p))
    sums = np.zeros((3, len(rates.p), len(LIKELY) + fitted.design.num_inputs))

    def add_likeliest(terms: Terms) -> None:
        likely, u = terms.estimate.means[:, None] > LIKELY, terms.observed
        values = np.array([u == 0, (u - 1) * (u != 0), u * (u - 1)])
        sums[:, terms.row, : len(LIKELY)] += values * terms.counts @ likely

    for data in fitted.windows():
        u, after = data.targets, (data.inputs.tocsr() != 0).multiply(data.size[:, None]).tocsr()
        terms = -np.ones(u.nnz), u.data - 1, u.data * (u.data - 1)
        for total, term in zip(sums[..., len(LIKELY) :], terms, strict=True):
            total += (with_values(u, term).T @ after).toarray()
        sums[0, :, len(LIKELY) :] += after.sum(0) - (data.away.T @ after).toarray()
        list(fitted.each_row(data, [] if fitted.background else rows, add_likeliest))
    # Were every one of those steps an event, the empty cells would balance the others' excess.
    empty, excess, variance = sums
    z = (excess - empty) / np.sqrt(variance.clip(0) + 1)
    # Only where an event is all but certain can chance do this. A busy node has many such groups.
    clear = z.max(1) > np.where(rates.rate < BUSY, SURE_IF_RARE, SURE_IF_BUSY)
    odds = (1 / rates.given_p - 1) * (empty / excess.clip(1e-9))[np.arange(len(z)), z.argmax(1)]
    return clear / (1 + odds.clip(0))
