"""The parameters of a fit of counts, as they stand between two passes."""

from dataclasses import dataclass

import numpy as np

from ..background.model import Background
from .problem import CountProblem, placebo_end

MIN_Z_TO_ENTER = 2.5  # the least z-score at which a pair gets a weight
MIN_INITIAL_SHARE = 0.02  # a span with less of the initial kernel starts at 0


@dataclass(frozen=True)
class Model:
    """The mean is `baseline + driven + G A (F - centre)`, with F the delayed counts.

    While a background is held fixed, a change of `A` thus leaves the trend of the mean alone, and
    `A` is identified by the fluctuations about that trend. The background is constant within
    intervals of time, and the arrays from `usual` on are `(intervals, M)`. Checkpoints hold the
    names of these fields.
    """

    single: np.ndarray  # (M, M): the pairs' individual weights, beyond the pool's and the map's
    listed: np.ndarray  # (M, M): the links that get an individual term in the next pass
    pooled: np.ndarray  # each row's weight on its pool
    near: float  # the weight that the map's pairs share
    bar: float  # the z-score that a pair needs to get a weight
    leans: np.ndarray  # whether the pooled, the map's and the own weights are random effects
    shares: np.ndarray  # the distribution of the delays over the spans
    reach: int  # the longest delay that may have a share
    nu: np.ndarray
    effects: np.ndarray  # of the standardised covariates, on the logarithm of the baseline
    dispersion: np.ndarray
    gain: np.ndarray  # (M, M): the regression of the true F on its unbiased estimate F'
    usual: np.ndarray  # the mean of F given the background
    centre: np.ndarray  # roughly the mean of F under a pass's weights; 0 with no background
    driven: np.ndarray  # `A centre` as it was when the background was estimated
    usual_placebo: np.ndarray | None = None  # `usual` at the placebo lags, if those are in use
    background: Background | None = None
    transmission: np.ndarray | None = None  # (T, M): G, if it moves
    replication: np.ndarray | None = None  # (M, M): then, a limit on the z-score of each link

    @classmethod
    def empty(cls, problem: CountProblem) -> "Model":
        log, spans, reach = problem.log, problem.spans, problem.reaches[0]
        shares = -np.diff(np.exp(-(spans.edges - 1) / (0.75 * problem.scale.steps)))  # exponential
        shares = shares / shares.sum() * (spans.edges[:-1] <= reach)
        shares *= shares > MIN_INITIAL_SHARE * shares.sum()
        if problem.delays is not None:
            shares = np.pad(problem.delays, (0, len(shares) - reach))
        pairs, zeros = np.zeros((log.size, log.size)), np.zeros(log.size)
        return cls(
            single=pairs,
            listed=pairs > 0,
            pooled=zeros,
            near=0.0,
            bar=MIN_Z_TO_ENTER * problem.options.strictness,
            leans=np.zeros(3, bool),
            shares=shares / shares.sum(),
            reach=reach,
            nu=log.rate,
            effects=np.zeros((log.size, len(log.seen.covariates.names))),
            dispersion=zeros,
            gain=np.diag(log.p),
            usual=log.rate[None],
            centre=zeros[None],
            driven=zeros[None],
        )

    @property
    def centred(self) -> bool:
        """Whether it holds the trend in that way. Where G moves, the trend is G's to explain."""
        return self.background is not None and self.transmission is None

    def weights(self, problem: CountProblem) -> np.ndarray:
        """The matrix `A`."""
        return self.single + self.near * problem.neighbours + self.pooled[:, None] * problem.pool

    def placebo(self, problem: CountProblem) -> np.ndarray:
        """The shares of a flat kernel over the placebo lags."""
        firsts, widths = problem.spans.edges[:-1], problem.spans.widths
        widths = widths * (firsts > self.reach) * (firsts <= placebo_end(self.reach))
        return widths / widths.sum()

    def factors(self) -> np.ndarray:
        """`(intervals, M)`: the background's factor on `nu`."""
        if self.background is None:
            return np.ones((1, len(self.nu)))
        return np.exp(self.background.offsets().astype(float))
