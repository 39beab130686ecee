"""One more pass over a finished fit of counts, for what its equations cannot show."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..diagnostics import coincidences
from ..events import Events
from .problem import MIN_REACHES_IN_LOG, Spans
from .sums import ModelAtPoints, Sums

ALPHA = 0.002  # of the test for other delays, over all pairs and windows
REACHES_SEARCHED = 64  # for other delays
SPANS_POOLED = 3  # that search tries each span of lags alone, and so many together
MAX_SOURCES = 2  # with other delays, for one target; more point to its baseline
MAX_PRODUCTS = 2**32  # points times pairs times windows; beyond it, some stretches are skipped
COPY_CORRELATION = 0.98  # of two nodes' residuals


@dataclass(frozen=True)
class Residuals:
    """Matrices are indexed like `A`.

    Attributes:
        likelihood_factors: Each weight's likelihood-ratio z-score over its Wald z-score.
        other_delays: `(M, M, 2)`: the window of lags in which a pair has far more coincidences than
            the fit expects, or zeros.
        copies: The pairs of nodes whose residuals are nearly the same.
    """

    likelihood_factors: np.ndarray
    other_delays: np.ndarray
    copies: np.ndarray

    @classmethod
    def of(cls, sums: Sums) -> "Residuals":
        log, M = sums.problem.log, sums.size
        longest = min(REACHES_SEARCHED * sums.model.reach, len(log) // (2 * MIN_REACHES_IN_LOG))
        edges = Spans.up_to(max(longest, 1)).edges
        pooled = np.c_[edges[:-SPANS_POOLED], edges[SPANS_POOLED:]]
        windows = np.r_[np.c_[edges[:-1], edges[1:]], pooled]
        work = sum(len(each.points) for each in log.stretches) * M * M * len(windows)
        statistics, products = np.zeros((2, M, M)), np.zeros((M, M))
        scores, every = _BlockSums((len(windows), M, M)), work // MAX_PRODUCTS + 1
        for number, stretch in enumerate(log.stretches):
            at = ModelAtPoints(sums, stretch)
            statistics[:, *sums.pairs] += _test_statistics(at)
            if number % every == 0:
                residuals = at.residuals()
                scaled = residuals * at.variance.mean**0.5
                products += scaled @ scaled.T
                scores.add(stretch.block, _lagged_scores(at, residuals, windows))
        norms = np.sqrt(products.diagonal())
        return cls(
            np.sqrt((statistics[0] + 1e-9) / (statistics[1] + 1e-9)),
            _other_delays(scores, windows, sums.problem.allowed),
            np.triu(products > COPY_CORRELATION * np.outer(norms, norms), 1),
        )


def _test_statistics(at: ModelAtPoints) -> np.ndarray:
    """The likelihood-ratio and Wald statistics of each weight, with the other weights held.

    Let `s` be its share of the mean at an event. They are the sums over the events of
    `-2 (log(1 - s) + s)` and of `s²`, and differ where events are rare, so that `s` is near 1.
    """
    (targets, sources), sums = at.sums.pairs, at.sums
    pairs, points = ((at.y > 0) & (at.p > 0))[targets].nonzero()
    m, j = targets[pairs], sources[pairs]
    excess = (at.history - at.usual)[j, points].clip(0)
    shares = (sums.gains[m, j] * excess / at.variance.mean[m, points]).clip(0, 1 - 1e-9)
    terms = -2 * (np.log1p(-shares) + shares), shares**2
    return np.array([np.bincount(pairs, at.y[m, points] * x, len(targets)) for x in terms])


def _lagged_scores(at: ModelAtPoints, residuals: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """`(windows, M, M)`: the covariance of each source with each target's later residuals."""
    stretch, rate = at.stretch, at.sums.problem.log.rate
    sources = ((at.y - np.outer(rate, stretch.lengths)) * (at.p > 0)).astype(np.float32)
    totals = np.pad(residuals.T.cumsum(0), ((1, 0), (0, 0))).astype(np.float32)
    edges, which = np.unique(windows, return_inverse=True)
    places = stretch.points.searchsorted(stretch.points + edges[:, None])
    up_to = np.array([sources @ totals[each] for each in places]).mT
    return up_to[which[:, 1]] - up_to[which[:, 0]]


class _BlockSums:
    """The t statistics of sums over blocks of time, which come in order."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.total, self.squares, self.latest = np.zeros((3, *shape))
        self.blocks: set[int] = set()

    def add(self, block: int, values: np.ndarray) -> None:
        if block not in self.blocks:
            self.blocks.add(block)
            self.squares, self.latest = self.squares + self.latest**2, 0 * self.latest
        self.total, self.latest = self.total + values, self.latest + values

    def t(self) -> np.ndarray:
        n = len(self.blocks)
        spread = (self.squares + self.latest**2 - self.total**2 / n) * n / max(n - 1, 1)
        return self.total / np.sqrt(spread.clip(1e-9))


def _other_delays(scores: _BlockSums, windows: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Shared input would also raise the reverse, and a misfit of the target all its sources."""
    t, links = scores.t(), allowed & ~np.eye(len(allowed), dtype=bool)
    threshold = -special.stdtrit(len(scores.blocks) - 1, ALPHA / max(links.sum() * len(t), 1))
    usual = np.quantile(t * links, 0.75, 2, keepdims=True, method="lower")
    clear = links & (t > threshold) & (np.maximum(t.mT, usual) < t / 2)
    clear &= clear.any(0).sum(1, keepdims=True) <= MAX_SOURCES
    return windows[(scores.total * clear).argmax(0)] * clear.any(0)[..., None]


def median_delay(events: Events, target: int, source: int, near: int, far: int) -> int:
    """Of a pair's coincidences beyond chance, at the lags from `near` to `far - 1`."""
    lags = np.unique(np.linspace(near, far, 256).astype(int))
    excess = np.subtract(*coincidences(events, source, target, lags))
    return int(np.quantile(lags[:-1], 0.5, weights=excess.clip(1e-9), method="inverted_cdf"))
