"""The penalty on the weights, with its constraint."""

from dataclasses import dataclass

import numpy as np
import torch

from ..loss.projection import project_l1_ball


@dataclass(frozen=True)
class Penalty:
    """The minimax concave penalty plus `ridge * w**2 / 2`, on the l1 ball of each row.

    Its slope is `lam` at zero and falls evenly to nothing at `knee`. An infinite knee makes it the
    l1 penalty. It splits into `lam * |w|` and a smooth rest, so one proximal step serves both.

    Attributes:
        lam: With shape `(R, K)`, like the weights.
        knee: The same.
        ridge: The same.
        radius: With shape `(R,)`.
    """

    lam: np.ndarray
    knee: np.ndarray
    ridge: np.ndarray
    radius: np.ndarray

    def value(self, w: np.ndarray) -> np.ndarray:
        size = np.minimum(abs(w), self.knee)
        return (self.lam * size * (1 - size / (2 * self.knee)) + self.ridge * w**2 / 2).sum(1)

    def smooth_gradient(self, w: np.ndarray) -> np.ndarray:
        return self.ridge * w - self.lam * np.minimum(np.maximum(w / self.knee, -1), 1)

    def prox(self, w: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Soft-threshold, then project, both in the metric that scaled the gradient step."""
        threshold = self.lam / metric
        w = w - np.minimum(np.maximum(w, -threshold), threshold)
        outside = abs(w).sum(1) > self.radius
        if outside.any():
            rows, radius, metric_rows = (
                torch.from_numpy(x[outside]) for x in (w, self.radius, metric)
            )
            w[outside] = project_l1_ball(rows, radius, metric=metric_rows).numpy()
        return w

    def descend(self, w: np.ndarray, gradient: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """One proximal gradient step, given the gradient of the loss."""
        return self.prox(w - (gradient + self.smooth_gradient(w)) / metric, metric)

    def residual(self, w: np.ndarray, gradient: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """How far that step moves each weight: zero exactly at a stationary point."""
        return abs(self.descend(w, gradient, metric) - w)

    def binds(self, w: np.ndarray) -> np.ndarray:
        return abs(w).sum(1) >= self.radius * (1 - 1e-9)
