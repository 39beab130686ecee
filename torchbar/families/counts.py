"""The family of counts: a negative binomial, whose baseline the offsets multiply."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import InputError
from ..hawkes import HawkesProcess
from .base import Family
from .filters.record import Record

if TYPE_CHECKING:
    from .filters.linear import LinearFilter


def build_filter(record: Record, method: str, *_: Any) -> "LinearFilter":
    from .filters.linear import LinearFilter  # it loads SciPy and Numba

    if method not in ("auto", LinearFilter.method):
        raise InputError(
            f"Counts have one filter, 'linear', so leave method unset; got {method!r}."
        )
    return LinearFilter(record)


COUNTS = Family(
    link=np.log,
    mean=lambda log: np.exp(np.minimum(log, 80)),
    largest_mean=np.inf,
    dispersion=lambda mean, p: np.ones_like(mean) / p,
    unbiased=np.divide,
    process=HawkesProcess.from_parameters,
    filter=build_filter,
    smoother=build_filter,
    paths=lambda record, _: build_filter(record, "auto"),
    unit="events brought on",
)
