"""The rules that the autograd loss and the solver's kernels share.

Softplus is written as a polynomial or as a sum of waves, because the unbiased estimate of either
factors over the inputs.
"""

import math
from typing import TypeVar

import numpy as np
from torch import Tensor

from ..checks import InputError

Array = TypeVar("Array", np.ndarray, Tensor)

MOST_FREQUENCIES = 20_000

TOO_STRONG = (
    "The unbiased loss cannot be computed accurately here: so many strong weights act at once, for "
    "so small a p, that rounding would swamp it. Keep the rows of A smaller, with project_l1_ball "
    "or a smaller radius."
)


def subset_weights(p: Array) -> tuple[Array, Array]:
    """The weights of the terms that keep a recorded event, and of those that leave it out."""
    return 1 / p, 1 - 1 / p


def taylor_coefficients(q: int) -> tuple[float, ...]:
    """The coefficients of softplus about zero, from the constant up to degree `q`."""
    odd = [0.0, 0.25]  # those of t = sigmoid - 1/2, for which t' = 1/4 - t^2
    for n in range(1, q - 1):
        odd.append(-sum([odd[k] * odd[n - k] for k in range(n + 1)]) / (n + 1))
    return (math.log(2), 0.5, *[odd[n] / (n + 1) for n in range(1, q)])


def fourier_rule(
    reach: float, spread: float, actives: float, least_p: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Frequencies `w` and weights `c` with `softplus(y) = y/2 + log 2 + sum(c (1 - cos wy))`.

    Arguments:
        reach: A bound on `|y|`, with the weights stretched by thinning. It sets the spacing.
        spread: A bound on `sum(a**2 (1 - p) / p**2)` over a step's events. It sets the cut-off.
        actives: A bound on the number of those events.

    Returns:
        `w`, `c`, and the log of a bound on the largest term, which measures cancellation.
    """
    digits = -math.log(tolerance * least_p)
    spacing = 2 * math.pi / (reach + digits)
    ceiling = actives * math.log(2 / least_p - 1)

    grid = np.arange(0, (ceiling + digits) / math.pi + 0.1, 0.05)
    growth = actives / 2 * np.log1p(grid**2 * spread / max(actives, 1))
    size = np.minimum(growth, ceiling) - math.pi * grid
    count = math.ceil(grid[size > -digits][-1] / spacing)
    if count > MOST_FREQUENCIES:
        raise InputError(TOO_STRONG)

    w = (np.arange(count) + 0.5) * spacing
    return w, 2 * spacing * np.exp(-np.pi * w) / (-w * np.expm1(-2 * np.pi * w)), float(size.max())


def taylor_rule(q: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Points `s` and weights `c` with `taylor_q(y) = Re sum(c exp(sy))` for `|y| <= reach`.

    This is Cauchy's integral for the powers of `y`, on the upper half of a circle.
    """
    count = q + 12
    s = q / 2 / max(reach, 1.0) * np.exp(1j * np.pi * (np.arange(count) + 0.5) / count)
    terms = [c * math.factorial(n) * s**-n for n, c in enumerate(taylor_coefficients(q))]
    return s, np.sum(terms, axis=0) / count
