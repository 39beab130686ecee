"""When the rows of a log became known, and so how complete its last steps are.

"Late reports" in docs/forecast-method.md has the method.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

MAX_DELAYS = 64  # columns of the reporting triangle; with longer delays, bins are grouped
MIN_SHARE = 0.02  # the floor on a reported share, which bounds an event's inverse weight
COMPLETE_SHARE = 0.995  # a step with this share reported counts as complete
MEMORIES = 0.5, 1.5, 5, 50  # candidate time constants for discounting reports, in mean delays
OLDER_WEIGHT = 0.02  # of a slower discount, which fills in where recent reports are few
PRIOR_ERROR, PRIOR_WEIGHT = 0.3, 1.0  # a pseudo-observation of `Arrivals.error`, and its weight
ERROR_INFLATION = 1.5  # past errors are optimistic: they chose the memory, and omit the newest days
WEEK = 7  # bins, over which delays may differ by the bin's place
MIN_HETEROGENEITY = 2.0  # the chi-square for each degree of freedom at which strata are told apart
ROWS = "bins", "nodes", "ages", "counts"


def _no_rows() -> np.ndarray:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Times are in bins of the log's clock, so they hold for any block of its steps.

    Attributes:
        stop: The first bin after the log.
        now: The log holds what was reported before this.
        cut: The share of its last bin that lies before `end`.
        names: Of the nodes that the rows refer to.
        ages: From the start of each row's bin to its report.
    """

    stop: int
    now: float
    cut: float = 1.0
    names: list[str] = field(default_factory=list)
    bins: np.ndarray = field(default_factory=_no_rows)
    nodes: np.ndarray = field(default_factory=_no_rows)
    ages: np.ndarray = field(default_factory=_no_rows)
    counts: np.ndarray = field(default_factory=_no_rows)

    def known_before(self, now: float) -> np.ndarray:
        return self.bins + self.ages < now - 1e-9

    def before(self, stop: int) -> "Arrivals":
        """The rows that had been reported when the bin `stop` began."""
        rows = {name: getattr(self, name)[self.known_before(stop)] for name in ROWS}
        return replace(self, stop=stop, now=stop, cut=1.0, **rows)

    def shares_at(self, bins: np.ndarray, nodes: list[str]) -> np.ndarray:
        """`(bins, nodes)`: the share of the eventual records that has been reported so far."""
        shares, grain, _ = self._fitted
        back, place = self.stop - 1 - bins, {name: j for j, name in enumerate(self.names)}
        found = np.pad(shares, ((0, 1), (0, 0)), constant_values=1)
        found = found[(back // grain).clip(-1, len(shares))][:, [place.get(x, -1) for x in nodes]]
        return np.maximum(found * np.where(back == 0, self.cut, 1)[:, None], MIN_SHARE)

    @property
    def reach(self) -> int:
        """How many of the last bins are incomplete."""
        return max(len(self._fitted[0]) * self._fitted[1], int(self.cut < 1))

    @property
    def error(self) -> float:
        """The standard error of `log(k)`, where the true shares are the estimates to a power k."""
        return self._fitted[2]

    @cached_property
    def _fitted(self) -> tuple[np.ndarray, int, float]:
        """The reported shares, the number of bins for each, and `error`.

        The shares have a row for each step back, and a column for each node and then for all.
        """
        if not self.counts.any():
            return np.zeros((0, len(self.names) + 1)), 1, 0.0
        longest = np.quantile(self.ages, COMPLETE_SHARE, weights=self.counts, method="inverted_cdf")
        grain = int(longest) // MAX_DELAYS + 1
        back = (self.stop - 1 - self.bins) // grain
        waited = ((self.now - self.bins - self.ages - 1e-9) // grain).astype(int)
        size = int(longest) // grain + 2
        recent, delays = back < 12 * MAX_DELAYS, (back - waited).clip(0, size - 1)
        triangle = np.zeros((max(int(back[recent].max(initial=0)), size) + 1, size))
        np.add.at(triangle, (back[recent], delays[recent]), self.counts[recent])

        mean = np.average(delays, weights=self.counts) + 1
        weights = self.counts * np.exp(-back / max(MEMORIES[-1] * mean / 4, 4 * WEEK))
        hazards, pooled = _hazards_by_stratum(
            self.nodes, back, delays, weights, len(self.names), size
        )
        usual = pooled[np.arange(len(triangle)) % WEEK]
        error, memory = min((_past_error(triangle, usual, x * mean), x * mean) for x in MEMORIES)
        by_step = np.r_[hazards, pooled[None]][:, np.arange(size) % WEEK]
        shares = _reported(_recent(by_step, triangle, usual, memory)).T
        incomplete = np.flatnonzero((shares < COMPLETE_SHARE).any(1)).max(initial=-1) + 1
        shares = np.where(shares < COMPLETE_SHARE, shares, 1)[:incomplete]
        return shares, grain, ERROR_INFLATION * error


def _hazards_by_stratum(
    nodes: np.ndarray, back: np.ndarray, delays: np.ndarray, weights: np.ndarray, M: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Reverse hazards (Lawless, 1994) as `(M, WEEK, size)`, and as a mean over the nodes.

    Such a hazard is the chance of a delay d, given that it is at most d. Weekdays, then nodes, then
    their pairs depart from the pooled ones, each as far as beta-binomial shrinkage lets it.
    """
    events, leaving = np.zeros((2, M, WEEK, size + 1))
    np.add.at(events, (nodes, back % WEEK, delays), weights)
    np.add.at(leaving, (nodes, back % WEEK, np.minimum(back + 1, size).clip(delays + 1)), weights)
    events, at_risk = events[..., :-1], (events - leaving).cumsum(2)[..., :-1].clip(0)
    hazards = (events.sum((0, 1)) / (at_risk.sum((0, 1)) + 1e-9)) * np.ones(events.shape)
    for pooled in ((0,), (1,), ()):
        parts = events, at_risk, at_risk * hazards, at_risk * hazards * (1 - hazards)
        seen, trials, expected, variance = (x.sum(pooled, keepdims=True) for x in parts)
        told = variance > 0.5
        chi_square, count = np.sum((seen - expected)[told] ** 2 / variance[told]), told.sum()
        if chi_square > MIN_HETEROGENEITY * count + 4 * count**0.5:
            prior = max(trials[told].sum() / (chi_square - count) - 1, 1e-3)  # in events
            usual = expected / (trials + 1e-9)
            hazards = _moved(hazards, usual, (seen + prior * usual) / (trials + prior))
    weights = at_risk + 1e-9
    return hazards, (hazards * weights).sum(0) / weights.sum(0)


def _moved(hazards: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Multiply their odds by those of `new` over those of `old`."""
    odds = [(x := each.clip(1e-12, 1 - 1e-12)) / (1 - x) for each in (hazards, old, new)]
    return 1 / (1 + odds[1] / (odds[0] * odds[2]))


def _recent(
    hazards: np.ndarray, triangle: np.ndarray, usual: np.ndarray, memory: float
) -> np.ndarray:
    """Move them by as much as the latest reports departed from the `usual` hazards.

    `triangle[j, d]` counts the events of j steps ago that took d steps, and is read for d <= j.
    """
    waited = np.arange(len(triangle))[:, None] - np.arange(triangle.shape[1])
    discounts = (np.exp(-abs(waited) / each) for each in (memory, 8 * memory))
    weights = (next(discounts) + OLDER_WEIGHT * next(discounts)) * (waited >= 0)
    at_risk = weights * triangle.cumsum(1)
    expected, seen = (
        x.sum(0) / (at_risk.sum(0) + 1e-9) for x in (at_risk * usual, weights * triangle)
    )
    return _moved(hazards, expected, seen)


def _reported(hazards: np.ndarray) -> np.ndarray:
    """For the events of j steps ago, from `hazards[..., j, d]`: the chance of a delay up to j."""
    return (1 - np.triu(hazards, 1)).prod(-1)


def _past_error(triangle: np.ndarray, usual: np.ndarray, memory: float) -> float:
    """The RMS error of `log(-log(share))` on earlier days, whose reports are now mostly in."""
    size = triangle.shape[1]

    def shares_then(ago: int) -> np.ndarray:
        return _reported(_recent(usual[ago : ago + size], triangle[ago:], usual[ago:], memory))

    today = shares_then(0)
    final = triangle.sum(1) / np.r_[today, np.ones(len(triangle) - size)].clip(MIN_SHARE)
    incomplete, known = np.flatnonzero(today < 0.8), triangle.cumsum(1)
    incomplete = incomplete if len(incomplete) else np.zeros(1, int)
    squares, weights = PRIOR_WEIGHT * PRIOR_ERROR**2, PRIOR_WEIGHT
    for ago in range(len(incomplete), min(len(triangle) - size, 12 * len(incomplete) + 30)):
        total, shares = final[ago + incomplete], shares_then(ago)[incomplete]
        seen, predicted = (
            -np.log((each + 0.5) / (total.sum() + 1))
            for each in (known[ago + incomplete, incomplete].sum(), total @ shares)
        )
        weight = total.sum() / (total.sum() + 30) / len(incomplete)  # small totals are noisy
        squares, weights = squares + weight * np.log(seen / predicted) ** 2, weights + weight
    return float(np.sqrt(squares / weights))
