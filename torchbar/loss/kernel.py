"""The loss of one row with two derivatives in closed form, for the solver.

It has the routes of `subsets` and `waves`, over patterns: kinds of step that are alike.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..checks import Degree
from ..support.compiled import compiled, subroutine
from .softplus import fourier_rule, taylor_coefficients, taylor_rule

MOST_SUBSET_EVENTS = 6


class Patterns(NamedTuple):
    """Pattern `n` has the entries from `starts[n]` up to `starts[n + 1]`.

    An entry adds the weight of its column to the logit, with the "probability" in `values`. From
    column `first_sure` on, it adds that multiple of the weight for certain.
    """

    counts: np.ndarray
    observed: np.ndarray  # the unbiased estimate of the target
    offsets: np.ndarray
    base: np.ndarray  # (patterns, C)
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    first_sure: int


@dataclass
class Estimate:
    """A sum over steps with its derivatives, then terms for each pattern.

    Attributes:
        noise: The sum of the squared terms of the gradient.
        means: The expected value of the target.
        errors: The derivative of the loss by the logit.
        scores: The terms of the gradient, if asked for.
        curvatures: Those of the Hessian's first row, likewise.
    """

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    noise: np.ndarray
    means: np.ndarray
    errors: np.ndarray
    scores: np.ndarray
    curvatures: np.ndarray

    def tied(self, tie: np.ndarray) -> "Estimate":
        """For the coefficients that `tie` maps to these."""
        sums = self.gradient @ tie, tie.T @ self.hessian @ tie, self.noise @ tie**2
        tied = self.scores @ tie, self.curvatures @ tie
        return Estimate(self.value, *sums, self.means, self.errors, *tied)


class Waves(NamedTuple):
    """`softplus(y) = constant + slope y + Re sum(c exp(sy))`, and `exp(s theta)` by coefficient."""

    s: np.ndarray
    c: np.ndarray
    constant: float
    slope: float
    growth: np.ndarray


class Kernel:
    """Coefficients are the base, then one for each column.

    Attributes:
        crowded: The patterns with too many subsets, which take waves.
    """

    def __init__(self, patterns: Patterns, q: Degree) -> None:
        self.patterns, self.q = patterns, q
        self.series = np.array(() if q == "exact" else taylor_coefficients(q), float)
        self.crowded = _count_uncertain(*patterns[4:]) > MOST_SUBSET_EVENTS
        self.any_crowded = bool(self.crowded.any())

    def estimate(self, theta: np.ndarray, detail: bool) -> Estimate:
        waves = self._waves(theta) if self.any_crowded else None  # and they are not compiled
        return Estimate(*_add_up(self.patterns, self.crowded, theta, self.series, waves, detail))

    def _waves(self, theta: np.ndarray) -> Waves:
        patterns, C = self.patterns, self.patterns.base.shape[1]
        a, u = theta[C + patterns.columns], patterns.values
        owner = np.repeat(np.arange(len(self.crowded)), np.diff(patterns.starts))

        def totals(terms: np.ndarray) -> np.ndarray:
            return np.bincount(owner, terms, len(self.crowded))[self.crowded]

        logits = (patterns.offsets + patterns.base @ theta[:C])[self.crowded]
        uncertain = patterns.columns < patterns.first_sure
        stretch = np.where(uncertain, 0.5 + abs(u - 0.5), abs(u))
        reach = (abs(logits) + totals(abs(a) * stretch)).max()
        if self.q != "exact":
            s, c = taylor_rule(self.q, reach)
            return Waves(s, c, 0.0, 0.0, np.exp(np.outer(theta, s)))
        spread = totals(a**2 * abs(u * (u - 1)) * uncertain).max()
        actives = totals(1.0 * (a != 0) * uncertain).max()
        least_p = 1 / stretch[uncertain].max(initial=1)
        w, c, _ = fourier_rule(reach, spread, actives, least_p, 1e-11)
        return Waves(1j * w, -c + 0j, math.log(2) + c.sum(), 0.5, np.exp(1j * np.outer(theta, w)))


@compiled
def _count_uncertain(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, first_sure: int
) -> np.ndarray:
    sizes = np.zeros(len(starts) - 1, np.int64)
    for n in range(len(sizes)):
        for entry in range(starts[n], starts[n + 1]):
            sizes[n] += values[entry] != 1 and columns[entry] < first_sure
    return sizes


@compiled
def _add_up(
    patterns: Patterns,
    crowded: np.ndarray,
    theta: np.ndarray,
    series: np.ndarray,
    waves: Waves | None,
    detail: bool,
) -> tuple:
    """A pattern's variables are its sure logit, at 0, and then its uncertain events."""
    counts, observed, offsets, base, starts, columns, values, first_sure = patterns
    (count, C), K = base.shape, len(theta)
    total, gradient, hessian, noise = 0.0, np.zeros(K), np.zeros((K, K)), np.zeros(K)
    chances, errors = np.zeros(count), np.zeros(count)
    scores, curvatures = np.zeros((count * detail, K)), np.zeros((count * detail, K))
    room = C + 1
    for n in range(count):
        room = max(room, C + 1 + starts[n + 1] - starts[n])
    a, u, first, second = np.zeros(room), np.zeros(room), np.zeros(room), np.zeros((room, room))
    coefficient, variable = np.empty(room, np.uint32), np.empty(room, np.uint32)
    scale, source = np.zeros(room), np.empty(room, np.uint32)

    for n in range(count):
        if counts[n] == 0:
            continue
        a[0], u[0], terms = offsets[n], 1.0, C + starts[n + 1] - starts[n]
        size: Any = np.int64(1)  # for a literal 1, the callees would be compiled twice
        for i in range(terms):
            entry = np.uint64(starts[n] + i - C)
            k = i if i < C else C + columns[entry]
            value = base[n, i] if i < C else values[entry]
            if i < C or value == 1 or k >= C + first_sure:
                coefficient[i], variable[i], scale[i] = k, 0, value
                a[0] += theta[k] * value
            else:
                coefficient[i], variable[i], scale[i] = k, size, 1.0
                a[size], u[size], source[size] = theta[k], value, k
                size += 1
        for i in range(size):
            first[i] = 0
            for j in range(i + 1):
                second[i, j] = 0

        linear = -observed[n]
        if waves is not None and crowded[n]:
            value = waves.constant + _by_waves(a[0], u, size, source, waves, first, second)
            linear += waves.slope
        elif size == 1 and not len(series):  # as in complete data, where a call would cost most
            value, first[0], second[0, 0] = _softplus(a[0])
        else:
            value = _by_subsets(a, u, size, series, first, second)
        for i in range(size):
            value += linear * u[i] * a[i]
            first[i] += linear * u[i]
            for j in range(i):
                second[j, i] = second[i, j]

        total += counts[n] * value
        errors[n], chances[n] = first[0], first[0] + observed[n]
        for i in range(terms):
            k, v, score = coefficient[i], variable[i], scale[i] * first[variable[i]]
            gradient[k] += counts[n] * score
            noise[k] += counts[n] * score * score
            weight = counts[n] * scale[i]
            hessian[k, k] += weight * scale[i] * second[v, v] / 2
            if size == 1:  # every pair of terms has the same curvature
                weight *= second[0, 0]
                for j in range(np.uint32(i)):
                    hessian[k, coefficient[j]] += weight * scale[j]
            else:
                for j in range(np.uint32(i)):
                    hessian[k, coefficient[j]] += weight * scale[j] * second[v, variable[j]]
            if detail:
                scores[n, k] += score
                curvatures[n, k] += scale[i] * second[v, 0]
    for k in range(K):  # so far each pair of terms is on one side of the diagonal
        for j in range(k + 1):
            hessian[k, j] = hessian[j, k] = hessian[k, j] + hessian[j, k]
    return total, gradient, hessian, noise, chances, errors, scores, curvatures


