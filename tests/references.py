"""Slow and literal versions of the mathematics, which share no code with the library."""

import itertools
import math

import mpmath
import numpy as np


def softplus_series(q):
    return [float(c) for c in mpmath.taylor(lambda y: mpmath.log(1 + mpmath.exp(y)), 0, q)]


def monomial_softplus(u, a, nu, p, q):
    """The paper's definition: each monomial over p to the number of its distinct nodes."""
    total = 0.0
    for degree, coefficient in enumerate(softplus_series(q)):
        for monomial in itertools.product([None, *range(len(a))], repeat=degree):
            term = math.prod(nu if i is None else a[i] * u[i] for i in monomial)
            total += coefficient * term / math.prod(p[i] for i in set(monomial) - {None})
    return total


def subset_softplus(u, a, nu, p, series=None):
    """The sum over subsets, with 60 digits."""
    with mpmath.workdps(60):
        terms = [(mpmath.mpf(1), mpmath.mpf(float(nu)))]
        for i in np.flatnonzero(np.asarray(u) * np.asarray(a)):
            inverse = 1 / mpmath.mpf(float(p[i]))
            kept = [(w * inverse, y + float(a[i])) for w, y in terms]
            terms = kept + [(w * (1 - inverse), y) for w, y in terms]
        if series:
            return float(sum(w * sum(c * y**n for n, c in enumerate(series)) for w, y in terms))
        return float(sum(w * mpmath.log1p(mpmath.exp(y)) for w, y in terms))


def cell_losses(softplus, z, A, nu, p, **options):
    z, A = np.asarray(z, float), np.asarray(A)
    M, lags = len(A), A.shape[1] // len(A)
    p = np.tile(np.broadcast_to(p, M), lags)
    nu = np.broadcast_to(nu, (len(z) - lags, M))
    losses = np.zeros(nu.shape)
    for t, m in np.ndindex(*nu.shape):
        u = z[t : t + lags][::-1].ravel()
        matched = z[t + lags, m] / p[m] * (nu[t, m] + A[m] @ (u / p))
        losses[t, m] = softplus(u, A[m], nu[t, m], p, **options) - matched
    return losses


def thinnings(x, p):
    """Every way to thin `x`, with its probability."""
    cells = np.argwhere(x)
    p = np.broadcast_to(p, x.shape[1])[cells[:, 1]]
    for kept in itertools.product([False, True], repeat=len(cells)):
        z = np.zeros_like(x)
        z[tuple(cells[list(kept)].T)] = 1
        yield z, np.where(kept, p, 1 - p).prod()
