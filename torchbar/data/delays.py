"""Delays that the user knows, such as a serial interval."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..checks import InputError
from ..support.lazy import scipy

TAIL = 1e-3  # the share of a gamma distribution that is cut off
MAX_LAGS = 10**5


def as_delays(given: Any) -> np.ndarray:
    """Shares that sum to 1, from lag 1 to the last that has one."""
    try:
        shares = _gamma(**given) if isinstance(given, Mapping) else np.array(given, float)
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.ndim != 1 or not (np.isfinite(shares).all() and (shares >= 0).all() and shares.any()):
        raise InputError(
            "delays must list the share of an event's effect at each lag, from lag 1, or give a "
            f"mean of at least 1 and an sd, in steps, as in {{mean: 4.7, sd: 2.9}}; got {given!r}."
        )
    return np.trim_zeros(shares / shares.sum(), "b")


def _gamma(mean: float, sd: float) -> np.ndarray:
    """Rounded to the nearest step. A delay of under half a step counts as one."""

    if not (1 <= mean < MAX_LAGS and 0 < sd < MAX_LAGS):
        raise ValueError
    shape, scale = (mean / sd) ** 2, sd**2 / mean
    longest = min(scipy.special.gammainccinv(shape, TAIL) * scale, MAX_LAGS)
    return np.diff(scipy.special.gammainc(shape, np.r_[0, 1.5 : longest + 2] / scale))
