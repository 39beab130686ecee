"""From the sums of a pass to the next model."""

from dataclasses import dataclass, replace

import numpy as np

from ..transmission.course import shrunk_dispersion
from .delay_update import step_delays
from .equations import Equations, Solved
from .model import Model
from .selection import Z_HYSTERESIS, candidates, eliminate
from .sums import NU, POOL, Sums

IGNORED_CHANGES = 0.02  # convergence ignores this share: some weights always enter or leave


@dataclass(frozen=True)
class Step:
    model: Model
    residual: float  # the largest change of a weight, an effect or a delay, in standard errors
    has_new: bool  # whether a link was added


def take_step(sums: Sums, select: bool) -> Step:
    """One Newton step. With `select`, weights may also enter and leave."""
    old, equations = sums.model, Equations(sums)
    had = (equations.start > 0) | (np.arange(equations.start.shape[1]) > NU)
    thresholds = old.bar - Z_HYSTERESIS * had if select else np.where(had, 0, np.inf)
    # The sandwich's standard errors are too large while edges are still missing.
    solved = eliminate(equations, thresholds, select | old.leans, sandwich=False)
    new, threshold = candidates(equations, solved) if select else (False, old.bar)

    delays = step_delays(sums, select)
    model = _scaled(equations.model(solved), delays.weight_factor, sums)
    residual = max(delays.residual, _largest_change(equations, solved, model))
    model = replace(model, listed=model.listed | new, bar=float(threshold), shares=delays.shares)
    moments = sums.totals.residual_moments[:2] * ~sums.problem.constant
    model = replace(model, dispersion=shrunk_dispersion(*moments), gain=_gain(sums))
    return Step(model, residual, bool(np.any(new)))


def halfway(old: Model, new: Model) -> Model:
    names = "single", "pooled", "near", "shares", "nu", "effects"
    means = {name: (getattr(old, name) + getattr(new, name)) / 2 for name in names}
    return replace(new, **means, listed=old.listed)


def _largest_change(equations: Equations, solved: Solved, model: Model) -> float:
    sums, old = equations.sums, equations.sums.model
    errors = np.where(solved.active, equations.test_terms(solved).errors, np.inf)
    single = (model.single - old.single)[sums.pairs] / errors[equations.listed]
    pooled = (model.pooled - old.pooled) / errors[:, POOL]
    effects = (model.effects - old.effects) / errors[:, NU + 1 : NU + sums.base]
    changes = abs(np.r_[single, pooled, effects.ravel()])
    return float(np.quantile(changes, 1 - IGNORED_CHANGES, method="higher"))


def _scaled(model: Model, factor: float, sums: Sums) -> Model:
    """Multiply all weights by `factor`, and keep the mean counts as they were."""
    rate = sums.problem.log.rate
    flows, rows, nu = model.weights(sums.problem) @ rate, np.full(len(rate), factor), model.nu
    if model.centred:  # then `nu` does not stop a row from explaining more events than it has
        rows = np.minimum(rows, rate / flows.clip(1e-100))
    else:
        nu = np.maximum(nu - (factor - 1) * flows, nu / 2)
    weights = {"single": model.single * rows[:, None], "pooled": model.pooled * rows}
    return replace(model, **weights, near=model.near * factor, nu=nu)


def _gain(sums: Sums) -> np.ndarray:
    """The regression of the true F on F': the covariance of F over that of F'."""
    if not sums.thinned:
        return sums.model.gain
    products = sums.totals.history_moments / len(sums.problem.log)
    squares, mean = products.diagonal() + 1e-100, products[-2]
    noise, scale = np.diag(products[-1] + 1e-12 * squares), np.outer(squares**0.5, squares**0.5)
    values, vectors = np.linalg.eigh((products[:-2] - np.outer(mean, mean) - noise) / scale)
    true = vectors * values.clip(1e-9) @ vectors.T * scale
    return np.linalg.solve(true + noise, true).T
