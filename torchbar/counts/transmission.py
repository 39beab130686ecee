"""Whether transmission moves, and its course. See "Transmission that moves" in the method."""

from dataclasses import replace

import numpy as np

from ..data.recording import late_shares
from ..events import bins_at
from ..networks.reproduction import Transmission
from ..networks.sources import SLIGHT
from ..transmission.course import TRANSMITTED, CourseFit, Table
from . import loops
from .equations import Equations, sandwich_error
from .event_log import Stretch
from .model import Model
from .problem import CountProblem
from .selection import eliminate
from .sums import NU, Sums

OUTSIDE_ERROR = 0.5  # the relative standard error of the events from outside, where the gain moves


def table_of(sums: Sums) -> Table:
    """Every step of the record, with the terms of the pass's model."""
    problem, model, log = sums.problem, sums.model, sums.problem.log
    whole = Stretch(0, 0, len(log), np.arange(len(log)), np.ones(len(log)))
    y, p = log.at(whole)
    history = loops.histories(log.by_node, whole.points, sums.kernel)[0]
    history /= log.watched_share(whole, sums.kernel.values)
    own = sums.A.diagonal()[:, None] * history
    outside = model.nu[:, None] * sums.baseline_gradient(whole.points)[0]
    terms = np.array([outside, own, (sums.A @ history - own).clip(0)]).mT.copy()
    clock = problem.events.clock
    weekdays = bins_at(problem.events, whole.points) % (7 if clock and clock.daily else 1)
    delay = np.arange(len(sums.kernel.values)) @ sums.kernel.values
    return Table((y * p).T.round(), p.T.copy(), terms, history.T, weekdays, delay)


def with_moving_transmission(sums: Sums, model: Model) -> Model | None:
    """If the counts call for it. It starts with no links, since waves give false ones."""
    problem, rate, zeros = sums.problem, sums.problem.log.rate, np.zeros((1, sums.size))
    start = replace(
        model,
        single=np.diag(problem.single.diagonal() / 2),
        listed=model.listed & False,
        pooled=np.full(sums.size, SLIGHT),
        nu=SLIGHT * rate / model.factors().mean(0),
    )
    start = replace(start, usual=rate[None], centre=zeros, driven=zeros, usual_placebo=None)
    table = table_of(Sums(problem, start, sums.starts))
    if not table.favours_transmission(against_drift=problem.delays is None):
        return None
    # Unless the counts fall low, they hardly tell the share from outside, so that starts small.
    start = refitted(problem, replace(start, nu=SLIGHT * start.nu), sums.starts)
    measured = Sums(problem, start, sums.starts).add(range(len(problem.log)))
    return replace(start, replication=_replication(Equations(measured)))


def _replication(equations: Equations) -> np.ndarray:
    """Each link's z-score, were both halves of the record as weak as the weaker one.

    One wave that peaks a little earlier at one node makes it lead many others, but not twice.
    """
    sums = equations.sums
    solved = eliminate(equations, 0 * equations.start, np.ones(NU, bool), sandwich=False)
    halves = np.array_split(equations.pair_steps(solved)[0], 2, axis=2)
    z = np.min([each.sum(2) / sandwich_error(each).clip(1e-100) for each in halves], 0)
    links = sums.problem.single & ~np.eye(sums.size, dtype=bool)
    return np.where(links, (2**0.5 * z).clip(1), np.inf)


def refitted(problem: CountProblem, model: Model, starts: np.ndarray) -> Model:
    """With a new course, whose mean over each node's transmitted events is 1."""
    # Without a pool, `nu` would stand in for what other nodes tell of a node's missed events.
    model = replace(model, pooled=model.pooled.clip(SLIGHT**2))
    table = table_of(Sums(problem, model, starts))
    fit = CourseFit(table, TRANSMITTED).run(own=True)
    gain, (outside, own, others) = fit.course() * fit.by_weekday[table.weekdays], np.exp(fit.logs.T)
    flows = (own * table.terms[1] + others * table.terms[2]) * (table.p > 0) + 1e-100
    level = np.average(gain, 0, flows)
    factors = level[:, None] * np.where(np.eye(len(own)), own, others[:, None])
    weights = {"single": model.single * factors, "pooled": model.pooled * others * level}
    return replace(
        model,
        **weights,
        nu=model.nu * outside,
        usual=np.minimum(model.nu * outside, problem.log.rate)[None],
        dispersion=fit.dispersion,
        transmission=gain / level,
    )


def final_course(sums: Sums, model: Model) -> Transmission:
    """Given the final weights. The doubt about late reports adds to that of the last steps."""
    table, events = table_of(Sums(sums.problem, model, sums.starts)), sums.problem.events
    fit = CourseFit(table, TRANSMITTED).run(own=True, final=True)
    late = np.zeros(len(events))
    if len(shares := late_shares(events)) and events.arrivals:
        late[-len(shares) :] = events.arrivals.error * np.log(shares).mean(1)
    # Links that were missed pass for events from outside, so part of their share is in doubt.
    doubt = np.hypot(late, OUTSIDE_ERROR * np.average(fit.shares[0], 1, fit.means + 1e-100))
    doubt = np.where(fit.means.any(1), doubt, late)
    history = table.history + 1e-6 * sums.problem.log.rate + 1e-100
    gain = fit.course()
    transmitted = gain * (history @ model.weights(sums.problem).T)
    return Transmission(
        gain,
        np.hypot(fit.errors(), doubt[:, None]),
        transmitted.sum(1) / history.sum(1),
        np.hypot(fit.overall_errors(), doubt),
    )
