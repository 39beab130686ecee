"""The loss of fitted parameters on steps that they were not fitted to."""

from dataclasses import dataclass

import numpy as np

from ..checks import Degree
from ..data.windows import Window
from .design import Design
from .patterns import PatternTable
from .transitions import Transitions


@dataclass(frozen=True)
class Scorer:
    """`effects` are the weights of the covariates, in their own units."""

    A: np.ndarray
    nu: np.ndarray
    effects: np.ndarray
    p: np.ndarray
    q: Degree
    rows: np.ndarray  # the nodes to score: those that varied in the fit

    def __call__(self, window: Window) -> tuple[float, int]:
        """The summed loss, and the number of steps that count."""
        count, lags = self.effects.shape[1], self.A.shape[1] // len(self.A)
        design = Design(self.p, self.q, lags, None, np.zeros(count), np.ones(count))
        data = Transitions(window, design)
        total = 0.0
        for row in self.rows.tolist() if len(data) else ():
            inputs = np.flatnonzero(self.A[row])
            theta = np.r_[self.nu[row], self.effects[row], self.A[row, inputs]]
            total += PatternTable(data, row, inputs).estimate(theta, detail=False).value
        return total, len(data)
