"""What a kernel returns: unbiased softplus with two derivatives, over one row's patterns.

A kernel takes `base`, `(N, C)`; the recorded inputs `bits`, `(N, k)`; and `tie`, the `(k, K-C)`
matrix from feature weights to input weights, or None if they are the same.
"""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Estimate:
    """A sum over steps with its derivatives, and on request the terms of each pattern.

    `scores` are the terms of the gradient, and `curvatures` those of the Hessian's first row.
    """

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    scores: np.ndarray = field(default_factory=lambda: np.empty(0))
    curvatures: np.ndarray = field(default_factory=lambda: np.empty(0))
