"""The parameters of a fit of counts, as they stand between two passes."""

from dataclasses import dataclass

import numpy as np

from ..background.model import Background
from .problem import CountProblem, placebo_end

LEAST_BAR = 2.5  # standard errors, to get a weight
LEAST_FIRST_SHARE = 0.02


@dataclass(frozen=True)
class Model:
    """The mean is `baseline + driven + A (F - centre)`, with F the delayed counts.

    While a background is held, a change of `A` thus leaves the mean's course as it was, and only
    the counts' swings about it tell of `A`. Arrays by cell have a row for each of its cells.

    Attributes:
        single: The weights that pairs have beyond the pool's.
        listed: The pairs of two nodes that the next pass measures as having one.
        pooled: Each row's weight on its pool.
        near: That of the neighbours.
        bar: The standard errors that a pair needs to get a weight.
        leans: Whether the pooled, the neighbours' and the own weights are random effects.
        shares: Of the delays, in each span.
        reach: The longest delay that may have a share.
        effects: Of the standardised covariates, on the logarithm of the baseline.
        gain: The regression of the true F on its unbiased estimate.
        usual: By cell, the mean of F given the background.
        usual_placebo: Likewise at the placebo lags, if the instruments are set against those.
        centre: By cell, about the mean of F under a pass's weights; with no background, 0.
        driven: By cell, `A centre` as it was when the background was estimated.
    """

    single: np.ndarray
    listed: np.ndarray
    pooled: np.ndarray
    near: float
    bar: float
    leans: np.ndarray
    shares: np.ndarray
    reach: int
    nu: np.ndarray
    effects: np.ndarray
    dispersion: np.ndarray
    gain: np.ndarray
    usual: np.ndarray
    centre: np.ndarray
    driven: np.ndarray
    usual_placebo: np.ndarray | None = None
    background: Background | None = None

    @classmethod
    def empty(cls, problem: CountProblem) -> "Model":
        log, spans, reach = problem.log, problem.spans, problem.reaches[0]
        shares = spans.fading(0.75 * problem.scale.steps) * (spans.edges[:-1] <= reach)
        shares *= shares > LEAST_FIRST_SHARE * shares.sum()
        pairs, none = np.zeros((log.size, log.size)), np.zeros(log.size)
        return cls(
            single=pairs,
            listed=pairs > 0,
            pooled=none,
            near=0.0,
            bar=LEAST_BAR * problem.options.strictness,
            leans=np.zeros(3, bool),
            shares=shares / shares.sum(),
            reach=reach,
            nu=log.rate,
            effects=np.zeros((log.size, len(log.seen.covariates.names))),
            dispersion=none,
            gain=np.diag(log.p),
            usual=log.rate[None],
            centre=none[None],
            driven=none[None],
        )

    def weights(self, problem: CountProblem) -> np.ndarray:
        """`A`."""
        return self.single + self.near * problem.neighbours + self.pooled[:, None] * problem.pool

    def placebo(self, problem: CountProblem) -> np.ndarray:
        """The shares of a flat kernel over the placebo lags."""
        firsts, widths = problem.spans.edges[:-1], problem.spans.widths
        widths = widths * (firsts > self.reach) * (firsts <= placebo_end(self.reach))
        return widths / widths.sum()

    def factors(self) -> np.ndarray:
        """By cell, what the background multiplies `nu` by."""
        if self.background is None:
            return np.ones((1, len(self.nu)))
        return np.exp(self.background.offsets().astype(float))
