"""The simple forecasts that a network has to beat. Each is fitted, to be a fair benchmark."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ...data.windows import Observations
from ...families.base import Family
from ...support.lazy import scipy
from ..filters.record import Observed
from .scores import Forecast

MAX_FITTED_CELLS = 2**15
# For `LastValue`. With more shrinkage towards the mean, it would duplicate `ConstantRates`.
SHRINKAGE_BOUNDS, DISPERSION_BOUNDS = (1e-6, 0.3), (1e-9, 1e3)


@dataclass(frozen=True)
class ConstantRates:
    family: Family
    rates: np.ndarray
    dispersion: np.ndarray

    @classmethod
    def of(cls, seen: Observations, family: Family) -> "ConstantRates":
        """The method of moments, with Jeffreys' prior on the rate.

        If `y` is a recorded count over p, `y (y - 1/p)` has the mean `rate**2 (1 + dispersion)`.
        """
        watched = seen.watched_steps()
        steps, nodes, values = seen.cells(family)
        totals = np.bincount(nodes, values, len(watched)).clip(0)
        if not family.counted:
            rates = ((totals + 0.5) / (watched + 1)).clip(max=family.largest_mean)
            return cls(family, rates, 0 * totals)
        p = seen.recording.p[seen.recording.period_of(steps), nodes]
        pairs = np.bincount(nodes, values * (values - 1 / p), len(watched))
        dispersion = (pairs * watched / totals.clip(1) ** 2 - 1).clip(0)
        return cls(family, (totals + 0.5) / watched.clip(1), dispersion)

    def forecast(self, p: np.ndarray) -> Forecast:
        return Forecast(self.family, (p * self.rates)[None], self.dispersion)


class LastValue:
    """Each node's last watched value over p, shrunk towards its mean so that 0 is never certain.

    A count's variance is `mean * (1 + excess + dispersion * mean)`, which covers a random walk. The
    three parameters are fitted by maximum likelihood, for each horizon, on the end of `fitted`.
    """

    def __init__(self, constant: ConstantRates, fitted: Observed) -> None:
        self.family, self.rates, self.fitted = constant.family, constant.rates, fitted
        self.parameters = cache(self._fit)

    def forecast(self, record: Observed, origins: np.ndarray, p: np.ndarray) -> Forecast:
        """`p` is that of the cells to forecast: `(origins, horizon, M)`."""
        parameters = np.array([self.parameters(lead + 1) for lead in range(p.shape[1])])
        last = self._last_values(record)[origins - 1, None]
        return self._predict(last, self.rates, p, *parameters.T[..., None])

    def _last_values(self, record: Observed) -> np.ndarray:
        z, p = scored_cells(record)
        latest = np.maximum.accumulate(np.arange(len(z))[:, None] * (p > 0))
        values = np.take_along_axis(np.where(p > 0, z / p.clip(1e-9), self.rates), latest, 0)
        return values.clip(max=np.ceil(self.family.largest_mean))

    def _predict(self, last: np.ndarray, rates: np.ndarray, p: np.ndarray, *fit: Any) -> Forecast:
        shrinkage, excess, dispersion = fit
        true = last + shrinkage * (rates - last)
        return Forecast(self.family, (p * true)[None], dispersion + excess / true)

    def _fit(self, lead: int) -> np.ndarray:

        steps = np.arange(lead, len(self.fitted))[-max(MAX_FITTED_CELLS // len(self.rates), 10) :]
        z, p = (each[steps] for each in scored_cells(self.fitted))
        values = self._last_values(self.fitted)
        # Running means, since a random walk shows spurious reversion to its full-sample mean.
        means = (values.cumsum(0) + self.rates) / np.arange(2, len(values) + 2)[:, None]
        given = values[steps - lead], means[steps - lead], p

        def loss(logs: np.ndarray) -> float:
            return self._predict(*given, *np.exp(logs)).log_score(z).sum() / max(z.size, 1)

        bounds = np.log([SHRINKAGE_BOUNDS, DISPERSION_BOUNDS, DISPERSION_BOUNDS])
        # The likelihood levels off as a parameter nears 0, so the search starts from well above.
        search = {"bounds": bounds, "options": {"eps": 1e-4, "ftol": 1e-7}}
        return np.exp(
            scipy.optimize.minimize(loss, np.log([0.1, 1, 0.1]), method="L-BFGS-B", **search).x
        )


def scored_cells(record: Observed) -> tuple[np.ndarray, np.ndarray]:
    """The recorded events, and p, which is 0 where there is nothing to score."""
    return record.z.double().numpy(), (record.p * record.watched).numpy()
