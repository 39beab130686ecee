"""Networks and processes as forecasters. See "Intervals" in docs/forecast-method.md."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..checks import InputError, check_choice, check_draws
from ..data.recording import late_shares
from ..data.windows import Observations
from ..events import Events
from ..networks.counts import CountNetwork
from ..networks.network import Model
from .filters.exact import ExactFilter
from .filters.marginals import MarginalFilter
from .filters.particles import ParticleFilter
from .filters.record import CountRecord, Record
from .forecaster import Forecaster, Paths
from .growth import Growth
from .inputs import layout_of, prepare, prepare_counts

if TYPE_CHECKING:  # these load Numba, so they are imported on use
    from .binary_paths import BinaryPaths
    from .filters.linear import LinearFilter

CELLS_AT_ONCE = 2**21  # simulated in one batch, to bound the memory
# A grid for the error of the estimated reporting delays, in units of `Arrivals.error`. Its prior is
# Student's t with 3 degrees of freedom, since that scale is itself estimated from few weeks.
DELAY_ERRORS = np.linspace(-4, 4, 13)
LOG_PRIOR = -2 * np.log1p(DELAY_ERRORS**2 / 3)
TEMPERING = 0.25  # the power on the incomplete steps' likelihood, which assumes independent nodes


class ModelForecaster(Forecaster):
    """`method` selects the filter, and `path_method` the one that initialises simulated paths."""

    nowcasts = True
    fastest = "auto"  # the method to use where a filter is run many times

    def __init__(self, model: Any, method: str = "auto", fast: bool = False) -> None:
        self.model, self.layout, self.method = model, layout_of(model), method
        self.path_method = self.fastest if fast else "auto"
        if self.layout.nodes:
            self.typical_lag = int(model.lags_of_columns().max())

    @abstractmethod
    def filter(self, record: Any, method: str, particles: int = 1, generator: Any = None) -> Any:
        """Its `run()` gives the predicted and filtered means, and each step's log-likelihood."""

    @abstractmethod
    def fit_predictor(self, seen: Observations, rates: np.ndarray) -> Any:
        """A predictor for the network, from the steps that it was fitted to and their rates."""

    @abstractmethod
    def simulator(self, record: Any) -> "BinaryPaths | LinearFilter":
        """Its `simulate` gives means and true events, `(samples, steps, M)`, for rising origins.

        Steps before the origin are conditioned on the record. A path's `factors` multiply the
        nodes' events from outside, or their odds.
        """

    @abstractmethod
    def information(self, record: Any, p: np.ndarray) -> np.ndarray:
        """One step's Fisher information on the log of a factor on each node's mean, or odds."""

    def dispersion(self, engine: Any, means: np.ndarray) -> np.ndarray:
        return np.broadcast_to(0.0, means.shape)

    def one_step(self, record: Record, first: int) -> tuple[np.ndarray, np.ndarray]:
        engine = self.filter(record, self.path_method)
        means = engine.run()[0].numpy()[first:]
        return means, self.dispersion(engine, means)

    def filter_means(self, record: Record, horizon: int, samples: int, generator: Any) -> Tensor:
        return self.filter(record, self.method, samples, generator).run()[0][-horizon:]

    def paths(
        self, record: Record, origins: list[int], horizon: int, samples: int, random: Any
    ) -> Iterator[Iterable[Paths]]:
        simulate = self._sampler(record, random)
        return (simulate(range(t, min(t + horizon, len(record))), t, samples) for t in origins)

    def futures(
        self, record: Record, events: Events, horizon: int, samples: int, random: Any, back: int = 0
    ) -> Iterator[Paths]:
        origin, shares = len(record) - horizon, late_shares(events)
        steps = range(origin - max(back, len(shares)), len(record))
        records, sizes = [record], np.array([samples])
        if len(shares) and events.arrivals and (error := events.arrivals.error):
            factors = (shares ** (np.exp(each * error) - 1) for each in DELAY_ERRORS)
            records = [_with_scaled_p(record, origin, each) for each in factors]
            by_step = (self.filter(each[:origin], self.fastest).run()[2] for each in records)
            likelihoods = np.array([each[-len(shares) :].sum().item() for each in by_step])
            posterior = torch.tensor(TEMPERING * likelihoods + LOG_PRIOR).softmax(0).numpy()
            sizes = np.diff((posterior.cumsum() * samples).round(), prepend=0).astype(int)
        for each, size in zip(records, sizes.tolist(), strict=True):
            for paths in self._sampler(each, random)(steps, origin, size) if size else ():
                yield Paths(*(x[:, -back - horizon :] for x in paths))

    def _sampler(self, record: Record, random: Any) -> Callable[[range, int, int], Iterator[Paths]]:
        """Each path scales each node by a gamma factor with its fitted rate's sampling variance."""
        engine, size = self.simulator(record), record.num_nodes
        precision = np.full(size, 1e30)  # a process's parameters have no estimation error
        if timeline := self.layout.timeline:
            fitted = len(timeline.span)
            precision = (fitted * self.information(record, timeline.recording.mean(fitted))).clip(1)

        def in_batches(steps: range, origin: int, samples: int) -> Iterator[Paths]:
            for done in range(0, samples, batch := max(CELLS_AT_ONCE // (len(steps) * size), 1)):
                factors = random.gamma(precision, 1 / precision, (min(batch, samples - done), size))
                means, counts = engine.simulate(steps, origin, factors.clip(1e-9), random)
                yield Paths(means, counts, self.dispersion(engine, means))

        return in_batches


class BinaryForecaster(ModelForecaster):
    fastest = "marginal"

    def prepare(self, events: Events, p: Any, covariates: Any, horizon: int = 0) -> Record:
        record = prepare(self.model, events, p, covariates, horizon)
        if not (self.layout.nodes and (predictor := self._predictor())):
            return record
        from .filters.averages import reweighted

        return reweighted(replace(record, predictor=predictor), self.model.nu.detach().to(record.A))

    def _predictor(self) -> Any:
        """Refitted if nodes were dropped, since that changes its average over all nodes."""
        network, timeline = self.model, self.layout.timeline
        found = network.predictor_of_nodes()
        moves = timeline and timeline.background and timeline.background.moves
        if not moves or (found and len(found.rest) == len(network.predictor.rest)):
            return found
        from .predictors.binary import fit_to_own_sample

        found = fit_to_own_sample(network)
        if timeline is network.timeline:  # the nodes are in their fitted order, so it can be stored
            network.predictor = found
        return found

    def filter(self, record: Record, method: str, particles: int = 1, generator: Any = None) -> Any:
        check_choice(method, "method", ("auto", "exact", "particle", "marginal"))
        record = _with_predictor(record)
        if method == "particle":
            count = check_draws(particles, "particles")
            return ParticleFilter(record, count, record.seeded(generator))
        exact = method == "exact" or (method == "auto" and ExactFilter.suits(record))
        return (ExactFilter if exact else MarginalFilter)(record)

    def smooth(self, record: Record) -> Tensor:
        check_choice(method := self.method, "method", ("auto", "exact", "marginal"))
        record = _with_predictor(record, causal=False)
        exact = method == "exact" or (method == "auto" and ExactFilter.suits(record, True))
        return (ExactFilter if exact else MarginalFilter)(record).smooth()

    def fit_predictor(self, seen: Observations, rates: np.ndarray) -> Any:
        from .predictors.binary import fit_predictor

        return fit_predictor(self.model, seen, rates)

    def simulator(self, record: Record) -> "BinaryPaths":
        from .binary_paths import BinaryPaths

        return BinaryPaths(record, allow_exact=self.path_method == "auto")

    def information(self, record: Record, p: np.ndarray) -> np.ndarray:
        predictor, nu = record.predictor, self.model.nu.numpy(force=True)
        rate = predictor.rest if predictor else self.layout.family.mean(nu)
        return p * rate * (1 - rate) ** 2 / (1 - p * rate).clip(1e-12)

    def filter_means(self, record: Record, horizon: int, samples: int, generator: Any) -> Tensor:
        means = super().filter_means(record, horizon, samples, generator)
        return means[:1] if record.predictor else means  # a predictor is nonlinear in future events


class CountForecaster(ModelForecaster):
    def prepare(self, events: Events, p: Any, covariates: Any, horizon: int = 0) -> CountRecord:
        return prepare_counts(self.model, events, p, covariates, horizon)

    def filter(self, record: CountRecord, method: str, *_: Any) -> "LinearFilter":  # type: ignore[override]
        from .filters.linear import LinearFilter

        if method not in ("auto", LinearFilter.method):
            raise InputError(
                f"Counts have one filter, 'linear', so leave method unset; got {method!r}."
            )
        return LinearFilter(record)

    def smooth(self, record: CountRecord) -> Tensor:
        return self.filter(record, self.method).smooth()

    def fit_predictor(self, seen: Observations, rates: np.ndarray) -> Any:
        from .predictors.counts import fit_predictor

        return fit_predictor(self.model, seen, rates)

    def simulator(self, record: CountRecord) -> "LinearFilter":
        return self.filter(record, "auto")

    def information(self, record: CountRecord, p: np.ndarray) -> np.ndarray:
        rate = record.predictor.rest if record.predictor else self.model.nu.numpy(force=True)
        return p * rate / (1 + record.dispersion * p * rate)

    def dispersion(self, engine: "LinearFilter", means: np.ndarray) -> np.ndarray:
        return engine.predictor.dispersion_at(means)

    @cached_property
    def epidemic(self) -> bool:
        return isinstance(self.model, CountNetwork) and self.model.is_epidemic()

    def filter_means(self, record: Record, horizon: int, samples: int, generator: Any) -> Tensor:
        means = super().filter_means(record, horizon, samples, generator)
        return means[:0] if self.epidemic else means

    def _sampler(self, record: Any, random: Any) -> Callable[[range, int, int], Iterator[Paths]]:
        linear = super()._sampler(record, random)
        if not (self.epidemic and self.layout.timeline):
            return linear
        engine, span = self.filter(record, "auto"), self.layout.timeline.span
        counts, year = engine.run()[1].numpy(), self.layout.timeline.year()
        weekly = bool(span.clock and span.clock.daily)
        period = 7 if weekly else self.model.delay()

        def mixed(steps: range, origin: int, samples: int) -> Iterator[Paths]:
            first = engine.cells.firsts[min(origin, len(record) - 1)]
            growth = Growth(counts[first:origin], period, weekly, year)
            for paths in linear(steps, origin, samples):
                ahead = first < origin < steps.stop
                yield growth.mixed_with(paths, origin - steps.start, random) if ahead else paths

        return mixed


def forecaster_of(model: Model, method: str = "auto", fast: bool = False) -> ModelForecaster:
    kinds: dict[str, Any] = {"binary": BinaryForecaster, "counts": CountForecaster}
    return kinds[layout_of(model).family.name](model, method, fast)


def _with_predictor(record: Record, causal: bool = True) -> Record:
    """Adds a binary predictor's offsets to `base`, so that any filter can use the record."""
    if not record.predictor:
        return record
    from .filters.averages import with_offsets

    return with_offsets(record, causal)


def _with_scaled_p(record: Record, origin: int, factors: np.ndarray) -> Record:
    p = record.p.clone()
    p[origin - len(factors) : origin] *= torch.from_numpy(factors).to(p)
    return replace(record, p=p.clamp(max=1))
