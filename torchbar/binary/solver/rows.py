"""The state of the solver."""

import math
from dataclasses import dataclass

import numpy as np

LARGEST_BASE = 60.0  # logits: beyond this a row has diverged


@dataclass
class Rows:
    """The solver's whole state, one entry a row. Working sets are padded with -1 to one width."""

    target: np.ndarray
    features: np.ndarray
    lam: np.ndarray
    knee: np.ndarray
    theta: np.ndarray  # the best point so far: the base, then the working set's weights
    trial: np.ndarray  # the point to measure next
    loss: np.ndarray
    objective: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    residual: np.ndarray
    damping: np.ndarray
    working: np.ndarray
    bounded: np.ndarray  # which loss it is on: see `losses`

    @classmethod
    def empty(cls, base: np.ndarray, working: np.ndarray) -> "Rows":
        """With no edges."""
        M, C = base.shape
        return cls(
            target=np.arange(M),
            features=np.zeros((M, 0), np.int64),
            lam=np.zeros((M, 0)),
            knee=np.zeros((M, 0)),
            theta=base.copy(),
            trial=base.copy(),
            loss=np.zeros(M),
            objective=np.full(M, math.inf),
            gradient=np.zeros((M, C)),
            hessian=np.zeros((M, C, C)),
            residual=np.zeros(M),
            damping=np.zeros(M),
            working=working,
            bounded=np.zeros(M, bool),
        )

    @property
    def num_base(self) -> int:
        return self.theta.shape[1] - self.features.shape[1]

    def fits(self, size: int, num_base: int, num_features: int) -> bool:
        """Whether a stored state is safe to hand to compiled loops for a problem of this size."""
        width = num_base + self.features.shape[1]
        return (
            all(len(values) == size for values in vars(self).values())
            and self.theta.shape == self.trial.shape == (size, width)
            and np.array_equal(self.target, np.arange(size))
            and bool((self.features < num_features).all())
        )

    def working_set(self, row: int) -> np.ndarray:
        return self.features[row][self.features[row] >= 0]

    def size(self, row: int) -> int:
        """How many coefficients it has, with its base."""
        return self.num_base + len(self.working_set(row))

    def diverged(self) -> np.ndarray:
        return abs(self.theta[:, : self.num_base]).max(1) > LARGEST_BASE

    def put(self, rows: np.ndarray, other: "Rows") -> None:
        """Replace some rows by those of a state that is no wider."""
        other.widen(self.features.shape[1] - other.features.shape[1])
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)[rows]

    def hold(self, support: np.ndarray, weights: np.ndarray) -> None:
        """Give empty rows these features, with no penalty. Both arrays are `(rows, features)`."""
        rows, features = support.nonzero()
        self.widen(support.sum(1).max())
        slots = support.cumsum(1)[rows, features] - 1
        self.features[rows, slots] = features
        self.theta[rows, self.num_base + slots] = weights[rows, features]
        self.remeasure(self.working.copy())

    def remeasure(self, rows: np.ndarray) -> None:
        """Mark rows whose loss has changed, so that the next pass evaluates them afresh."""
        self.trial[rows], self.objective[rows] = self.theta[rows], math.inf
        self.damping[rows], self.residual[rows], self.working[rows] = 0, 1, True

    def take(self, rows: np.ndarray | slice = slice(None)) -> "Rows":
        return Rows(**{name: values[rows].copy() for name, values in vars(self).items()})

    def widen(self, extra: int) -> None:
        for name in ("features", "lam", "knee", "theta", "trial", "gradient"):
            filler = {"features": -1, "knee": math.inf}.get(name, 0)
            values = getattr(self, name)
            setattr(self, name, np.c_[values, np.full((len(values), extra), filler)])
        self.hessian = np.pad(self.hessian, ((0, 0), (0, extra), (0, extra)))
