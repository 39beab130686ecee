"""Slow and literal versions of the mathematics, which share no code with the library."""

import itertools
import math

import mpmath
import numpy as np
import torch
from scipy.stats import binom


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


def records(counts, p):
    """Every way to lose single events, with its probability."""
    options = itertools.product(*(range(int(count) + 1) for count in counts.ravel()))
    z = np.array(list(options)).reshape(-1, *counts.shape)
    return torch.tensor(z), torch.tensor(binom.pmf(z, counts, p).prod((1, 2)))


def proximal_gradient(loss, z, lags, lam, radius, iterations=4000):
    """FISTA on an autograd loss, with a projection by bisection."""
    M = z.shape[1]
    step = 4 / (1 + lags * M * float(z.double().mean()) ** 2 / float(loss.p.min()) ** 2 + 2)
    point = ahead = np.zeros((M, lags * M + 1))
    for iteration in range(iterations):
        leaf = torch.tensor(ahead, requires_grad=True)
        loss(z, leaf[:, 1:], leaf[:, 0]).backward()
        moved = ahead - step * leaf.grad.numpy()
        size = np.maximum(abs(moved[:, 1:]) - step * lam, 0)
        low, high = np.zeros((M, 1)), size.max(1, keepdims=True)
        for _ in range(50):
            middle = (low + high) / 2
            outside = np.maximum(size - middle, 0).sum(1, keepdims=True) > radius
            low, high = np.where(outside, middle, low), np.where(outside, high, middle)
        moved[:, 1:] = np.sign(moved[:, 1:]) * np.maximum(size - low, 0)
        if abs(moved - ahead).max() < 1e-8:
            break
        point, ahead = moved, moved + min(iteration / (iteration + 3), 0.9) * (moved - point)
    return torch.tensor(moved[:, 1:]), torch.tensor(moved[:, 0])


def enumerate_posterior(A, base, z, p):
    """P(X = 1 | z) and log P(z), by listing every complete raster. `p` is one a cell."""
    steps, M = z.shape
    x = np.array(list(itertools.product([0, 1], repeat=z.size))).reshape(-1, steps, M)
    padded = np.concatenate([np.zeros((len(x), A.shape[1] // M, M)), x], axis=1)
    joint = np.ones(len(x))
    for t in range(steps):
        history = padded[:, t : t + A.shape[1] // M][:, ::-1].reshape(len(x), -1)
        chance = 1 / (1 + np.exp(-base[t] - history @ A.T))
        joint *= np.where(
            x[:, t], chance * np.where(z[t], p[t], 1 - p[t]), (1 - chance) * (1 - z[t])
        ).prod(1)
    return np.tensordot(joint, x, 1) / joint.sum(), np.log(joint.sum())
