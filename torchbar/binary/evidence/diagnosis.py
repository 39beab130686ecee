"""Reasons to doubt a fit, in plain words."""

import math
from collections.abc import Iterator

import numpy as np

from ...checks import Grave, listing
from ...diagnostics import doubts_about_record
from ...loss.cells import SATURATED_ABOVE
from ..solver.problem import Problem
from ..solver.solution import Solution
from .dependence import some_of


def doubts_about_data(problem: Problem) -> Iterator[str]:
    rates = problem.rates
    yield from doubts_about_record(
        problem.observations, rates.never, int((rates.together < 1 - 1e-6).sum())
    )
    if rates.always.any():
        yield (
            f"As far as p allows one to tell, {listing(problem.names(rates.always))} fired "
            "at every step. A node that always fires gets no edges."
        )
    if len(copies := np.flatnonzero(problem.originals >= 0)):
        pairs = [
            f"{problem.nodes[j]!r} and {problem.nodes[problem.originals[j]]!r}" for j in copies
        ]
        yield (
            f"Some nodes are copies of each other, or nearly: {some_of(pairs)}. Together they "
            f"would hide their edges and make up others, so {listing(problem.names(copies))} got "
            "none: the twin's edges stand for both. To keep the other one, use the nodes option."
        )
    live = rates.rate[~rates.never]
    if len(live) and np.median(live) > SATURATED_ABOVE:
        yield Grave(
            f"The raster is saturated: {live.mean():.0%} of cells hold an event, which leaves "
            'little to explain. Use family="counts", which keeps their numbers, or a smaller '
            "bin_width."
        )


def doubts_about_fit(fitted: Solution, passes: int, finished: bool) -> Iterator[str]:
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
            f"The fit did not converge for {listing(problem.names(diverged))}: the baseline ran "
            "off without bound, so those rows are not to be trusted. Try q='exact', a larger p or "
            "fewer covariates."
        )
    if (bound := fitted.losses.on_the_ball(rows)).any():
        yield (
            f"The l1 ball binds for {listing(problem.names(bound))} (radius "
            f"{problem.tuning.radius[bound].min():.3g}): the weights into those nodes are held "
            "back. Raise radius if they should be stronger; with few events or a small p they "
            "are more likely noise."
        )
    if problem.design.q != "exact":
        yield from _doubts_about_series(fitted, problem.design.q)


def _doubts_about_series(fitted: Solution, q: int) -> Iterator[str]:
    problem = fitted.problem
    if problem.rates.given_p.min() <= 1 / math.pi:
        yield (
            f"The series behind q={q} needs p above 1/pi = 0.318, and p is "
            f"{problem.rates.given_p.min():g}. Use q='exact'."
        )
    base, A, swing = fitted.base, fitted.A, abs(fitted.base[:, 1:]).sum(1)
    reach = (
        np.maximum(base[:, 0] + A.clip(min=0).sum(1), -base[:, 0] - A.clip(max=0).sum(1)) + swing
    )
    # A truncated fit understates its logits (low degrees cannot pass 2), so the rates speak too.
    rare = abs(fitted.family.link(problem.rates.rate)) > (2 if q < 6 else math.pi)
    if (beyond := ((reach > math.pi) | rare) & ~problem.rates.constant).any():
        yield (
            f"The logits of {listing(problem.names(beyond))} go beyond where the series behind "
            f"q={q} holds, as with rare events, so their weights are biased. Use q='exact'."
        )
