"""Recorded events and a model of them, laid out for the filters."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ...support.noise import next_seed


class Stretch(NamedTuple):
    """A `Record` in contiguous arrays, for compiled loops."""

    z: np.ndarray
    p: np.ndarray  # 0 where not watched
    base: np.ndarray
    fresh: np.ndarray


@dataclass(frozen=True)
class Observed:
    """The recorded events as dense arrays, `(T, M)`.

    Attributes:
        p: The chance that an occupied cell is recorded; often a view of one row.
        z: The recorded events: bool, or for counts float64.
        watched: Elsewhere the chance of recording is 0.
        fresh: True at the first step of each trial, `(T,)`.
    """

    p: Tensor
    z: Tensor
    watched: Tensor
    fresh: Tensor

    by_step: ClassVar[tuple[str, ...]] = "p", "z", "watched", "fresh"

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, steps: slice | Tensor) -> Self:
        parts = {name: getattr(self, name) for name in self.by_step}
        return replace(self, **{name: x[steps] for name, x in parts.items() if x is not None})

    @property
    def num_nodes(self) -> int:
        return self.z.shape[1]

    def seeded(self, generator: torch.Generator | None) -> torch.Generator:
        """One on the CPU. With none given, results repeat."""
        if generator is not None and generator.device.type == "cpu":
            return generator
        return torch.Generator().manual_seed(0 if generator is None else next_seed(generator))

    def last_trial(self) -> Self:
        return self[int(self.fresh.nonzero().max()) :]


@dataclass(frozen=True)
class Record(Observed):
    """The events with a model. Everything is on the CPU, and numbers are float64.

    Attributes:
        base: The logits with no history, `(T, M)`; unless `varying`, every row is `nu`.
        predictor: A `LogitPredictor` or a `Predictor`, if the model has one.
    """

    A: Tensor
    base: Tensor
    varying: bool
    predictor: Any = None

    by_step: ClassVar[tuple[str, ...]] = *Observed.by_step, "base"

    @property
    def lags(self) -> int:
        return self.A.shape[1] // len(self.A)

    def arrays(self) -> Stretch:
        parts = self.z, self.p * self.watched, self.base, self.fresh
        return Stretch(*(part.contiguous().numpy(force=True) for part in parts))

    def blank_results(self) -> list[Tensor]:
        """Room for the predicted and filtered probabilities, and each step's log-likelihood."""
        return [self.A.new_empty(shape) for shape in (self.z.shape, self.z.shape, (len(self),))]

    def likelihoods(self) -> tuple[Tensor, Tensor]:
        """The chance of what was recorded in each cell, if it held an event and if not."""
        p = self.p * self.watched
        return torch.where(self.z, p, 1 - p), (~self.z).to(p)


@dataclass(frozen=True, kw_only=True)
class CountRecord(Record):
    """A record of counts, whose `base` is a mean and not a logit.

    Attributes:
        delays: A network's distribution of delays. A process has its lags in `A`.
        season: The predictor's factor on each step, `(T,)`.
    """

    dispersion: np.ndarray
    delays: np.ndarray | None = None
    season: np.ndarray | None = None

    by_step: ClassVar[tuple[str, ...]] = *Record.by_step, "season"
