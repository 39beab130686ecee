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

    def shares_at(self, bins: np.ndarray) -> np.ndarray:
        """The share of each bin's eventual records that has been reported so far."""
        shares, grain, _ = self._estimate
        back = self.stop - 1 - bins
        found = np.r_[shares, 1][(back // grain).clip(-1, len(shares))]
        return np.maximum(found * np.where(back == 0, self.cut, 1), MIN_SHARE)

    @property
    def reach(self) -> int:
        """How many of the last bins are incomplete."""
        return max(len(self._estimate[0]) * self._estimate[1], int(self.cut < 1))

    @property
    def error(self) -> float:
        """The standard error of `log(k)`, where the true shares are the estimates to a power k."""
        return self._estimate[2]

    @cached_property
    def _estimate(self) -> tuple[np.ndarray, int, float]:
        """The reported shares, newest first; the number of bins for each; and `error`."""
        if not self.counts.any():
            return np.zeros(0), 1, 0.0
        longest = np.quantile(self.ages, COMPLETE_SHARE, weights=self.counts, method="inverted_cdf")
        grain = int(longest) // MAX_DELAYS + 1
        back = (self.stop - 1 - self.bins) // grain
        waited = ((self.now - self.bins - self.ages - 1e-9) // grain).astype(int)
        size = int(longest) // grain + 2
        recent, delays = back < 12 * MAX_DELAYS, (back - waited).clip(0, size - 1)
        triangle = np.zeros((max(int(back[recent].max(initial=0)), size) + 1, size))
        np.add.at(triangle, (back[recent], delays[recent]), self.counts[recent])

        mean = np.average(delays, weights=self.counts) + 1
        error, memory = min((_past_error(triangle, each * mean), each * mean) for each in MEMORIES)
        shares = chain_ladder(triangle, memory)
        return shares[shares < COMPLETE_SHARE], grain, ERROR_INFLATION * error


def chain_ladder(triangle: np.ndarray, memory: float) -> np.ndarray:
    """The share reported within each delay, from reverse hazards (Lawless, 1994).

    `triangle[j, d]` counts the events of j steps ago that took d steps, and is read for d <= j.
    """
    waited = np.arange(len(triangle))[:, None] - np.arange(triangle.shape[1])
    discounts = (np.exp(-abs(waited) / each) for each in (memory, 8 * memory))
    weights = (next(discounts) + OLDER_WEIGHT * next(discounts)) * (waited >= 0)
    hazards = (weights * triangle).sum(0) / ((weights * triangle.cumsum(1)).sum(0) + 1e-9)
    return np.r_[np.cumprod(1 - hazards[:0:-1])[::-1], 1]


def _past_error(triangle: np.ndarray, memory: float) -> float:
    """The RMS error of `log(-log(share))` on earlier days, whose reports are now mostly in."""
    today, size = chain_ladder(triangle, memory), triangle.shape[1]
    final = triangle.sum(1) / np.r_[today, np.ones(len(triangle) - size)].clip(MIN_SHARE)
    incomplete, known = np.flatnonzero(today < 0.8), triangle.cumsum(1)
    incomplete = incomplete if len(incomplete) else np.zeros(1, int)
    squares, weights = PRIOR_WEIGHT * PRIOR_ERROR**2, PRIOR_WEIGHT
    for ago in range(len(incomplete), min(len(triangle) - size, 12 * len(incomplete) + 30)):
        total, shares = final[ago + incomplete], chain_ladder(triangle[ago:], memory)[incomplete]
        seen, predicted = (
            -np.log((each + 0.5) / (total.sum() + 1))
            for each in (known[ago + incomplete, incomplete].sum(), total @ shares)
        )
        weight = total.sum() / (total.sum() + 30) / len(incomplete)  # small totals are noisy
        squares, weights = squares + weight * np.log(seen / predicted) ** 2, weights + weight
    return float(np.sqrt(squares / weights))
