"""Recorded events and a model of them, laid out for the filters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Record:
    """Everything is on the device of `A`, and numbers are float64.

    Attributes:
        p: The chance that an occupied cell is recorded, `(T, M)`; often a view of one row.
        z: The recorded events, `(T, M)` bool.
        watched: The same shape. Elsewhere the chance of recording is 0.
        base: The logits with no history, `(T, M)`; not `varying`, it repeats `nu`.
        fresh: True at the first step of each trial, `(T,)`.
        predictor: The family's own kind, if the model has one.

    For counts, `z` holds them and `base` is a mean. The other fields are theirs alone:
    a network's `delays`, and the `season`'s factor on each step, `(T,)`.
    """

    A: Tensor
    p: Tensor
    z: Tensor
    watched: Tensor
    base: Tensor
    varying: bool
    fresh: Tensor
    delays: np.ndarray | None = None
    dispersion: Any = None
    predictor: Any = None
    season: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, steps: slice | Tensor) -> "Record":
        names: tuple[str, ...] = "p", "z", "watched", "base", "fresh"
        names += ("season",) * (self.season is not None)
        return replace(self, **{name: getattr(self, name)[steps] for name in names})

    @property
    def num_nodes(self) -> int:
        return len(self.A)

    @property
    def lags(self) -> int:
        return self.A.shape[1] // len(self.A)

    def seeded(self, generator: torch.Generator | None) -> torch.Generator:
        return generator or torch.Generator(self.A.device).manual_seed(0)

    def last_trial(self) -> "Record":
        return self[int(self.fresh.nonzero().max()) :]

    def blank_results(self) -> list[Tensor]:
        """Room for the predicted and filtered probabilities, and each step's log-likelihood."""
        return [self.A.new_empty(shape) for shape in (self.z.shape, self.z.shape, (len(self),))]

    def likelihoods(self) -> tuple[Tensor, Tensor]:
        """The chance of what was recorded in each cell, if it held an event and if not."""
        p = self.p * self.watched
        return torch.where(self.z, p, 1 - p), (~self.z).to(p)
