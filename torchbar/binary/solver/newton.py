"""The proximal Newton step, for many rows at once.

Rows are padded to one width `C + K`: `C` base coefficients, then `K` penalised weights.
"""

import numpy as np

from .penalty import Penalty

LEAST_CURVATURE = 1e-6  # relative: it keeps a step finite where two inputs are alike


def newton_step(
    theta: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    scale: np.ndarray,
    damping: np.ndarray,
    penalty: Penalty,
    tolerance: np.ndarray,
) -> np.ndarray:
    """Minimise each row's quadratic model plus its penalty.

    Arguments:
        scale: The curvature that each coefficient has when there are no edges.
        damping: How much curvature to add to each row, relative to its own.
        tolerance: How exactly to solve each row, in weights times `sqrt(scale)`.
    """
    C = theta.shape[1] - penalty.lam.shape[1]
    weights = theta[:, C:]
    diagonal = np.maximum(abs(np.einsum("rkk->rk", hessian)), LEAST_CURVATURE * scale)
    hessian = hessian + _diagonal_matrix(damping[:, None] * np.maximum(diagonal, scale))

    # The base is unpenalised, so it is solved for. That also centres the inputs.
    inverse = positive_inverse(hessian[:, :C, :C], diagonal[:, :C])
    coupling = inverse @ hessian[:, :C, C:]
    base_step = -np.matvec(inverse, gradient[:, :C])
    if weights.shape[1]:
        curvature = hessian[:, C:, C:] - hessian[:, C:, :C] @ coupling
        slope = gradient[:, C:] - np.vecmat(gradient[:, :C], coupling)
        weights = _minimise(weights, slope, curvature, scale[:, C:], penalty, tolerance)
        base_step -= np.matvec(coupling, weights - theta[:, C:])
    return np.concatenate([theta[:, :C] + base_step, weights], axis=1)


def positive_inverse(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Invert with each eigenvalue made positive; `diagonal` gives the units."""
    unit = 1 / np.sqrt(diagonal)
    values, vectors = np.linalg.eigh(matrix * unit[..., :, None] * unit[..., None, :])
    vectors = vectors * unit[..., :, None]
    return vectors / np.maximum(abs(values), LEAST_CURVATURE)[..., None, :] @ vectors.mT


def _diagonal_matrix(diagonal: np.ndarray) -> np.ndarray:
    return diagonal[:, :, None] * np.eye(diagonal.shape[1])


def _minimise(
    start: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
    scale: np.ndarray,
    penalty: Penalty,
    tolerance: np.ndarray,
) -> np.ndarray:
    """Make the model convex, and choose a metric in which a gradient step cannot overshoot."""
    diagonal = np.maximum(abs(np.einsum("rkk->rk", curvature)), LEAST_CURVATURE * scale)
    metric = diagonal + penalty.ridge
    unit = 1 / np.sqrt(metric)
    values = np.linalg.eigvalsh(curvature * unit[:, :, None] * unit[:, None, :])

    # The loss is not convex. Unless the l1 constraint binds, shift the eigenvalues above zero.
    shift = np.where(penalty.binds(start), 0, np.maximum(-1.5 * values[:, 0], 0))
    curvature = curvature + _diagonal_matrix(shift[:, None] * metric)
    metric = metric * np.maximum(values[:, -1] + shift, 1)[:, None]
    enough = tolerance[:, None] * np.sqrt(scale) / np.maximum(metric, scale)
    return penalty.minimise(start, slope, curvature, metric, enough)
