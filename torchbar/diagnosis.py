"""Reasons to doubt a fit, in plain words."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from .checks import listing
from .objective import Objective
from .solver import Solver

SATURATED_ABOVE = 0.8


def doubts_about_data(objective: Objective) -> Iterator[str]:
    if objective.never.any():
        yield (
            f"No event was recorded for {listing(objective.names(objective.never))}. "
            "A node that never fires gets no edges."
        )
    if objective.always.any():
        yield (
            f"As far as p allows one to tell, {listing(objective.names(objective.always))} fired "
            "at every step. A node that always fires gets no edges."
        )
    rates = objective.rate[~objective.never]
    if len(rates) and np.median(rates) > SATURATED_ABOVE:
        yield (
            f"The raster is saturated: {rates.mean():.0%} of cells hold an event, which leaves "
            "little to explain. Use a smaller bin_width, so that most cells are empty."
        )
    if lost := objective.unwatched_steps:
        yield (
            f"{lost:,} steps ({lost / (lost + objective.num_steps):.0%}) were left out because a "
            "node was not watched then or just before; most often "
            f"{listing(objective.least_watched, 5)}."
        )
    if objective.num_steps < objective.design.num_nodes:
        yield (
            f"There are more nodes ({objective.design.num_nodes}) than steps to learn from "
            f"({objective.num_steps}). Is time the first axis, and the bin width small enough?"
        )


def doubts_about_fit(solver: Solver) -> Iterator[str]:
    objective, rows = solver.objective, solver.rows
    if rows.working.any():
        yield (
            f"The fit did not converge in {solver.passes} passes: the optimality residual is "
            f"{rows.residual[rows.working].max():.1e}, for "
            f"{listing(objective.names(rows.working))}. Allow more passes (max_passes, or "
            "trainer.max_epochs), or use a smaller radius."
        )
    if (diverged := solver.diverged()).any():
        yield (
            f"The fit did not converge for {listing(objective.names(diverged))}: the baseline ran "
            "off without bound, so those rows are not to be trusted. Try q='exact', a larger p or "
            "fewer covariates."
        )
    if (bound := solver.bound_rows()).any():
        yield (
            f"The l1 ball binds for {listing(objective.names(bound))} (radius "
            f"{objective.radius[bound].min():.3g}): the weights into those nodes are held back. "
            "Raise radius if they should be stronger; with few events or a small p they are "
            "more likely noise."
        )
    if objective.design.q != "exact":
        yield from _doubts_about_series(solver, objective.design.q)


def _doubts_about_series(solver: Solver, q: int) -> Iterator[str]:
    objective = solver.objective
    if objective.design.p.min() <= 1 / math.pi:
        yield (
            f"The series behind q={q} needs p above 1/pi = 0.318, and p is "
            f"{objective.design.p.min():g}. Use q='exact'."
        )
    base, weights = solver.coefficients()
    A, swing = objective.design.expand(weights), abs(base[:, 1:]).sum(1)
    reach = (
        np.maximum(base[:, 0] + A.clip(min=0).sum(1), -base[:, 0] - A.clip(max=0).sum(1)) + swing
    )
    # A truncated fit understates its logits (low degrees cannot pass 2), so the rates speak too.
    rare = abs(special.logit(objective.rate)) > (2 if q < 6 else math.pi)
    if (beyond := ((reach > math.pi) | rare) & ~objective.constant).any():
        yield (
            f"The logits of {listing(objective.names(beyond))} go beyond where the series behind "
            f"q={q} holds, as with rare events, so their weights are biased. Use q='exact'."
        )
