"""The likelihood of one node's recorded events, given how many events to expect in each input.

The whole part of an expected count is sure, and the rest is a coin. Coins are tossed one by one,
each on the odds so far: exact for one coin, and right to second order for more. Throughout,
`counts` is `(any, runs)`, and `a` has the weights of its rows `inputs`.
"""

import math

import numpy as np

from ..compiled import compiled

RUNS_AT_ONCE = 512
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
    """The chances `s` of some runs, with each toss's derivatives by its weight and by `s`."""
    y = slopes[0]
    for n in range(len(s)):
        y[n] = logits[start + n]
    for i in range(len(a)):
        x, weight = counts[inputs[i]][start:], a[i]
        for n in range(len(s)):
            y[n] += weight * np.floor(x[n])
    for n in range(len(s)):
        s[n] = 1 / (1 + math.exp(-min(max(y[n], -LARGEST_LOGIT), LARGEST_LOGIT)))
        y[n] = s[n] * (1 - s[n])
    for i in range(len(a)):
        x, by_weight, by_chance = counts[inputs[i]][start:], slopes[i + 1], carried[i]
        odds = math.exp(min(max(a[i], -LARGEST_LOGIT), LARGEST_LOGIT))
        for n in range(len(s)):
            coin, scale = x[n] - np.floor(x[n]), 1 / (1 - s[n] + s[n] * odds)
            heads = s[n] * odds * scale
            by_weight[n] = coin * heads * (1 - heads)
            by_chance[n] = 1 - coin + coin * odds * scale * scale
            s[n] = min(s[n] + coin * (heads - s[n]), 1 - 1e-12)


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
    """Turn those into the derivatives of the last chance: by the logit, then by each weight."""
    later, by_logit = np.full(size, 1.0), slopes[0]
    for i in range(len(inputs) - 1, -1, -1):
        by_weight, by_chance = slopes[i + 1], carried[i]
        for n in range(size):
            by_weight[n] *= later[n]
            later[n] *= by_chance[n]
    for n in range(size):
        by_logit[n] *= later[n]
    for i in range(len(inputs)):
        x, by_weight = counts[inputs[i]][start:], slopes[i + 1]
        for n in range(size):
            by_weight[n] += np.floor(x[n]) * by_logit[n]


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
    gain: float,
    detail: bool,
) -> tuple:
    """The parts of an `Estimate`, times `gain`, with each run as a pattern of so many `steps`."""
    runs, C, K = len(logits), base.shape[1], base.shape[1] + len(a)
    value, gradient, hessian = 0.0, np.zeros(K), np.zeros((K, K))
    chances, errors = np.empty(runs), np.empty(runs)
    scores, curvatures = np.empty((runs * detail, K)), np.empty((runs * detail, K))
    slopes, bent = np.zeros((K, RUNS_AT_ONCE)), np.zeros((K, RUNS_AT_ONCE))
    carried, first, second = (
        np.empty((K, RUNS_AT_ONCE)),
        np.empty(RUNS_AT_ONCE),
        np.empty(RUNS_AT_ONCE),
    )
    for start in range(0, runs, RUNS_AT_ONCE):
        s, weights = chances[start : start + RUNS_AT_ONCE], steps[start:]
        _toss(logits, counts, inputs, a, start, s, slopes[C - 1 :], carried)
        _chain(counts, inputs, start, len(s), slopes[C - 1 :], carried)
        for n in range(len(s)):
            run, by_logit, none = start + n, slopes[C - 1, n], 1 - p[start + n] * s[n]
            slope, scale = -1 / s[n] if recorded[run] else p[run] / none, gain * (weights[n] > 0)
            if weights[n]:
                value -= gain * weights[n] * math.log(p[run] * s[n] if recorded[run] else none)
            # Tests take the expected curvature, which is never negative; steps the observed one.
            bend = p[run] / (s[n] * none) if detail else slope * (slope + 1 / s[n] - 1 / (1 - s[n]))
            first[n], second[n], errors[run] = scale * slope, scale * bend, scale * slope * by_logit
            for c in range(C):
                slopes[c, n] = base[context[run], c] * by_logit
            for k in range(K if detail else 0):
                scores[run, k] = first[n] * slopes[k, n]
                curvatures[run, k] = second[n] * by_logit * slopes[k, n]
        for k in range(K):
            row, out, total = slopes[k], bent[k], 0.0
            for n in range(len(s)):
                total += weights[n] * first[n] * row[n]
                out[n] = weights[n] * second[n] * row[n]
            gradient[k] += total
            out[len(s) :] = 0
        hessian += bent @ slopes.T
    return value, gradient, hessian, np.zeros(K), chances, errors, scores, curvatures
