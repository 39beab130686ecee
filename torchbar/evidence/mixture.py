"""Predicts the shared part of a pair's curve of coincidences at the real lags, from the others."""

import numpy as np
from scipy import special

from ..support.threads import in_threads

SIZES = 0.03 * 3.0 ** np.arange(6)  # of a shared part: from lost in noise to a twentyfold rate
WIDTHS, DELAYS = (2, 4, 8, 16), (1.5, 3, 5, 8, 12)  # of its shapes, in thirds of the lags
EDGE_QUANTILE, LEAST_EDGE = 0.97, 0.5  # over the pairs, for the size of an edge
EM_STEPS = 60
NEGLIGIBLE = 1e-5  # a process's proportion
PROCESSES_AT_ONCE = 4


class Mixture:
    """Gaussian processes for a pair's curve, in proportions that are learned across the pairs.

    A curve is a shared part of some shape and size, plus perhaps an edge in the other direction,
    an edge either way that outlasts the lags, and events in the same step. So none of those is
    mistaken for shared input.
    """

    def __init__(
        self, lags: np.ndarray, widths: np.ndarray, last: int, curves: np.ndarray, noise: np.ndarray
    ) -> None:
        self.real = (lags > 0) & (lags <= last)
        self.usual = _usual_curve(lags, last, curves, noise)
        self.scale, seen = np.sqrt(widths[~self.real]), ~self.real
        heights = abs(curves - self.usual)[:, self.real].mean(1)
        size = max(np.quantile(heights, EDGE_QUANTILE), LEAST_EDGE) ** 2
        edge, lasting, tail = (size * each for each in _edge_shapes(lags, last))
        nothing, same_step = np.zeros_like(edge), size * np.diag(lags == 0)
        shared = [nothing, *(s**2 * shape for shape in _shared_shapes(lags, last) for s in SIZES)]
        reverse = [nothing, edge[::-1, ::-1], lasting[::-1, ::-1]]
        choices = shared, reverse, [nothing, tail], [nothing, same_step]
        index = np.indices(tuple(map(len, choices))).reshape(len(choices), -1)
        totals = sum(
            (np.array(each)[:, seen][:, :, seen] * np.outer(self.scale, self.scale))[chosen]
            for each, chosen in zip(choices, index, strict=True)
        )
        parts = zip(*in_threads(np.linalg.eigh, np.array_split(totals, 8)), strict=True)
        self.values, self.vectors = map(np.concatenate, parts)
        self.values = self.values.clip(0)
        self.beside = np.searchsorted(lags, [0, -1, last + 1])

        likelihood = special.softmax(self._evidence(curves, noise), axis=0)
        self.weights = np.full(len(likelihood), 1 / len(likelihood))
        for _ in range(EM_STEPS):  # the choices are independent, each with a prior count of 1
            counts = self.weights * (likelihood @ (1 / (self.weights @ likelihood)))
            margins = (np.bincount(chosen, counts) for chosen in index)
            shares = ((each + 1 / len(each)) / (each.sum() + 1) for each in margins)
            self.weights = np.prod([share[i] for share, i in zip(shares, index, strict=True)], 0)
        kept = self.weights > NEGLIGIBLE
        self.values, self.vectors = self.values[kept], self.vectors[kept]
        self.weights, own = self.weights[kept], np.array(shared)[:, self.real][index[0, kept]]
        self.cross = own[:, :, seen] * self.scale @ self.vectors
        self.prior = np.einsum("kii->ki", own[:, :, self.real])

    def _centred(self, curves: np.ndarray) -> np.ndarray:
        return (curves - self.usual)[:, ~self.real] * self.scale

    def _evidence(self, curves: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The log-likelihood of each process and pair."""
        centred, noise, values, vectors = (
            np.asarray(each, np.float32)
            for each in (self._centred(curves).T, noise, self.values, self.vectors)
        )

        def some(chosen: slice) -> np.ndarray:
            turned, variance = vectors[chosen].mT @ centred, values[chosen, :, None] + noise
            return (np.log(variance) + turned * turned / variance).sum(1)

        groups = [slice(k, k + PROCESSES_AT_ONCE) for k in range(0, len(values), PROCESSES_AT_ONCE)]
        return np.concatenate(in_threads(some, groups), dtype=float) / -2

    def predict(self, curves: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the shared part at the real lags, which it does not look at."""
        logs, centred = self._evidence(curves, noise), self._centred(curves)
        mean, square = np.zeros((2, len(curves), self.real.sum()))
        chances = special.softmax(logs + np.log(self.weights)[:, None], axis=0)
        for k in np.flatnonzero(chances.max(1) > NEGLIGIBLE / 100):
            pairs = np.flatnonzero(chances[k] > NEGLIGIBLE / 100)
            precision, cross = 1 / (self.values[k] + noise[pairs, None]), self.cross[k].T
            own = centred[pairs] @ self.vectors[k] * precision @ cross  # a Gaussian's conditional
            chance = chances[k, pairs, None]
            mean[pairs] += chance * own
            square[pairs] += chance * (own**2 + self.prior[k] - precision @ cross**2)
        # Both sides high and the same step as usual is the mark of lasting edges both ways.
        (centre, *sides), margin = (curves - self.usual)[:, self.beside].T, 3 * np.sqrt(noise)
        shared = ~((np.minimum(*sides) > centre + margin) & (abs(centre) < margin))[:, None]
        return mean * shared + self.usual[self.real], (square - mean**2).clip(0) * shared


def _usual_curve(lags: np.ndarray, last: int, curves: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The median over pairs. Most may have edges, so no lag may exceed the same step's."""
    usual = np.median(curves[noise <= np.quantile(noise, 0.75)], axis=0)
    usual, centre = (usual + usual[::-1]) / 2, usual[lags == 0][0]
    far = usual[-1]
    return usual.clip(min(centre, far, 0), max(centre, far, 0))


def _shared_shapes(lags: np.ndarray, last: int) -> list[np.ndarray]:
    """Covariances: smooth curves, peaks about lag 0, and peaks that a delay has shifted.

    Each has a little of the others, so that a real curve is not ruled out by a detail.
    """
    unit = max(last / 3, 1)
    lags, shapes = lags / unit, []
    apart = abs(lags[:, None] - lags)

    def smooth(width: float) -> np.ndarray:
        return np.exp(-((apart / width) ** 2) / 2)

    def peak(centre: float, width: float) -> np.ndarray:
        return np.exp(-(abs(lags - centre)[:, None] + abs(lags - centre)) / width)

    for width in WIDTHS:
        shapes.append((smooth(width) + 0.5 + 0.02 * np.exp(-apart / width)) / 1.5)
        shapes.append(
            peak(0, 0.75 * width) * (0.6 + 0.2 * np.exp(-apart / width) + 0.2 * smooth(width / 2))
            + 0.02
        )
    for centre in np.outer(DELAYS, [-1, 1]).flat:
        shapes.append(peak(centre, 4) * (0.9 + 0.1 * smooth(4)) + 0.05 * smooth(10))
    return shapes


def _edge_shapes(lags: np.ndarray, last: int) -> list[np.ndarray]:
    """Covariances of an edge's effect: within the lags, at any lag, and beyond them alone."""
    fading = np.exp(-(lags - last - 1).clip(0) / (last + 1))
    shapes = (lags > 0) & (lags <= last), fading * (lags > 0), fading * (lags > last)
    return [  # a share of each is independent from lag to lag
        (1 - share) * np.minimum.outer(variance, variance) + share * np.diag(variance)
        for variance, share in zip(shapes, (0.5, 0.1, 0.1), strict=True)
    ]
