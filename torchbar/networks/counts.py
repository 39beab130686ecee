"""A fitted network of counts: its delays, its reproduction number, and where events come from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..checks import InputError, check_share
from ..events import starts_at, trial_column
from ..families.base import Family
from ..families.counts import COUNTS
from ..hawkes import HawkesProcess, check_rates
from ..support.lazy import pl
from .count_predictor import Predictor
from .network import Network, uncertainty_of
from .reproduction import Transmission, by_node
from .sources import SLIGHT, SOURCES, Sources, spectral_radius
from .uncertainty import normal_quantile

OVERALL = "all nodes"


@dataclass(eq=False, repr=False)
class CountNetwork(Network):
    """The result of `fit_network` with `family="counts"`. It has all that a `Network` has.

    Attributes:
        A: `(M, M)`: the expected true events at the target per source event, over all delays.
            Where transmission moves, it is the mean over the fitted steps.
        nu: The events a step that come from outside, before covariates and background multiply it.
        delays: The share of an event's effect that comes at each lag, from lag 1.
        dispersion: For each node, a count's variance is `mean + dispersion * mean**2`.
    """

    delays: Tensor = field(kw_only=True)
    dispersion: Tensor = field(kw_only=True)
    sources: Sources | Callable[[], Sources] | None = field(default=None, kw_only=True)
    transmission: Transmission | Callable[[], Transmission] | None = field(
        default=None, kw_only=True
    )
    family: ClassVar[Family] = COUNTS
    parts: ClassVar[dict[str, type]] = {
        "sources": Sources,
        "predictor": Predictor,
        "transmission": Transmission,
    }
    held_back_by: ClassVar[tuple[str, str]] = "choice of edges", "strictness"

    def __repr__(self) -> str:
        return f"Count{super().__repr__()}"

    @property
    def lags(self) -> int:
        """The longest delay."""
        return len(self.delays)

    def delay(self, share: float = 0.5) -> int:
        """The lag by which this share of an event's effect has come."""
        passed = self.delays.numpy().cumsum()
        return int(np.searchsorted(passed, check_share(share, "share", 0.5) - 1e-12)) + 1

    def lags_of_columns(self) -> np.ndarray:
        return np.full(len(self.nodes), self.delay())

    def check(self) -> None:
        """Validates the parts that a user may have set, before any reaches compiled code."""
        check_rates(self)
        square, delays = self.A.shape[0] == self.A.shape[1], self.delays
        shares = delays.ndim == 1 and (delays >= 0).all() and abs(delays.sum() - 1) < 1e-4
        if not (square and shares):
            raise InputError("For counts, A must be square, and delays shares that sum to 1.")

    def bare_process(self) -> HawkesProcess:
        self.check()
        by_lag = torch.kron(self.delays[None], self.A.contiguous())
        return HawkesProcess.from_parameters(by_lag, self.nu, self.dispersion)

    def offset_by(self, offsets: Tensor) -> Tensor:
        return self.nu * offsets.exp()

    def reproduction(self, level: float = 0.95) -> tuple[float, float, float]:
        """The spectral radius of `A`, as (estimate, low, high). Above 1, the counts would grow.

        It is how many events each one leads to, once they have spread through the network.
        """
        found, k = self._sources(), normal_quantile(check_share(level, "level", 0.95))
        low, high = found.radius_limits(k)
        estimate = spectral_radius(self.A.numpy())
        return estimate, min(low, estimate), max(high, estimate)

    def is_epidemic(self) -> bool:
        """Whether transmission moves, or almost keeps the events going by itself."""
        return self.transmission is not None or spectral_radius(self.A.numpy()) > 1 - SLIGHT

    def reproduction_over_time(self, level: float = 0.95) -> "pl.DataFrame":
        """A table of time, node, estimate, low and high, for each fitted step. Trials get a column.

        A node's number is how many events one of its own leads to, at any node, under the
        conditions of that step. "all nodes" has their mean, weighted by the recent events. Where
        transmission is steady the rows repeat, and "all nodes" has `reproduction()`.
        """

        steady, k = self.reproduction(level), normal_quantile(level)
        assert self.timeline is not None
        span, moving, A = self.timeline.span, self.settled("transmission"), self.A.numpy()
        distinct = (A > 0) & (self.p_values.numpy() < 0.05) | np.eye(len(A), dtype=bool)
        # The pairs that did not stand out count as one link that may have been missed.
        errors = self.standard_errors.numpy() * np.where(distinct, 1, len(A) ** -0.5)
        errors = np.where(uncertainty_of(self).tested, errors.clip(max=1), 0)
        gains = np.array([[1.0], [0.0]])[..., None] * np.ones((len(span), len(A)))
        overall = np.tile(steady, (len(span), 1))
        if moving:  # the weights' errors then only shift events between the nodes
            errors = errors * (1 - 1 / len(A)) ** 0.5
            order = [
                span.nodes.index(x) if x in span.nodes else j for j, x in enumerate(self.nodes)
            ]
            gains = np.array([moving.gain, moving.gain_errors])[..., order]
            overall = moving.overall[:, None] * np.exp(np.outer(moving.overall_errors, [0, -k, k]))
        values = np.concatenate([by_node(A, errors, gains[0], gains[1], k), overall[:, None]], 1)
        steps, nodes = np.indices(values.shape[:2]).reshape(2, -1)
        columns = trial_column(span, steps)
        columns["time"] = starts_at(span, np.arange(len(span)))[steps]
        columns["node"] = pl.Series([*self.nodes, OVERALL]).gather(nodes)
        limits = dict(zip(("estimate", "low", "high"), values.reshape(-1, 3).T, strict=True))
        return pl.DataFrame(columns | limits)

    def shares(self, level: float = 0.95) -> "pl.DataFrame":
        """Where the true events come from, for each node and then for "all nodes".

        The columns are node, source, share, low and high. The sources are "own past", "neighbours"
        if there was a map, "other nodes" and "outside".
        """

        found, k = self._sources(), normal_quantile(check_share(level, "level", 0.95))
        shares, margin = found.shares, k * found.errors
        fitted = self.timeline.span.nodes if self.timeline else []
        nodes = fitted if set(fitted) == set(self.nodes) else self.nodes  # in the order of the fit
        columns = {
            "node": np.repeat([*nodes, OVERALL], len(SOURCES)),
            "source": SOURCES * len(shares),
            "share": shares.ravel(),
            "low": (shares - margin).clip(0).ravel(),
            "high": (shares + margin).clip(max=1).ravel(),
        }
        table = pl.DataFrame(columns)
        return table if found.neighbours.any() else table.filter(pl.col("source") != "neighbours")

    def _sources(self) -> Sources:
        found = self.settled("sources")
        if found is None or found.neighbours.shape != self.A.shape:
            raise InputError(
                "This network has no intervals: it comes from gradient steps, or its A was cut "
                "down. Fit it again with fit_network."
            )
        return found

    def to_archive(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        facts, arrays = super().to_archive()
        arrays |= {"delays": self.delays.numpy(), "dispersion": self.dispersion.numpy()}
        return facts | {"family": "counts"}, arrays

    @classmethod
    def from_archive(cls, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> Network:
        del facts["family"]
        facts |= {name: torch.from_numpy(arrays.pop(name)) for name in ("delays", "dispersion")}
        return super().from_archive(facts, arrays)
