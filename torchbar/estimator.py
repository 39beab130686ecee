"""`fit_network` as a scikit-learn estimator."""

from typing import Any

import numpy as np

from .checks import Degree, Recorded
from .filtering.filter import FilterResult, filter_events
from .fit import fit_network
from .solver.options import Options

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted
except ImportError:
    raise ImportError("torchbar.estimator needs scikit-learn: pip install scikit-learn") from None

__all__ = ["NetworkEstimator"]


class NetworkEstimator(BaseEstimator):
    """The parameters are those of `fit_network`, and `X` is a `(T, M)` raster.

    Rows are steps in time, so split with `TimeSeriesSplit` and never shuffle.

    Attributes:
        network_: The fitted `Network`.
    """

    def __init__(
        self,
        p: Recorded,
        q: Degree = Options.q,
        lags: int = Options.lags,
        penalty: str = Options.penalty,
        lam: Any = Options.lam,
        radius: Any = Options.radius,
        *,
        strictness: float = Options.strictness,
        lag_basis: Any = None,
        allowed: Any = None,
        forbidden: Any = None,
        self_edges: bool = Options.self_edges,
    ) -> None:
        self.p, self.q, self.lags = p, q, lags
        self.penalty, self.lam, self.radius, self.strictness = penalty, lam, radius, strictness
        self.lag_basis, self.allowed, self.forbidden = lag_basis, allowed, forbidden
        self.self_edges = self_edges

    def fit(self, X: Any, y: None = None) -> "NetworkEstimator":
        self.network_ = fit_network(X, **self.get_params())
        self.n_features_in_ = len(self.network_.nodes)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """The chance of a true event in each cell, given the steps before it."""
        return self._filter(X).predicted.numpy()

    def score(self, X: Any, y: None = None) -> float:
        """The log-likelihood a step of the recorded events, which compares any two settings."""
        return self._filter(X).step_log_likelihood.mean().item()

    def _filter(self, X: Any) -> FilterResult:
        check_is_fitted(self)
        return filter_events(self.network_, X, self.network_.p)
