"""The penalty on the weights, with its constraint."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support.compiled import compiled, subroutine

MOST_ITERATIONS = 500  # the next pass carries on from there


@dataclass(frozen=True)
class Penalty:
    """Zhang's (2010) minimax concave penalty plus `ridge * w**2 / 2`, on the l1 ball of each row.

    Its slope is `lam` at zero and falls evenly to nothing at `knee`. An infinite knee makes it the
    l1 penalty. It splits into `lam * |w|` and a smooth rest, so one proximal step serves both.
    `radius` has shape `(R,)`, and the other arrays `(R, K)`, like the weights.
    """

    lam: np.ndarray
    knee: np.ndarray
    ridge: np.ndarray
    radius: np.ndarray

    def value(self, w: np.ndarray) -> np.ndarray:
        size = np.minimum(abs(w), self.knee)
        return (self.lam * size * (1 - size / (2 * self.knee)) + self.ridge * w**2 / 2).sum(1)

    def smooth_gradient(self, w: np.ndarray) -> np.ndarray:
        return _smooth_slope(w, self.lam, self.knee, self.ridge)

    def minimise(
        self,
        start: np.ndarray,
        slope: np.ndarray,
        curvature: np.ndarray,
        metric: np.ndarray,
        enough: np.ndarray,
    ) -> np.ndarray:
        """Minimise this plus a quadratic about `start`, until no step is more than `enough`."""
        arrays = start, slope, curvature, metric, enough, *vars(self).values()
        return _minimise(*map(np.ascontiguousarray, arrays))

    def residual(self, w: np.ndarray, gradient: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """How far one proximal step moves each weight: zero exactly at a stationary point."""
        unused = np.empty((len(w), 0, 0))
        return abs(self.minimise(w, gradient, unused, metric, np.full(w.shape, np.inf)) - w)

    def binds(self, w: np.ndarray) -> np.ndarray:
        return abs(w).sum(1) >= self.radius * (1 - 1e-9)


@subroutine
def _smooth_slope(w: Any, lam: Any, knee: Any, ridge: Any) -> Any:
    return ridge * w - lam * np.minimum(np.maximum(w / knee, -1.0), 1.0)


@compiled
def _minimise(
    start: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
    metric: np.ndarray,
    enough: np.ndarray,
    lam: np.ndarray,
    knee: np.ndarray,
    ridge: np.ndarray,
    radius: np.ndarray,
) -> np.ndarray:
    """Accelerated proximal gradient in a diagonal metric, restarted when it turns back.

    That is Beck and Teboulle's FISTA, with the restart of O'Donoghue and Candes.
    """
    weights, K = start.copy(), start.shape[1]
    for r in range(len(start)):
        ahead, stepped, streak = start[r].copy(), np.empty(K), 0
        for iteration in range(MOST_ITERATIONS):
            for k in range(K):
                w, gradient = ahead[k], slope[r, k]
                for j in range(K if iteration else 0):
                    gradient += curvature[r, k, j] * (ahead[j] - start[r, j])
                gradient += _smooth_slope(w, lam[r, k], knee[r, k], ridge[r, k])
                w, threshold = w - gradient / metric[r, k], lam[r, k] / metric[r, k]
                stepped[k] = w - min(max(w, -threshold), threshold)
            _project(stepped, metric[r], radius[r])
            done, onward = True, 0.0
            for k in range(K):
                done &= abs(stepped[k] - ahead[k]) <= enough[r, k]
                onward += (stepped[k] - ahead[k]) * metric[r, k] * (stepped[k] - weights[r, k])
            streak = streak + 1 if onward > 0 else 0
            momentum = max(streak - 1, 0) / (streak + 2)
            for k in range(K):
                ahead[k] = stepped[k] + momentum * (stepped[k] - weights[r, k])
                weights[r, k] = stepped[k]
            if done:
                break
    return weights


@subroutine
def _project(w: np.ndarray, metric: np.ndarray, radius: float) -> None:
    """`project_l1_ball` in place, by Michelot's method: shrink, drop the zeros, and repeat."""
    for _ in range(len(w)):
        norm = ease = 0.0
        for k in range(len(w)):
            norm, ease = norm + abs(w[k]), ease + (w[k] != 0) / metric[k]
        if norm <= radius * (1 + 1e-15):
            return
        for k in range(len(w)):
            threshold = (norm - radius) / ease / metric[k]
            w[k] -= min(max(w[k], -threshold), threshold)
