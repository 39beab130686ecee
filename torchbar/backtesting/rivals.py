"""The simple forecasts that a network has to beat."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..data.windows import Observations
from ..events import counts_of
from ..families.base import Family
from ..fit import fit_observed
from ..network import Network
from ..solver.options import Options
from .scores import Forecast

# The last value is mixed with the constant rate, or a 0 would rule out every event.
MIXTURES, DISPERSIONS = (0.02, 0.1, 0.3), (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
MOST_TRIED = 2**15  # cells


@dataclass(frozen=True)
class ConstantRates:
    rates: np.ndarray
    dispersion: np.ndarray | None

    @classmethod
    def of(cls, seen: Observations, family: Family) -> "ConstantRates":
        """By moments: for z recorded of n, `z (z - 1) / p^2` has the mean of `n (n - 1)`."""
        events, watched = seen.events, seen.watched_steps()
        steps, nodes = np.divmod(events.cells, len(watched))
        values = seen.recording.values(events, steps, nodes, family)
        rates = (np.bincount(nodes, values, len(watched)).clip(0) + 0.5) / (watched + 1)
        if not family.counted:
            return cls(rates.clip(max=family.largest_mean), None)
        pairs = np.bincount(nodes, values**2 * (1 - 1 / counts_of(events)), len(watched))
        return cls(rates, (pairs / (watched + 1) / rates**2 - 1).clip(0))

    def forecast(self, p: np.ndarray) -> Forecast:
        return Forecast((p * self.rates)[None], self.dispersion)


def without_edges(
    network: Network, seen: Observations, options: Options, rates: np.ndarray
) -> Network:
    """With the network's cycles and response, and a predictor of its own."""
    from ..counts import prediction  # these load SciPy and Numba
    from ..filtering import learning

    plain = replace(options, allowed=[], neighbours=None, nu=None, q="exact", background=None)
    empty = replace(
        fit_observed(seen, plain, streaming=True), timeline=network.timeline, predictor=None
    )
    if options.counted or options.learns_background:
        empty.predictor = (prediction if options.counted else learning).fit_predictor(
            empty, seen, rates
        )
    return empty


def last_value(
    z: np.ndarray, p: np.ndarray, origins: np.ndarray, ahead: np.ndarray, constant: ConstantRates
) -> Forecast:
    """Each node stays as it was last seen. The spread is fitted to the steps before the origins.

    `ahead` is the chance of a record in the cells to forecast: `(origins, horizon, M)`.
    """
    counted, rates = constant.dispersion is not None, constant.rates
    latest = np.maximum.accumulate(np.arange(len(z))[:, None] * (p > 0))
    values = np.take_along_axis(np.where(p > 0, z / p.clip(1e-9), rates), latest, 0)
    values = values if counted else values.clip(max=1)

    def forecast(last: np.ndarray, p: np.ndarray, mixture: float, dispersion: float) -> Forecast:
        means = p * (last + mixture * (rates - last))
        return Forecast(means[None], np.full((1, *means.shape), dispersion) if counted else None)

    parts, choices = [], list(product(MIXTURES, DISPERSIONS if counted else [0.0]))
    for lead in range(1, ahead.shape[1] + 1):
        tried = np.arange(lead, origins[0])[-max(MOST_TRIED // len(rates), 10) :]
        losses = [
            forecast(values[tried - lead], p[tried], *each).log_score(z[tried]).sum()
            for each in choices
        ]
        parts.append(
            forecast(values[origins - 1], ahead[:, lead - 1], *choices[int(np.argmin(losses))])
        )
    means = np.stack([part.means for part in parts], 2)
    return Forecast(
        means, np.stack([np.asarray(part.dispersion) for part in parts], 2) if counted else None
    )
