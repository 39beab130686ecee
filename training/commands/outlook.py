"""What `predict` makes of a forecast: the hubs' table, the fan chart and the nowcast."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from torchbar import Events
from torchbar.data.recording import Recording, late_shares
from torchbar.data.windows import observe
from torchbar.events import labels_at
from torchbar.forecasting.forecast import Question, Totals
from torchbar.forecasting.forecaster import Forecaster
from torchbar.plots.forecasts import Fan, plot_fans

BANDS, NODES_DRAWN = (0.05, 0.25, 0.5, 0.75, 0.95), 4
LEVELS = 0.9, 0.5
MOSTLY_IN = 0.9  # the share of a step's reports from which it needs no nowcast


@dataclass(frozen=True)
class Outlook:
    """`p` and `covariates` cover the horizon too."""

    model: Forecaster
    events: Events
    p: Recording
    covariates: Any
    horizon: int

    @cached_property
    def question(self) -> Question:
        return self._question(self.horizon)

    def _question(self, horizon: int) -> Question:
        given = self.covariates
        given = given and {name: x[: len(self.events) + horizon] for name, x in given.items()}
        return Question(self.model, self.events, self.p, horizon, given)

    @property
    def late_steps(self) -> int:
        return int(np.maximum.accumulate((late_shares(self.events) < MOSTLY_IN).any(1)).sum())

    @cached_property
    def means(self) -> Tensor:
        return self.question.means()

    @property
    def busiest(self) -> list[int]:
        return self.means.sum(0).argsort(descending=True, stable=True).tolist()

    @cached_property
    def totals(self) -> list[Totals]:
        """At each of `LEVELS`, like `nowcast`."""
        return self.question.totals(LEVELS)

    @cached_property
    def nowcast(self) -> list[Totals]:
        return self._question(0).totals(LEVELS, back=self.late_steps)

    def fan_chart(self) -> Figure:
        """Of all nodes together, and for counts of the busiest."""
        events, family, late = self.events, self.model.layout.family, self.late_steps
        first = max(len(events) - max(6 * self.horizon, 3 * late, 40), int(events.origins[-1, 0]))
        past = observe(events[first:], self.p[first : len(events)])
        recorded = past.events.to_dense(counts=family.counted).numpy()
        recorded[~past.events.watched().numpy()] = np.nan
        implied, at = 0.0 * recorded, np.divmod(past.events.cells, len(events.nodes))
        implied[at] += past.recording.values(past.events, *at, family)
        implied[len(implied) - late :] = np.nan

        wide, narrow = zip(*([self.nowcast] if late else []), self.totals, strict=True)
        mean, lowest, highest = np.concatenate([each.by_step for each in wide]).T
        _, low, high = np.concatenate([each.by_step for each in narrow]).T
        bands = np.array([lowest, low, mean, high, highest])
        fans = [Fan("True events, all nodes", _over_nodes(recorded), _over_nodes(implied), bands)]
        if family.counted and len(events.nodes) > 1:
            values = self.question.quantiles(BANDS, False)["value"].to_numpy()
            bands = values.reshape(self.horizon, -1, 5).T
            for j in self.busiest[:NODES_DRAWN]:
                fans.append(Fan(events.nodes[j], recorded[:, j], implied[:, j], bands[:, j]))
        return plot_fans(fans, labels_at(events, np.arange(first, len(events) + self.horizon)))


def _over_nodes(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values).all(1), np.nan, np.nansum(values, 1))
