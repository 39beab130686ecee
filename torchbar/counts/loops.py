"""The compiled loops of a pass. Arrays have a row for each node and a column for each point."""

from typing import Any, NamedTuple

import numpy as np

from ..support.compiled import compiled
from .event_log import Sources


class Kernel(NamedTuple):
    """By lag, from 0, which has nothing."""

    values: np.ndarray
    placebo: np.ndarray
    spans: np.ndarray  # which span the lag is in


class Edges(NamedTuple):
    """The pairs with a weight beyond the pool's. Row m has those from `starts[m]` on."""

    starts: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    gains: np.ndarray  # how the source's F enters the guess at the mean
    terms: np.ndarray  # the term that the pair belongs to
    loadings: np.ndarray  # and with what factor


class Variance(NamedTuple):
    """A cell's variance is `guess * (linear + dispersion * guess)`."""

    guess: np.ndarray
    least: np.ndarray  # the guess with no event before it
    linear: np.ndarray
    dispersion: np.ndarray
    lengths: np.ndarray  # the steps that a cell stands for
    weights: np.ndarray  # `lengths` over the variance


@compiled
def _near(sources: Sources, node: int, points: np.ndarray, reach: int) -> np.ndarray:
    """Rows of (cell, first point, end of the points) for the node's cells that reach the points."""
    low, high = sources.starts[node], sources.starts[node + 1]
    steps = sources.steps[low:high]
    first, last = np.searchsorted(steps, points[0] - reach), np.searchsorted(steps, points[-1])
    found, start, stop = np.empty((last - first, 3), np.int64), 0, 0
    for i in range(first, last):
        end = min(steps[i] + reach + 1, sources.ends[low + i])
        while points[start] <= steps[i]:
            start += 1
        while stop < len(points) and points[stop] < end:
            stop += 1
        found[i - first] = low + i, start, stop
    return found


@compiled
def histories(sources: Sources, points: np.ndarray, kernel: Kernel) -> tuple:
    """Unbiased estimates of each node's F, its like at the placebo lags, and its thinning noise."""
    history, placebo, noise = np.zeros((3, len(sources.starts) - 1, len(points)))
    for j in range(len(history)):
        for i, start, stop in _near(sources, j, points, len(kernel.values) - 1):
            step, value = sources.steps[i], sources.counts[i] / sources.p[i]
            spread = value * (1 / sources.p[i] - 1)
            for n in range(start, stop):
                lag = np.uint64(points[n] - step)
                history[j, n] += value * kernel.values[lag]
                placebo[j, n] += value * kernel.placebo[lag]
                noise[j, n] += spread * kernel.values[lag] ** 2
    return history, placebo, noise


@compiled
def _weight(guess: float, least: float, linear: float, dispersion: float) -> float:
    guess = max(guess, least)
    return 1 / (guess * (linear + dispersion * guess))


@compiled
def less_one(
    sources: Sources,
    points: np.ndarray,
    kernel: Kernel,
    edges: Edges,
    v: Variance,
    terms: np.ndarray,
) -> tuple:
    """How the sums change if each missed event meets the weight of a record with one event less.

    It adds to the weighted `terms`. It returns the change of the weighted means, and of each
    pair's covariance with its own instrument.
    """
    means, covariances = np.zeros(v.guess.shape), np.zeros(len(edges.sources))
    reach = np.flatnonzero(kernel.values)[-1]
    for m in range(len(means)):
        guess, least, linear, lengths = v.guess[m], v.least[m], v.linear[m], v.lengths[m]
        for e in range(edges.starts[m], edges.starts[m + 1]):
            term = terms[edges.terms[e]]
            for i, start, stop in _near(sources, edges.sources[e], points, reach):
                p, step = sources.p[i], sources.steps[i]
                missed, fall = sources.counts[i] * (1 / p - 1), edges.gains[e] / p
                for n in range(start, stop):
                    lag = np.uint64(points[n] - step)
                    u = kernel.values[lag]
                    without = _weight(guess[n] - fall * u, least[n], linear[n], v.dispersion[m])
                    change = missed * u * (lengths[n] * without - v.weights[m, n])
                    term[n] += edges.loadings[e] * change
                    means[m, n] += edges.weights[e] * change
                    covariances[e] += change * u / p
    return means, covariances


@compiled
def span_sums(
    sources: Sources,
    points: np.ndarray,
    kernel: Kernel,
    edges: Edges,
    v: Variance,
    errors: np.ndarray,
    baseline: np.ndarray,
    centres: np.ndarray,
    usual: np.ndarray,
    early: np.ndarray,
) -> tuple:
    """Each row's scores, slopes and thinning noise, in its baseline and in each span's share."""
    M, K = len(errors), kernel.spans[-1] + 2
    scores, slopes, noise = np.zeros((M, K)), np.zeros((M, K, K)), np.zeros((M, K))
    terms, weighted = np.empty((K, len(points))), np.empty((K, len(points)))
    units = 1 / np.bincount(kernel.spans[1:])
    for m in range(M):
        guess, least, linear, lengths = v.guess[m], v.least[m], v.linear[m], v.lengths[m]
        if edges.starts[m] == edges.starts[m + 1]:
            continue
        terms[0], weighted[:] = baseline[m], 0.0
        for k in range(1, K):
            for n in range(len(points)):
                terms[k, n] = early[k - 1, n] * usual[m, n] - centres[m, n]
        for e in range(edges.starts[m], edges.starts[m + 1]):
            for i, start, stop in _near(sources, edges.sources[e], points, len(kernel.values) - 1):
                p, step = sources.p[i], sources.steps[i]
                missed, fall = sources.counts[i] * (1 / p - 1), edges.gains[e] / p
                for n in range(start, stop):
                    lag = np.uint64(points[n] - step)
                    k, u = kernel.spans[lag] + 1, kernel.values[lag]
                    a = edges.weights[e] * units[k - 1]
                    terms[k, n] += a * sources.counts[i] / p
                    if missed:
                        without = v.weights[m, n]
                        if u:
                            less = guess[n] - fall * u
                            without = lengths[n] * _weight(
                                less, least[n], linear[n], v.dispersion[m]
                            )
                            weighted[k, n] += a * missed * (without - v.weights[m, n])
                        noise[m, k] += a * a * missed / p * without
        for k in range(K):
            for n in range(len(points)):
                weighted[k, n] += v.weights[m, n] * terms[k, n]
        scores[m], slopes[m] = terms @ errors[m], terms @ weighted.T
    return scores, slopes, noise


@compiled
def weigh(inputs: np.ndarray, chosen: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> Any:
    """`inputs[chosen] * weights[rows]`, with no copies on the way."""
    terms = np.empty((len(rows), inputs.shape[1]))
    for k in range(len(rows)):
        for n in range(inputs.shape[1]):
            terms[k, n] = inputs[chosen[k], n] * weights[rows[k], n]
    return terms


@compiled
def row_products(terms: np.ndarray, base: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each term's sums of products with the `(base, M, points)` terms of its own row."""
    products = np.empty((len(terms), len(base)))
    for k, c in np.ndindex(products.shape):
        products[k, c] = terms[k] @ base[c, rows[k]]
    return products
