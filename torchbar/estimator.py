"""`fit_network` as a scikit-learn estimator."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .checks import Degree, InputError, picked
from .data.sources import as_events
from .fit import fit_network
from .forecasting.filter import FilterResult, filter_events
from .options import PUBLIC, Options
from .support.tensors import Recorded

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.validation import check_is_fitted
except ImportError:
    raise ImportError("torchbar.estimator needs scikit-learn: pip install scikit-learn") from None


class NetworkEstimator(BaseEstimator):
    """It takes the options of `fit_network`, and `X` is a `(T, M)` raster or `Events`.

    Rows are steps in time, so split with `TimeSeriesSplit` and never shuffle. `covariates` are
    those of the steps that are fitted. For other steps, pass theirs to each method.

    Attributes:
        network_: The fitted `Network`.
    """

    def __init__(
        self,
        p: Recorded | None = None,
        q: Degree = Options.q,
        lags: int | None = Options.lags,
        penalty: str = Options.penalty,
        lam: Any = Options.lam,
        radius: Any = Options.radius,
        *,
        family: str = Options.family,
        neighbours: Any = None,
        delays: Any = None,
        strictness: float = Options.strictness,
        lag_basis: Any = None,
        covariates: Any = None,
        calendar: Sequence[str] | str | None = None,
        allowed: Any = None,
        forbidden: Any = None,
        self_edges: bool = Options.self_edges,
        nu: float | None = None,
        tolerance: float = Options.tolerance,
        max_passes: int = Options.max_passes,
        background: str | None = Options.background,
        missing: str = Options.missing,
    ) -> None:
        self.__dict__.update(picked(locals(), PUBLIC))

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = {name: getattr(Options, name) for name in PUBLIC[1:]}
        super().__setstate__(defaults | {"background": None, "missing": "cells"} | state)

    def fit(self, X: Any, y: None = None, covariates: Any = None) -> "NetworkEstimator":
        # An iterator of edges would be empty at the next fit.
        self.set_params(**{k: list(v) for k, v in vars(self).items() if isinstance(v, Iterator)})
        options = self.get_params() | {"covariates": self._covariates(covariates)}
        self.network_ = fit_network(X, **options)
        self.n_features_in_ = len(self.network_.nodes)
        return self

    @available_if(lambda self: self.family == "binary")
    def predict_proba(self, X: Any, covariates: Any = None) -> np.ndarray:
        """For binary events, the chance of a true one in each cell, given the steps before it."""
        return self.predict(X, covariates)

    def predict(self, X: Any, covariates: Any = None) -> np.ndarray:
        """The expected true events in each cell, given the steps before it."""
        return self._filter(X, covariates).predicted.numpy()

    def score(self, X: Any, y: None = None, covariates: Any = None) -> float:
        """The log-likelihood of the record for each watched step. It compares any two settings."""
        events = as_events(X)
        steps = events.watched().sum().item() / len(events.nodes)
        if not steps:
            raise InputError("No cell of X was watched, so there is nothing to score.")
        return self._filter(events, covariates).log_likelihood.item() / steps

    def _covariates(self, given: Any) -> Any:
        return self.covariates if given is None else given

    def _filter(self, X: Any, covariates: Any) -> FilterResult:
        check_is_fitted(self)
        network = self.network_
        return filter_events(network, X, network.p, covariates=self._covariates(covariates))
