"""The likelihood of one node's recorded events, given how many events to expect in each input.

The whole part of an expected count is sure, and the rest is a coin. Coins are tossed one by one,
each on the odds so far: exact for one coin, and right to second order for more. Throughout,
`counts` is `(any, runs)`, and `a` has the weights of its rows `inputs`.
"""

import math

import numpy as np

from ..support.arithmetic import exp_within, log
from ..support.compiled import compiled

RUNS_AT_ONCE = 224  # so that a block stays in the cache, and its rows in different sets of it
LARGEST_LOGIT = 25.0


@compiled
def _toss(
    logits: np.ndarray,
    counts: np.ndarray,
    inputs: np.ndarray,
    a: np.ndarray,
    start: int,
    s: np.ndarray,
    slopes: np.ndarray,
    carried: np.ndarray,
) -> None:
    """The chances `s` of some runs, with each toss's derivatives by its weight and by `s`.

    The first row of `slopes` gets the derivative of the last chance by the logit.
    """
    y, logits = slopes[0], logits[start:]
    for n in range(len(s)):
        y[n] = logits[n]
    for i in range(len(a)):
        x, weight = counts[inputs[i]][start:], a[i]
        for n in range(len(s)):
            y[n] += weight * np.floor(x[n])
    for n in range(len(s)):
        chance = 1 / (1 + exp_within(-y[n], LARGEST_LOGIT))
        s[n], y[n] = chance, chance * (1 - chance) * (abs(y[n]) < LARGEST_LOGIT)
    for i in range(len(a)):
        x, by_weight, by_chance = counts[inputs[i]][start:], slopes[i + 1], carried[i]
        odds = math.exp(min(max(a[i], -LARGEST_LOGIT), LARGEST_LOGIT))
        for n in range(len(s)):
            chance, coin = s[n], np.float64(x[n] - np.floor(x[n]))
            scale = 1 / (1 - chance + chance * odds)
            heads, kept = chance * odds * scale, 1 - coin + coin * odds * scale * scale
            by_weight[n], by_chance[n], y[n] = coin * heads * (1 - heads), kept, y[n] * kept
            s[n] = min(chance + coin * (heads - chance), 1 - 1e-12)


@compiled
def chances_of(
    logits: np.ndarray, counts: np.ndarray, inputs: np.ndarray, a: np.ndarray
) -> np.ndarray:
    chances = np.empty(len(logits))
    slopes, carried = np.empty((len(a) + 1, RUNS_AT_ONCE)), np.empty((len(a), RUNS_AT_ONCE))
    for start in range(0, len(logits), RUNS_AT_ONCE):
        _toss(
            logits, counts, inputs, a, start, chances[start : start + RUNS_AT_ONCE], slopes, carried
        )
    return chances


@compiled
def _chain(
    counts: np.ndarray,
    inputs: np.ndarray,
    start: int,
    size: int,
    slopes: np.ndarray,
    carried: np.ndarray,
) -> None:
    """Turn the other rows of `slopes` into the derivatives of the last chance by each weight."""
    later, by_logit = carried[-1], slopes[0]
    later[:] = 1
    for i in range(len(inputs) - 1, -1, -1):
        x, by_weight, by_chance = counts[inputs[i]][start:], slopes[i + 1], carried[i]
        for n in range(size):
            by_weight[n] = by_weight[n] * later[n] + np.floor(x[n]) * by_logit[n]
            later[n] *= by_chance[n]


@compiled
def _add_products(left: np.ndarray, right: np.ndarray, total: np.ndarray) -> None:
    """Add the lower half of `left @ right.T`, two rows by two. BLAS is slow on so few rows."""
    for k in range(0, len(left), 2):
        for j in range(0, k + 1, 2):
            a = b = c = d = np.float32(0)
            for n in range(left.shape[1]):
                a, b = a + left[k, n] * right[j, n], b + left[k, n] * right[j + 1, n]
                c, d = c + left[k + 1, n] * right[j, n], d + left[k + 1, n] * right[j + 1, n]
            total[k, j] += a
            total[k, j + 1] += b
            total[k + 1, j] += c
            total[k + 1, j + 1] += d


@compiled
def recorded_loss(
    logits: np.ndarray,
    counts: np.ndarray,
    inputs: np.ndarray,
    a: np.ndarray,
    base: np.ndarray,
    context: np.ndarray,
    recorded: np.ndarray,
    p: np.ndarray,
    steps: np.ndarray,
    scale: float,
    detail: bool,
) -> tuple:
    """The parts of an `Estimate`, times `scale`, with each run as a pattern of so many `steps`."""
    runs, C, K = len(logits), base.shape[1], base.shape[1] + len(a)
    value, gradient, hessian = 0.0, np.zeros(K), np.zeros((K + K % 2, K + K % 2))
    chances, errors = np.empty(runs), np.empty(runs)
    scores, curvatures = np.empty((runs * detail, K)), np.empty((runs * detail, K))
    slopes, carried = np.zeros((K, RUNS_AT_ONCE)), np.empty((K, RUNS_AT_ONCE))
    # The curvature is an approximation, so single precision serves.
    factors = np.zeros((2, len(hessian), RUNS_AT_ONCE), np.float32)
    first, second, likely = np.empty(RUNS_AT_ONCE), np.empty(RUNS_AT_ONCE), np.empty(RUNS_AT_ONCE)
    for start in range(0, runs, RUNS_AT_ONCE):
        s, weights = chances[start : start + RUNS_AT_ONCE], steps[start:]
        _toss(logits, counts, inputs, a, start, s, slopes[C - 1 :], carried)
        _chain(counts, inputs, start, len(s), slopes[C - 1 :], carried)
        seen, kept, by_logit, own = recorded[start:], p[start:], slopes[C - 1], errors[start:]
        for n in range(len(s)):
            none, used = 1 - kept[n] * s[n], scale * (weights[n] > 0)
            likely[n] = kept[n] * s[n] if seen[n] else none
            slope, variance = (-1 if seen[n] else kept[n]), s[n] * (1 - s[n])
            slope /= s[n] if seen[n] else none
            # Tests take the expected curvature, which is never negative; steps the observed one.
            bend = (
                kept[n] / (s[n] * none) if detail else slope * (slope + (1 - 2 * s[n]) / variance)
            )
            first[n], second[n], own[n] = used * slope, used * bend, used * slope * by_logit[n]
        for n in range(len(s)):
            value -= scale * weights[n] * log(likely[n] if weights[n] else 1.0)
        for n in range(len(s) * detail):
            for k in range(K):
                slope = base[context[start + n], k] * by_logit[n] if k < C else slopes[k, n]
                scores[start + n, k] = first[n] * slope
                curvatures[start + n, k] = second[n] * by_logit[n] * slope
        for c in range(C):
            for n in range(len(s)):
                slopes[c, n] = base[context[start + n], c] * by_logit[n]
        factors[:, :, len(s) :] = 0
        for k in range(K):
            row, plain, bent, total = slopes[k], factors[0, k], factors[1, k], 0.0
            for n in range(len(s)):
                total += weights[n] * first[n] * row[n]
                plain[n], bent[n] = row[n], weights[n] * second[n] * row[n]
            gradient[k] += total
        _add_products(factors[0], factors[1], hessian)
    hessian = hessian[:K, :K].copy()
    for k in range(K):
        for j in range(k):
            hessian[j, k] = hessian[k, j]
    return value, gradient, hessian, np.zeros(K), chances, errors, scores, curvatures
