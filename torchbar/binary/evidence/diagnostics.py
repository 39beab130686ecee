"""Warnings about the data, the way that it was recorded, and the convergence of a fit."""

import math
from collections.abc import Iterator

import numpy as np

from ...checks import Grave, listing
from ...diagnostics import about_copies, doubts_about_record, doubts_about_silences
from ...families.binary import exact_counts
from ...loss.cells import MANY_CELLS, SATURATED_ABOVE
from ..solver.columns import with_values
from ..solver.problem import Problem
from ..solver.solution import Solution, Terms

CUTOFFS = np.array([0.5, 0.7, 0.85, 0.95])  # fitted probabilities: steps above each are pooled
BUSY_RATE = 0.6  # events a step, from which a node counts as busy
Z_IF_RARE, Z_IF_BUSY = 2.2, 4.0  # z-scores that reject p
MAX_INEXACT_SHARE = 0.02  # of a node's occupied cells, that cannot be corrected exactly for p


def data_warnings(problem: Problem) -> Iterator[str]:
    rates = problem.rates
    yield from doubts_about_record(
        problem.observations, rates.never, int((rates.together < 1 - 1e-6).sum())
    )
    if rates.always.any():
        yield (
            f"As far as p allows one to tell, {listing(problem.names(rates.always))} fired "
            "at every step. A node that always fires gets no edges."
        )
    copies = np.flatnonzero(problem.originals >= 0)
    yield from about_copies(problem.nodes, np.c_[copies, problem.originals[copies]], left_out=True)
    live = rates.rate[~rates.never]
    if len(live) and np.median(live) > SATURATED_ABOVE:
        yield Grave(
            f"The raster is saturated: {live.mean():.0%} of cells hold an event, which leaves "
            'little to explain. Use family="counts", which keeps their numbers, or a smaller '
            "bin_width."
        )


def fit_warnings(fitted: Solution, passes: int, finished: bool) -> Iterator[str]:
    problem, rows = fitted.problem, fitted.rows
    if not finished:
        unfinished = rows.working if rows.working.any() else ~fitted.rates.constant
        yield Grave(
            f"The fit did not converge in {passes} passes: the optimality residual is "
            f"{rows.residual[unfinished].max():.1e}, for "
            f"{listing(problem.names(unfinished))}. Allow more passes (max_passes, or "
            "trainer.max_epochs), or use a smaller radius."
        )
    if (diverged := rows.diverged()).any():
        yield Grave(
            f"The fit did not converge for {listing(problem.names(diverged))}: the baseline "
            "diverged, so the weights into those nodes are unreliable. Try q='exact', a larger p "
            "or fewer covariates."
        )
    if (bound := fitted.losses.on_the_ball(rows)).any():
        yield (
            f"The l1 ball binds for {listing(problem.names(bound))} (radius "
            f"{problem.tuning.radius[bound].min():.3g}): the weights into those nodes are shrunk. "
            "Raise radius if they should be stronger; with few events or a small p they are more "
            "likely noise."
        )
    if problem.design.q != "exact":
        yield from _series_warnings(fitted, problem.design.q)


def _series_warnings(fitted: Solution, q: int) -> Iterator[str]:
    problem = fitted.problem
    if problem.rates.given_p.min() <= 1 / math.pi:
        yield (
            f"The series behind q={q} needs p above 1/pi = 0.318, and p is "
            f"{problem.rates.given_p.min():g}. Use q='exact'."
        )
    nu, A, swing = fitted.base[:, 0], fitted.A, abs(fitted.base[:, 1:]).sum(1)
    reach = np.maximum(nu + A.clip(min=0).sum(1), -nu - A.clip(max=0).sum(1)) + swing
    # A truncated series understates the logits (low degrees stay below 2), so check the rates too.
    rare = abs(fitted.family.link(problem.rates.rate)) > (2 if q < 6 else math.pi)
    if (beyond := ((reach > math.pi) | rare) & ~problem.rates.constant).any():
        yield (
            f"The logits of {listing(problem.names(beyond))} go beyond where the series behind "
            f"q={q} holds, as with rare events, so their weights are biased. Use q='exact'."
        )


def recording_warnings(fitted: Solution) -> Iterator[str]:
    problem, seen = fitted.problem, fitted.observations
    if (least := _least_p(fitted)).any():
        worst = np.argsort(-least)[: np.count_nonzero(least)]
        yield Grave(
            f"The data contradict p={problem.rates.given_p[worst[0]]:.3g}: at times "
            f"{listing(problem.names(worst))} had a record more often than p allows, even for a "
            f"certain event. The least p that fits is about {least.max():.2f}. Raise p for those "
            "nodes or, if their cells hold several events, give the counts. Until then their "
            "strongest weights are only lower bounds."
        )
    yield from doubts_about_silences(seen)
    events, p = seen.events, problem.rates.given_p
    if events.counts is not None and seen.recording.missing == "events" and (p < 0.5).any():
        nodes_of = events.cells % len(p)
        beyond = np.bincount(nodes_of, events.counts > exact_counts(p)[nodes_of], len(p))
        if (biased := beyond > MAX_INEXACT_SHARE * np.bincount(nodes_of, minlength=len(p))).any():
            grave = beyond.sum() > MANY_CELLS * len(nodes_of)
            yield (Grave if grave else str)(
                f"With p below 1/2, cells with as many events as those of "
                f"{listing(problem.names(biased))} cannot be corrected exactly, so the weights are "
                f'biased{", by as much as half" * bool(grave)}. Use family="counts", which is '
                "exact for any p, or narrower bins."
            )


def _least_p(fitted: Solution) -> np.ndarray:
    """The smallest p that fits each node whose records reject the given p in some group; else 0.

    A group is the steps after one input's records, or those that a bounded row finds likeliest.
    A background would select the latter by their own events, so with one only the former count.
    """
    rates, rows = fitted.rates, np.flatnonzero(fitted.bounded).tolist()
    if (rates.p == 1).all() or not (rows or fitted.background):
        return np.zeros(len(rates.p))
    sums = np.zeros((3, len(rates.p), len(CUTOFFS) + fitted.design.num_inputs))

    def add_likeliest(terms: Terms) -> None:
        likely, u = terms.estimate.means[:, None] > CUTOFFS, terms.observed
        values = np.array([u == 0, (u - 1) * (u != 0), u * (u - 1)])
        sums[:, terms.row, : len(CUTOFFS)] += values * terms.counts @ likely

    for data in fitted.windows():
        u, after = data.targets, (data.inputs.tocsr() != 0).multiply(data.size[:, None]).tocsr()
        terms = -np.ones(u.nnz), u.data - 1, u.data * (u.data - 1)
        for total, term in zip(sums[..., len(CUTOFFS) :], terms, strict=True):
            total += (with_values(u, term).T @ after).toarray()
        sums[0, :, len(CUTOFFS) :] += after.sum(0) - (data.away.T @ after).toarray()
        list(fitted.each_row(data, [] if fitted.background else rows, add_likeliest))
    # If every step of a group held a true event, `excess - empty` would have mean zero.
    empty, excess, variance = sums
    z = (excess - empty) / np.sqrt(variance.clip(0) + 1)
    # False alarms need groups where an event is nearly certain, and a busy node has many of those.
    rejected = z.max(1) > np.where(rates.rate < BUSY_RATE, Z_IF_RARE, Z_IF_BUSY)
    odds = (1 / rates.given_p - 1) * (empty / excess.clip(1e-9))[np.arange(len(z)), z.argmax(1)]
    return rejected / (1 + odds.clip(0))
