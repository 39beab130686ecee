"""The state of the solver."""

import math
from dataclasses import dataclass

import numpy as np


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
    gain: np.ndarray  # 0 on the unbiased loss; else it scales the bounded likelihood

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
            gain=np.zeros(M),
        )

    def put(self, rows: np.ndarray, other: "Rows") -> None:
        """Replace some rows by those of a state that is no wider."""
        other.widen(self.features.shape[1] - other.features.shape[1])
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)[rows]

    def remeasure(self, rows: np.ndarray) -> None:
        """Their loss has changed, so what was known of it no longer holds."""
        self.trial[rows], self.objective[rows] = self.theta[rows], math.inf
        self.damping[rows], self.residual[rows], self.working[rows] = 0, 1, True

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(**{name: values[rows] for name, values in vars(self).items()})

    def widen(self, extra: int) -> None:
        for name in ("features", "lam", "knee", "theta", "trial", "gradient"):
            filler = {"features": -1, "knee": math.inf}.get(name, 0)
            values = getattr(self, name)
            setattr(self, name, np.c_[values, np.full((len(values), extra), filler)])
        self.hessian = np.pad(self.hessian, ((0, 0), (0, extra), (0, extra)))
