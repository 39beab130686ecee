"""The loss of fitted parameters on steps that they were not fitted to."""

from dataclasses import dataclass

import numpy as np

from ...checks import Degree
from ...data.windows import Window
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
        """The summed loss with no background, and the number of steps that count."""
        (size, count), lags = self.effects.shape, self.A.shape[1] // len(self.A)
        ones = np.ones(size)
        design = Design(ones, ones, self.q, lags, None, np.zeros(count), np.ones(count))
        data = Transitions(window, design)
        total, offsets = 0.0, np.zeros(len(data.cell))
        for row in self.rows.tolist() if len(data) else ():
            inputs = np.flatnonzero(self.A[row])
            theta = np.r_[self.nu[row], self.effects[row], self.A[row, inputs]]
            total += PatternTable(data, row, inputs, offsets, needed=inputs).estimate(theta).value
        return total, len(data)
