"""Transmission that moves: the reproduction number over time, and forecasts of epidemics."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, stats

from .random_worlds import log_uniform


@dataclass(frozen=True)
class Regions:
    A: np.ndarray
    delays: np.ndarray
    gain: np.ndarray  # (T, M)
    p: np.ndarray  # (T, 1)
    z: np.ndarray
    reproduction: np.ndarray  # (T, M + 1): by node, and then overall


def draw(seed: int) -> Regions:
    """Waves in coupled regions, with measures that begin abruptly, and a p that triples."""
    random = np.random.default_rng([33, seed])
    M, T, mean = round(log_uniform(random, 3, 25)), random.integers(150, 400), random.uniform(3, 8)
    delays = np.diff(stats.gamma.cdf(np.r_[0, 1.5 : 3 * mean], 4, scale=mean / 4))
    delays, sizes = delays / delays.sum(), np.exp(random.normal(0, 0.7, M))
    A = np.diag(random.uniform(0.8, 0.95, M))
    for m in range(M):
        j = (m + random.integers(1, M)) % M
        A[m, j] = min(random.uniform(0.05, 0.2) * sizes[m] / sizes[j], 0.25)
    A /= abs(np.linalg.eigvals(A)).max()

    def smooth(columns: int) -> np.ndarray:
        noise = random.normal(size=(T, columns))
        curves = ndimage.gaussian_filter1d(noise, mean * random.uniform(2, 5), axis=0)
        return (curves - curves.mean(0)) / curves.std(0)

    logs = random.uniform(0.1, 0.25) * smooth(1) + random.uniform(0, 0.06) * smooth(M)
    level, dispersion = log_uniform(random, 10, 300), log_uniform(random, 0.002, 0.05)
    nu, x = level * log_uniform(random, 0.005, 0.05) * sizes, np.zeros((T + len(delays), M))
    x[: len(delays)], measures = level * sizes / 5, 0.0
    gain, F = np.zeros((2, T, M))
    for t in range(T):
        F[t] = delays[::-1] @ x[t : t + len(delays)]
        height = F[t].sum() / (level * sizes.sum())
        measures = (
            -0.5
            if height > 10
            else 0.15
            if height < 0.2
            else measures * (height > 2 or measures > 0)
        )
        gain[t] = np.exp(logs[t] + measures)
        means = (nu + gain[t] * (A @ F[t])) * random.gamma(1 / dispersion, dispersion, M)
        x[t + len(delays)] = random.poisson(means)
    p = np.linspace(0.25, 0.75, T)[:, None]
    by_node = gain @ A
    truth = np.c_[by_node, np.vecdot(by_node, F) / F.sum(1)]
    return Regions(A, delays, gain, p, random.binomial(x[len(delays) :].astype(int), p), truth)
