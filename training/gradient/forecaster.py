"""Runs a trained model through a record and beyond it, by particles, in windows like its own."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbar import Events, baseline_inputs
from torchbar.forecasting.filters.record import Observed
from torchbar.forecasting.forecaster import Forecaster, Layout, Paths
from torchbar.loss.mean_field import filled_in, log_chances
from torchbar.loss.particle import resample
from torchbar.loss.steps import Stepper

from .frame import timeline_for
from .module import GradientModule

CELLS_AT_ONCE = 2**18  # of one step, over windows and particles
PARTICLES, LEAST_MEAN, LARGEST_MEAN = 128, 1e-12, 1e12


@dataclass(frozen=True)
class Record(Observed):
    known: Tensor  # the covariates, (T, C)

    by_step: ClassVar[tuple[str, ...]] = *Observed.by_step, "known"


class Windows(NamedTuple):
    """Each is `(batch, T, any)`. The record is not read from step `seen` on."""

    z: Tensor  # NaN where not watched
    p: Tensor
    known: Tensor
    seen: int


class Step(NamedTuple):
    """Each is `(batch, particles, M)`, and `parents` tells where the particles came from."""

    before: Tensor  # the expected true events, given the earlier steps
    after: Tensor  # and given this one's record too
    events: Tensor
    parents: Tensor


class Linear:
    """A model that returns `(A, nu)`, as a `Stepper` would run it."""

    def __init__(
        self, model: GradientModule, windows: Windows, copies: int, generator: torch.Generator
    ) -> None:
        self.generator = generator
        self.model, self.lags, self.seen = model, model.hparams["lags"], windows.seen
        self.z, self.p, self.known = (x.repeat_interleave(copies, 0) for x in windows[:3])
        A, nu = self._weights(windows.z, windows.known)
        self.A, self.nu = A.reshape(-1, *A.shape[-2:]), nu.repeat_interleave(copies, 0)
        self.recent = self.z.new_zeros(len(self.z), self.A.shape[2])

    def _weights(self, z: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        past = baseline_inputs(z.nan_to_num(), self.lags)
        A, nu = self.model.module(past, *[known[:, self.lags :]] * bool(known.shape[-1]))
        return A, nu.expand(past.shape)

    def advance(self, x: Tensor, t: int) -> Tensor:
        self.recent = torch.cat([x, self.recent], 1)[:, : self.A.shape[2]]
        if t > self.seen:  # `nu` is made from records, so a future needs its own
            self.z[:, t - 1] = torch.binomial(x, self.p[:, t - 1], self.generator)
        nu = self.nu[:, max(t - self.lags, 0)]
        if t > self.seen + self.lags:
            nu = self._weights(self.z[:, : t + 1], self.known[:, : t + 1])[1][:, -1]
        return nu + (self.recent.unflatten(0, (len(self.A), -1)) @ self.A.mT).flatten(0, 1)

    def keep(self, rows: Tensor) -> None:
        self.recent = self.recent[rows]  # until the record ends, particles share all the rest


class TrainedForecaster(Forecaster):
    """Its noise is seeded by the origin. `fitted` are the events that it was trained on."""

    def __init__(self, model: GradientModule, fitted: Events) -> None:
        self.model, self.family = model.cpu().eval(), model.family
        nodes, timeline = model.identity["nodes"], timeline_for(model, fitted)
        known = timeline.covariates
        self.layout = Layout(self.family, len(nodes), nodes, known.names, known.terms, timeline)
        self.by_means = model.hparams["loss"] == "mean_field"
        if next(model.parameters()).dtype != torch.float64:
            model.float()

    def prepare(self, events: Events, p: Any, covariates: Any, horizon: int = 0) -> Record:
        observed = self.layout.observed(events, p, horizon)
        known = self.layout.covariate_values(replace(events, num_steps=len(observed)), covariates)
        return Record(**vars(observed), known=known)

    def one_step(self, record: Record, first: int) -> tuple[np.ndarray, np.ndarray]:
        return (means := self._filter(record, first)[0]), np.zeros_like(means)

    def smooth(self, record: Record) -> Tensor:
        """From the steps up to each one alone."""
        return torch.from_numpy(self._filter(record, 0)[1])

    def paths(
        self, record: Record, origins: list[int], horizon: int, samples: int, random: Any
    ) -> Iterator[Iterable[Paths]]:
        return ([self._simulate(record, origin, horizon, samples)] for origin in origins)

    def futures(
        self, record: Record, events: Events, horizon: int, samples: int, random: Any, back: int = 0
    ) -> Iterator[Paths]:
        yield self._simulate(record, len(record) - horizon, horizon, samples, back)

    def _filter(self, record: Record, first: int) -> np.ndarray:
        """The expected true events from step `first` on: before each step's record, and after."""
        bounds = np.unique(np.r_[_trial_starts(record), len(record)].clip(first))
        length = min(self.model.identity["window"], np.diff(bounds).max())
        copies = 1 if self.by_means else PARTICLES
        origins = np.concatenate([*map(np.arange, bounds, bounds[1:], [length] * len(bounds))])
        ends = bounds[np.searchsorted(bounds, origins, side="right")]
        found = np.zeros((2, len(record) - first, record.num_nodes))
        for rows, windows in self._cut(record, origins, self.model.history, length, copies):
            watched = Windows(windows.z, windows.p, windows.known, windows.z.shape[1])
            for t, step in enumerate(self._follow(watched, copies, first), -windows.seen):
                if 0 <= t < length:
                    inside = origins[rows] + t < ends[rows]
                    means = torch.stack([step.before.mean(1), step.after.mean(1)]).numpy()
                    found[:, origins[rows][inside] + t - first] = means[:, inside]
        return found

    def _simulate(
        self, record: Record, origin: int, horizon: int, samples: int, back: int = 0
    ) -> Paths:
        """The `back` steps before the origin and the `horizon` after."""
        context = self.model.history + max(self.model.identity["window"] - horizon, back)
        ((_, windows),) = self._cut(record, np.array([origin]), context, horizon, samples)
        steps = enumerate(self._follow(windows, samples, origin), -windows.seen)
        means, events, rows = [], [], torch.arange(samples)
        for step in reversed([step for t, step in steps if -back <= t < horizon]):
            events.append(step.events[0, rows])
            means.append(step.before[0, rows := step.parents[rows]])
        parts = [torch.stack(each[::-1], 1).double().numpy() for each in (means, events)]
        return Paths(parts[0], parts[1], np.zeros_like(parts[0]))

    def _cut(
        self, record: Record, origins: np.ndarray, context: int, length: int, copies: int
    ) -> Iterator[tuple[np.ndarray, Windows]]:
        """Batches of windows, each from `context` steps before its origin or its trial's start."""
        trials, like = _trial_starts(record), next(self.model.parameters())
        before = origins - trials[np.searchsorted(trials, origins, side="right") - 1]
        before, most = before.clip(max=context), CELLS_AT_ONCE // (copies * record.num_nodes)
        for seen in np.unique(before).tolist():
            alike = np.flatnonzero(before == seen)
            for rows in np.array_split(alike, -(-len(alike) // max(most, 1))):
                offsets = np.arange(-seen, max(length, self.model.history + 1 - seen))
                steps = (origins[rows, None] + offsets).clip(max=len(record) - 1)
                z = record.z[steps].to(like).where(record.watched[steps], torch.nan)
                p, known = record.p[steps].to(like), record.known[steps].to(like)
                yield rows, Windows(z, p, known, seen)

    @torch.no_grad()
    def _follow(self, windows: Windows, copies: int, seed: int) -> Iterator[Step]:
        """A particle filter, or for the mean-field loss its own. Past the record, a simulation."""
        (batch, steps, nodes), generator = windows.z.shape, torch.Generator().manual_seed(int(seed))
        known = windows.known if windows.known.shape[-1] else None
        model: Any = (
            Stepper(self.model.objective.step_of(self.model.module), known, copies, windows.z.dtype)
            if self.model.objective.by_steps
            else Linear(self.model, windows, copies, generator)
        )
        x, rows = windows.z.new_zeros(batch * copies, nodes), torch.arange(batch * copies)
        for t in range(steps):
            y, z = model.advance(x, t).view(batch, copies, nodes), windows.z[:, t, None]
            if not y.isfinite().all():
                raise FloatingPointError("The model's rates became NaN or infinite.")
            p = windows.p[:, t, None] * (~z.isnan() & (t < windows.seen))
            z = z.where(p > 0, 0)
            before, after, weights = self._update(y, z, p)
            parents = rows
            if not self.by_means and t < windows.seen:
                comb = (torch.arange(copies) + torch.rand(batch, 1, generator=generator)) / copies
                parents = resample(weights.softmax(1), comb.to(y))
                after = after.reshape(-1, nodes)[parents].view_as(y)
                model.keep(parents)
            if self.family.counted:
                events = z + torch.poisson((after - z).clamp(0, LARGEST_MEAN), generator)
            else:
                events = torch.bernoulli(after, generator=generator)
            x = (after if self.by_means and t < windows.seen else events).reshape(-1, nodes)
            yield Step(before, after, events, parents)

    def _update(self, y: Tensor, z: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The means before a step's record and after it, and each particle's log-likelihood."""
        if self.family.counted:  # the recorded and the missed are independent Poisson counts
            means = y.clamp(min=LEAST_MEAN)
            return means, z + (1 - p) * means, (z * means.log() - p * means).sum(-1)
        recorded, alone = z > 0, (y + (-p).log1p()).sigmoid()
        after = filled_in(y, recorded, p) if self.by_means else alone.masked_fill(recorded, 1)
        return y.sigmoid(), after, log_chances(y, recorded, p).sum(-1)


def _trial_starts(record: Record) -> np.ndarray:
    return np.union1d(0, record.fresh.nonzero())
