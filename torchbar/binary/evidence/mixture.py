"""Mixtures of Gaussian processes for the pairs' curves of coincidences by lag."""

from copy import copy
from functools import partial
from typing import Self

import numpy as np
from scipy import special
from scipy.linalg import lapack

from ...support.threads import in_threads
from .shapes import SIZES, edge_shapes, shared_shapes

EDGE_QUANTILE, LEAST_EDGE = 0.97, 0.5  # over the pairs, for the size of an edge
EM_STEPS = 60
NEGLIGIBLE = 1e-5  # a process's proportion
RARE = 1e-3  # likewise, where each is tried on many windows
NUMBERS_AT_ONCE = 2**18


class Mixture:
    """A process adds up one covariance from each list of choices. The pairs share its proportion.

    Curves hold the `seen` spans only. A pair's `noise` is its variance at one lag.
    """

    def __init__(
        self,
        choices: list[list[np.ndarray]],
        widths: np.ndarray,
        seen: np.ndarray,
        noise: float | None = None,
    ) -> None:
        """A `noise` that all pairs have saves time, but leaves `smooth` out of reach."""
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

    def learn(self, curves: np.ndarray, noise: np.ndarray, least: float = RARE) -> Self:
        """With the proportions that EM finds, and only the processes with more than `least`."""
        likelihood, weights = special.softmax(self.evidence(curves, noise), axis=0), self.weights
        for _ in range(EM_STEPS):  # the choices are independent, each with a prior count of 1
            counts = weights * (likelihood @ (1 / (weights @ likelihood)))
            margins = (np.bincount(chosen, counts) for chosen in self.index)
            shares = ((each + 1 / len(each)) / (each.sum() + 1) for each in margins)
            weights = np.prod([share[i] for share, i in zip(shares, self.index, strict=True)], 0)
        return self._with(weights, least)

    def likeliest(self, curves: np.ndarray, noise: np.ndarray, among: int) -> Self:
        """Of the first processes, the one that suits the median pair, which has no edge."""
        logs = self.evidence(curves, noise)[:among]
        best = np.median(logs - np.median(logs, 0), 1).argmax() if len(curves) else 0
        return self._with(1.0 * (np.arange(len(self.values)) == best), 0)

    def evidence(self, curves: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The log-likelihood of each process and pair."""
        centred, noise, values, vectors = (
            np.asarray(each, np.float32)
            for each in ((curves * self.scale).T, noise, self.values, self.vectors)
        )

        def some(chosen: slice) -> np.ndarray:
            turned, variance = vectors[chosen].mT @ centred, values[chosen, :, None] + noise
            return (np.log(variance) + turned * turned / variance).sum(1)

        size = max(NUMBERS_AT_ONCE // max(centred.size, 1), 1)
        groups = [slice(k, k + size) for k in range(0, len(values), size)]
        return np.concatenate(in_threads(some, groups), dtype=float) / -2

    def chances(self, curves: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Of each process, given each pair's curve."""
        return special.softmax(self.evidence(curves, noise) + np.log(self.weights)[:, None], 0)

    def smooth(self, curves: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The curves without their noise: the mean of the processes, given the curves."""
        parts = zip(self.chances(curves, noise)[..., None], self.values, self.vectors, strict=True)
        scaled = curves * self.scale
        return (
            sum(
                chance * (scaled @ vectors * (values / (values + noise[:, None])) @ vectors.T)
                for chance, values, vectors in parts
            )
            / self.scale
        )

    def contrasts(self, curves: np.ndarray, noise: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """How far each of the `peaks` stands above what the rest of a curve predicts.

        Under one process that is generalised least squares. The processes count by their
        likelihood with the height left free. Gives `(3, pairs, peaks)`: the height, its variance,
        and the log-likelihood that it gains.
        """
        directions = (peaks * self.scale @ self.vectors).mT

        def some(pairs: slice) -> np.ndarray:
            precision = 1 / (self.values[:, None] + noise[pairs, None])
            turned = curves[pairs] * self.scale @ self.vectors
            logs = (np.log(precision) - turned**2 * precision).sum(2) / 2
            logs = special.log_softmax(logs + np.log(self.weights)[:, None], 0)
            scores, variances = turned * precision @ directions, 1 / (precision @ directions**2)
            heights = scores * variances
            logs = logs[..., None] + scores * heights / 2
            chances = np.exp(logs - (top := logs.max(0)))
            gain = top + np.log(chances.sum(0))
            chances *= np.sqrt(variances)
            chances /= chances.sum(0)
            mean = (chances * heights).sum(0)
            return np.array([mean, (chances * (variances + (heights - mean) ** 2)).sum(0), gain])

        size = max(NUMBERS_AT_ONCE // (len(self.values) * len(peaks)), 1)
        groups = [slice(k, k + size) for k in range(0, max(len(curves), 1), size)]
        return np.concatenate(in_threads(some, groups), axis=1)


class Placebos:
    """Predicts the shared part of a pair's curve at all the real lags, from the others.

    A curve is a shared part of some shape and size, plus perhaps an edge in the other direction,
    an edge either way that outlasts the lags, and events in the same step. So none of those is
    mistaken for shared input.
    """

    def __init__(
        self, lags: np.ndarray, widths: np.ndarray, last: int, curves: np.ndarray, noise: np.ndarray
    ) -> None:
        self.real = (lags > 0) & (lags <= last)
        self.usual, seen = usual_curve(lags, last, curves, noise), ~self.real
        heights = abs(curves - self.usual)[:, self.real].mean(1)
        size = max(np.quantile(heights, EDGE_QUANTILE), LEAST_EDGE) ** 2
        edge, lasting, tail = (size * each for each in edge_shapes(lags, last))
        nothing, same_step = np.zeros_like(edge), size * np.diag(lags == 0)
        shared = [nothing, *(s**2 * shape for shape in shared_shapes(lags, last) for s in SIZES)]
        reverse = [nothing, edge[::-1, ::-1], lasting[::-1, ::-1]]
        choices = [shared, reverse, [nothing, tail], [nothing, same_step]]
        model = Mixture(choices, widths, seen, None if np.ptp(noise) else noise[0])
        self.model = model = model.learn((curves - self.usual)[:, seen], noise, NEGLIGIBLE)
        self.beside = np.searchsorted(lags, [0, -1, last + 1])
        own = np.array(shared)[:, self.real][model.index[0]]
        self.cross = own[:, :, seen] * model.scale @ model.vectors
        self.prior = np.einsum("kii->ki", own[:, :, self.real])

    def predict(self, curves: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the shared part at the real lags, which it does not look at."""
        model, centred = self.model, (curves - self.usual)[:, ~self.real]
        chances, centred = model.chances(centred, noise), centred * model.scale
        mean, square = np.zeros((2, len(curves), self.real.sum()))
        likely = np.flatnonzero(chances.max(1) > NEGLIGIBLE / 100)
        for some in np.array_split(likely, len(likely) * centred.size // NUMBERS_AT_ONCE * 4 + 1):
            pairs = np.flatnonzero(chances[some].max(0, initial=0) > NEGLIGIBLE / 100)
            precision = 1 / (model.values[some, None] + noise[pairs, None])
            cross = self.cross[some].mT
            own = (
                centred[pairs] @ model.vectors[some] * precision @ cross
            )  # a Gaussian's conditional
            chance = chances[np.ix_(some, pairs)][..., None]
            mean[pairs] += (chance * own).sum(0)
            square[pairs] += (
                chance * (own**2 + self.prior[some, None] - precision @ cross**2)
            ).sum(0)
        # Both sides high and the same step as usual is the mark of lasting edges both ways.
        (centre, *sides), margin = (curves - self.usual)[:, self.beside].T, 3 * np.sqrt(noise)
        shared = ~((np.minimum(*sides) > centre + margin) & (abs(centre) < margin))[:, None]
        return mean * shared + self.usual[self.real], (square - mean**2).clip(0) * shared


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


def usual_curve(lags: np.ndarray, last: int, curves: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The median over pairs. Most may have edges, so no lag may exceed the same step's."""
    usual = np.median(curves[noise <= np.quantile(noise, 0.75)], axis=0)
    usual, centre = (usual + usual[::-1]) / 2, usual[lags == 0][0]
    far = usual[-1]
    return usual.clip(min(centre, far, 0), max(centre, far, 0))
