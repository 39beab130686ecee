"""`fit_network` as a scikit-learn estimator."""

from typing import Any

import numpy as np

from .checks import Degree, InputError
from .data.sources import as_events
from .filtering.filter import FilterResult, filter_events
from .fit import fit_network
from .solver.options import Options
from .support.tensors import Recorded

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted
except ImportError:
    raise ImportError("torchbar.estimator needs scikit-learn: pip install scikit-learn") from None

__all__ = ["NetworkEstimator"]


class NetworkEstimator(BaseEstimator):
    """The parameters are those of `fit_network`, and `X` is a `(T, M)` raster or `Events`.

    Rows are steps in time, so split with `TimeSeriesSplit` and never shuffle.

    Attributes:
        network_: The fitted `Network`.
    """

    def __init__(
        self,
        p: Recorded,
        q: Degree = Options.q,
        lags: int | None = Options.lags,
        penalty: str = Options.penalty,
        lam: Any = Options.lam,
        radius: Any = Options.radius,
        *,
        family: str = Options.family,
        neighbours: Any = None,
        strictness: float = Options.strictness,
        lag_basis: Any = None,
        allowed: Any = None,
        forbidden: Any = None,
        self_edges: bool = Options.self_edges,
        background: str | None = Options.background,
        missing: str = Options.missing,
    ) -> None:
        for name, value in locals().copy().items():
            if name != "self":
                setattr(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        earlier = {"background": None, "missing": "cells", "family": "binary", "neighbours": None}
        super().__setstate__(earlier | state)

    def fit(self, X: Any, y: None = None) -> "NetworkEstimator":
        self.network_ = fit_network(X, **self.get_params())
        self.n_features_in_ = len(self.network_.nodes)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """The chance of a true event in each cell, given the steps before it."""
        if self.family == "counts":
            raise InputError("Counts have means, not chances. Use predict.")
        return self.predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """The expected true events in each cell, given the steps before it."""
        return self._filter(X).predicted.numpy()

    def score(self, X: Any, y: None = None) -> float:
        """The log-likelihood of the record for each watched step. It compares any two settings."""
        events = as_events(X)
        steps = events.watched().sum().item() / len(events.nodes)
        if not steps:
            raise InputError("No cell of X was watched, so there is nothing to score.")
        return self._filter(events).log_likelihood.item() / steps

    def _filter(self, X: Any) -> FilterResult:
        check_is_fitted(self)
        return filter_events(self.network_, X, self.network_.p)