@subroutine
def _softplus(y: float) -> tuple[float, float, float]:
    """With its two derivatives."""
    small = math.exp(-abs(y))
    share = 1 / (1 + small)
    return max(y, 0.0) + math.log1p(small), (1.0 if y > 0 else small) * share, small * share * share


@subroutine
def _by_subsets(
    a: np.ndarray,
    u: np.ndarray,
    size: int,
    series: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> float:
    """The estimate of softplus. Its derivatives go to `first` and the lower half of `second`."""
    total = 0.0
    for subset in range(1, 1 << size, 2):  # the sure logit is in every one
        y, weight = 0.0, 1.0
        for i in range(size):
            kept = subset >> i & 1
            y += a[i] * kept
            weight *= u[i] if kept else 1 - u[i]
        value = rise = bend = 0.0
        for power in range(len(series) - 1, -1, -1):
            value, rise, bend = value * y + series[power], rise * y + value, bend * y + 2 * rise
        if not len(series):
            value, rise, bend = _softplus(y)
        total += weight * value
        for i in range(size):
            if subset >> i & 1:
                first[i] += weight * rise
                for j in range(i + 1):
                    second[i, j] += weight * bend * (subset >> j & 1)
    return total


@subroutine
def _by_waves(
    logit: float,
    u: np.ndarray,
    size: int,
    source: np.ndarray,
    waves: Waves,
    first: np.ndarray,
    second: np.ndarray,
) -> float:
    """The same for `Re sum(c exp(sy))`, whose terms factor over the events."""
    s, c, _, _, growth = waves
    total, share = 0.0, np.empty(size, np.complex128)
    for f in range(len(s)):
        wave, share[0] = c[f] * np.exp(logit * s[f]), 1
        for i in range(1, size):
            kept = u[i] * growth[source[i], f]
            factor = kept + 1 - u[i]
            share[i] = kept * factor.conjugate() * (1 / (factor * factor.conjugate()).real)
            wave *= factor
        total += wave.real
        for i in range(size):
            rise = wave * s[f] * share[i]
            bend = rise * s[f]
            first[i] += rise.real
            second[i, i] += bend.real
            for j in range(i):
                second[i, j] += (bend * share[j]).real
    return total
