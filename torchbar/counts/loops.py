"""The compiled loops of a pass. Arrays have a row for each node and a column for each point."""

from typing import Any, NamedTuple

import numpy as np

from ..support.compiled import compiled, subroutine
from .event_log import NodeEvents


class Kernel(NamedTuple):
    """The delays' distribution and the placebo's, indexed by lag. Both are 0 at lag 0."""

    values: np.ndarray
    placebo: np.ndarray
    spans: np.ndarray  # which span the lag is in


class Edges(NamedTuple):
    """The pairs with a weight beyond the pool's. Row m has those from `starts[m]` on."""

    starts: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    gains: np.ndarray  # the coefficient of the source's F' in the working mean
    terms: np.ndarray  # the term that the pair belongs to
    loadings: np.ndarray  # its factor in that term: the map's entry, or 1


class WorkingVariance(NamedTuple):
    """A cell's variance is taken to be `mean * (linear + dispersion * mean)`."""

    mean: np.ndarray  # the working mean: a positive prediction from the earlier record
    floor: np.ndarray  # its value with no earlier event
    linear: np.ndarray
    dispersion: np.ndarray
    lengths: np.ndarray  # the steps that a cell stands for
    weights: np.ndarray  # `lengths` over the variance


@subroutine
def _cells_in_reach(sources: NodeEvents, node: int, points: np.ndarray, reach: int) -> np.ndarray:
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
def histories(sources: NodeEvents, points: np.ndarray, kernel: Kernel) -> tuple:
    """Each node's F', the same sum over the placebo lags, and the thinning variance of F'."""
    history, placebo, noise = np.zeros((3, len(sources.starts) - 1, len(points)))
    for j in range(len(history)):
        for i, start, stop in _cells_in_reach(sources, j, points, len(kernel.values) - 1):
            step, value = sources.steps[i], sources.counts[i] / sources.p[i]
            variance = value * (1 / sources.p[i] - 1)
            for n in range(start, stop):
                lag = np.uint64(points[n] - step)
                history[j, n] += value * kernel.values[lag]
                placebo[j, n] += value * kernel.placebo[lag]
                noise[j, n] += variance * kernel.values[lag] ** 2
    return history, placebo, noise


@subroutine
def _weight(mean: float, floor: float, linear: float, dispersion: float) -> float:
    mean = max(mean, floor)
    return 1 / (mean * (linear + dispersion * mean))


@compiled
def leave_one_out(
    sources: NodeEvents,
    points: np.ndarray,
    kernel: Kernel,
    edges: Edges,
    v: WorkingVariance,
    terms: np.ndarray,
) -> tuple:
    """The correction for weights that depend on the record: "The equations" in counts-method.md.

    A missed event takes the weight of the record with one event removed. This corrects `terms` in
    place. It returns the change of the weighted means, and of each pair's `own_jacobian`.
    """
    means, covariances = np.zeros(v.mean.shape), np.zeros(len(edges.sources))
    reach = np.flatnonzero(kernel.values)[-1]
    for m in range(len(means)):
        mean, floor, linear, lengths = v.mean[m], v.floor[m], v.linear[m], v.lengths[m]
        for e in range(edges.starts[m], edges.starts[m + 1]):
            term = terms[edges.terms[e]]
            for i, start, stop in _cells_in_reach(sources, edges.sources[e], points, reach):
                p, step = sources.p[i], sources.steps[i]
                missed, drop = sources.counts[i] * (1 / p - 1), edges.gains[e] / p
                for n in range(start, stop):
                    lag = np.uint64(points[n] - step)
                    u = kernel.values[lag]
                    without = _weight(mean[n] - drop * u, floor[n], linear[n], v.dispersion[m])
                    change = missed * u * (lengths[n] * without - v.weights[m, n])
                    term[n] += edges.loadings[e] * change
                    means[m, n] += edges.weights[e] * change
                    covariances[e] += change * u / p
    return means, covariances


@compiled
def span_sums(
    sources: NodeEvents,
    points: np.ndarray,
    kernel: Kernel,
    edges: Edges,
    v: WorkingVariance,
    residuals: np.ndarray,
    baseline: np.ndarray,
    centres: np.ndarray,
    usual: np.ndarray,
    early: np.ndarray,
) -> tuple:
    """Each row's scores, Jacobian and thinning noise, in `nu` and in each span's share.

    `early` is the part of each span that lies before the trial, where the input is `usual`.
    """
    M, K, reach = len(residuals), kernel.spans[-1] + 2, len(kernel.values) - 1
    scores, jacobian, noise = np.zeros((M, K)), np.zeros((M, K, K)), np.zeros((M, K))
    terms, weighted = np.empty((K, len(points))), np.empty((K, len(points)))
    units = 1 / np.bincount(kernel.spans[1:])
    for m in range(M):
        mean, floor, linear, lengths = v.mean[m], v.floor[m], v.linear[m], v.lengths[m]
        dispersion = v.dispersion[m]
        if edges.starts[m] == edges.starts[m + 1]:
            continue
        terms[0], weighted[:] = baseline[m], 0.0
        for k in range(1, K):
            for n in range(len(points)):
                terms[k, n] = early[k - 1, n] * usual[m, n] - centres[m, n]
        for e in range(edges.starts[m], edges.starts[m + 1]):
            for i, start, stop in _cells_in_reach(sources, edges.sources[e], points, reach):
                p, step = sources.p[i], sources.steps[i]
                missed, drop = sources.counts[i] * (1 / p - 1), edges.gains[e] / p
                for n in range(start, stop):
                    lag = np.uint64(points[n] - step)
                    k, u = kernel.spans[lag] + 1, kernel.values[lag]
                    a = edges.weights[e] * units[k - 1]
                    terms[k, n] += a * sources.counts[i] / p
                    if missed:
                        without = v.weights[m, n]
                        if u:
                            less = mean[n] - drop * u
                            without = lengths[n] * _weight(less, floor[n], linear[n], dispersion)
                            weighted[k, n] += a * missed * (without - v.weights[m, n])
                        noise[m, k] += a * a * missed / p * without
        for k in range(K):
            for n in range(len(points)):
                weighted[k, n] += v.weights[m, n] * terms[k, n]
        scores[m], jacobian[m] = terms @ residuals[m], terms @ weighted.T
    return scores, jacobian, noise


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
