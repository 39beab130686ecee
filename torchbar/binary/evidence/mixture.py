"""Mixtures of Gaussian processes for the pairs' curves of coincidences by lag."""

from copy import copy
from functools import partial
from typing import Self

import numpy as np
from scipy import special
from scipy.linalg import lapack

from ...support.threads import in_threads
from .covariances import AMPLITUDES, edge_shapes, shared_shapes

EDGE_QUANTILE, MIN_EDGE_SD = 0.97, 0.5  # an edge's prior SD: that quantile of the pairs, or this
EM_STEPS = 60
MIN_WEIGHT = 1e-5  # components with a smaller mixture weight are dropped
MIN_SCAN_WEIGHT = 1e-3  # the same in a scan, where each component is tried on many windows
NUMBERS_AT_ONCE = 2**18


class Mixture:
    """Each component sums one covariance from each list of `choices`. All pairs share the weights.

    Curves hold the `seen` spans only. A pair's `noise` is its variance at one lag.
    """

    def __init__(
        self,
        choices: list[list[np.ndarray]],
        widths: np.ndarray,
        seen: np.ndarray,
        noise: float | None = None,
    ) -> None:
        """A `noise` common to all pairs saves time, but then `smooth` cannot be used."""
        self.scale = np.sqrt(widths[seen])
        self.index = np.indices(tuple(map(len, choices))).reshape(len(choices), -1)
        totals = sum(
            (np.array(each)[:, seen][:, :, seen] * np.outer(self.scale, self.scale))[chosen]
            for each, chosen in zip(choices, self.index, strict=True)
        )
        parts = in_threads(
            partial(_diagonalise, noise=noise),
            np.array_split(totals, min(self.index.shape[1], 8)),
            np.size(totals) * (noise is None) / 8,
        )
        self.values, self.vectors = map(np.concatenate, zip(*parts, strict=True))
        self.weights = np.full(len(self.values), 1 / len(self.values))

    def _with(self, weights: np.ndarray, least: float) -> Self:
        new, kept = copy(self), weights > least
        new.values, new.vectors = self.values[kept], self.vectors[kept]
        new.weights, new.index = weights[kept], self.index[:, kept]
        return new

    def learn(self, curves: np.ndarray, noise: np.ndarray, least: float = MIN_SCAN_WEIGHT) -> Self:
        """A copy with weights estimated by EM, without the components that weigh under `least`."""
        likelihood = special.softmax(self.log_likelihoods(curves, noise), axis=0)
        weights = self.weights
        for _ in range(EM_STEPS):  # the choices are independent, each with a prior count of 1
            counts = weights * (likelihood @ (1 / (weights @ likelihood)))
            margins = (np.bincount(chosen, counts) for chosen in self.index)
            shares = ((each + 1 / len(each)) / (each.sum() + 1) for each in margins)
            weights = np.prod([share[i] for share, i in zip(shares, self.index, strict=True)], 0)
        return self._with(weights, least)

    def best_for_median(self, curves: np.ndarray, noise: np.ndarray, among: int) -> Self:
        """The best of the first `among` components for the median pair, which has no edge."""
        logs = self.log_likelihoods(curves, noise)[:among]
        best = np.median(logs - np.median(logs, 0), 1).argmax() if len(curves) else 0
        return self._with(1.0 * (np.arange(len(self.values)) == best), 0)

    def log_likelihoods(self, curves: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The marginal log-likelihood of each component and pair, up to a constant."""
        centred, noise, values, vectors = (
            np.asarray(each, np.float32)
            for each in ((curves * self.scale).T, noise, self.values, self.vectors)
        )

        def some(chosen: slice) -> np.ndarray:
            rotated, variance = vectors[chosen].mT @ centred, values[chosen, :, None] + noise
            return (np.log(variance) + rotated * rotated / variance).sum(1)

        size = max(NUMBERS_AT_ONCE // max(centred.size, 1), 1)
        groups = [slice(k, k + size) for k in range(0, len(values), size)]
        return np.concatenate(in_threads(some, groups), dtype=float) / -2

    def posterior(self, curves: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The posterior probability of each component, given each pair's curve."""
        logs = self.log_likelihoods(curves, noise) + np.log(self.weights)[:, None]
        return special.softmax(logs, 0)

    def smooth(self, curves: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The posterior mean of each curve without its noise."""
        posterior, scaled = self.posterior(curves, noise)[..., None], curves * self.scale
        means = (
            weight * (scaled @ vectors * (values / (values + noise[:, None])) @ vectors.T)
            for weight, values, vectors in zip(posterior, self.values, self.vectors, strict=True)
        )
        return sum(means) / self.scale

    def contrasts(self, curves: np.ndarray, noise: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """The height of each of the `peaks` above what the rest of a curve predicts.

        Under one component that is generalised least squares. Components are averaged by their
        likelihood, with a flat prior on the height. Returns `(3, pairs, peaks)`: the height, its
        variance, and the gain in log-likelihood.
        """
        directions = (peaks * self.scale @ self.vectors).mT

        def some(pairs: slice) -> np.ndarray:
            precision = 1 / (self.values[:, None] + noise[pairs, None])
            rotated = curves[pairs] * self.scale @ self.vectors
            logs = (np.log(precision) - rotated**2 * precision).sum(2) / 2
            logs = special.log_softmax(logs + np.log(self.weights)[:, None], 0)
            scores, variances = rotated * precision @ directions, 1 / (precision @ directions**2)
            heights = scores * variances
            logs = logs[..., None] + scores * heights / 2
            posterior = np.exp(logs - (top := logs.max(0)))
            gain = top + np.log(posterior.sum(0))
            posterior *= np.sqrt(variances)
            posterior /= posterior.sum(0)
            mean = (posterior * heights).sum(0)
            return np.array([mean, (posterior * (variances + (heights - mean) ** 2)).sum(0), gain])

        size = max(NUMBERS_AT_ONCE // (len(self.values) * len(peaks)), 1)
        groups = [slice(k, k + size) for k in range(0, max(len(curves), 1), size)]
        return np.concatenate(in_threads(some, groups), axis=1)


class PlaceboModel:
    """Predicts the shared part of a pair's curve at the modelled lags, from the placebo lags.

    A curve is a shared part of some shape and size, plus perhaps an edge in the other direction,
    an edge either way that outlasts the lags, and events in the same step. So none of those is
    mistaken for shared input.
    """

    def __init__(
        self, lags: np.ndarray, widths: np.ndarray, last: int, curves: np.ndarray, noise: np.ndarray
    ) -> None:
        self.modelled = (lags > 0) & (lags <= last)
        self.median, seen = median_curve(lags, last, curves, noise), ~self.modelled
        heights = abs(curves - self.median)[:, self.modelled].mean(1)
        size = max(np.quantile(heights, EDGE_QUANTILE), MIN_EDGE_SD) ** 2
        edge, lasting, tail = (size * each for each in edge_shapes(lags, last))
        nothing, same_step = np.zeros_like(edge), size * np.diag(lags == 0)
        shapes = shared_shapes(lags, last)
        shared = [nothing, *(sd**2 * shape for shape in shapes for sd in AMPLITUDES)]
        reverse = [nothing, edge[::-1, ::-1], lasting[::-1, ::-1]]
        choices = [shared, reverse, [nothing, tail], [nothing, same_step]]
        model = Mixture(choices, widths, seen, None if np.ptp(noise) else noise[0])
        self.model = model = model.learn((curves - self.median)[:, seen], noise, MIN_WEIGHT)
        self.beside = np.searchsorted(lags, [0, -1, last + 1])
        own = np.array(shared)[:, self.modelled][model.index[0]]
        self.cross = own[:, :, seen] * model.scale @ model.vectors
        self.prior = np.einsum("kii->ki", own[:, :, self.modelled])

    def predict(self, curves: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shared part's mean and variance at the modelled lags, given only the other lags."""
        model, centred = self.model, (curves - self.median)[:, ~self.modelled]
        posterior, centred = model.posterior(centred, noise), centred * model.scale
        mean, square = np.zeros((2, len(curves), self.modelled.sum()))
        likely = np.flatnonzero(posterior.max(1) > MIN_WEIGHT / 100)
        for some in np.array_split(likely, len(likely) * centred.size // NUMBERS_AT_ONCE * 4 + 1):
            pairs = np.flatnonzero(posterior[some].max(0, initial=0) > MIN_WEIGHT / 100)
            precision = 1 / (model.values[some, None] + noise[pairs, None])
            cross, weight = self.cross[some].mT, posterior[np.ix_(some, pairs)][..., None]
            # The conditional mean and second moment of each Gaussian component.
            own = centred[pairs] @ model.vectors[some] * precision @ cross
            moment = own**2 + self.prior[some, None] - precision @ cross**2
            mean[pairs] += (weight * own).sum(0)
            square[pairs] += (weight * moment).sum(0)
        # An excess on both sides but none at lag 0 means long edges both ways, not shared input.
        (centre, *sides), margin = (curves - self.median)[:, self.beside].T, 3 * np.sqrt(noise)
        shared = ~((np.minimum(*sides) > centre + margin) & (abs(centre) < margin))[:, None]
        return mean * shared + self.median[self.modelled], (square - mean**2).clip(0) * shared


def _diagonalise(covariances: np.ndarray, noise: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Values and vectors that give the inverse with noise as `V diag(1 / (values + noise)) V'`.

    Eigenvectors do so for any noise. For a known one, Cholesky's `L D L'` does, with `V = inv(L')`.
    """
    if noise is None:
        values, vectors = np.linalg.eigh(covariances)
        return values.clip(0), vectors
    roots = np.linalg.cholesky(covariances + noise * np.eye(covariances.shape[1]))
    scales = np.einsum("kii->ki", roots)
    inverses = np.array([lapack.dtrtri(each.T)[0] for each in roots])
    return scales**2 - noise, inverses * scales[:, None]


def median_curve(lags: np.ndarray, last: int, curves: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The median over pairs, limited by its values at lag 0 and the far end: most may be edges."""
    median = np.median(curves[noise <= np.quantile(noise, 0.75)], axis=0)
    median, centre = (median + median[::-1]) / 2, median[lags == 0][0]
    far = median[-1]
    return median.clip(min(centre, far, 0), max(centre, far, 0))
