"""Dependence that is left where the model allows none: in the same step, and at longer lags."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from ...background.scales import MISFIT
from ...checks import Grave, listing
from ..solver.solution import Solution
from .apart import PairsApart
from .correlogram import Correlogram

FALSE_ALARMS = 0.002  # for each check
WIDESPREAD, HINT = 4.5, 2.0  # standard errors of a sum over pairs
FEWEST_COINCIDENCES = 0.1  # expected, for a pair to join that sum
ONE_PAIR = 3.0  # standard errors: more is a finding about that pair, and no more about the rest
LASTING_ABOVE = 0.02  # of the pairs
FEWEST_CLEAR = 0.1  # of the pairs
FEWEST_PAIRS = 3  # for a test of them together; fewer are tested one by one
OVERWHELMING = 1.3  # a ratio of coincidences: shared parents that a fit lacks give less
SPARSE = 3  # edges a node, of which noise lets in about one
COPIES_ABOVE = 0.8  # the correlation of two nodes' true events


class Dependence(Correlogram):
    """A correlogram of two spans: the same step, and some lags after the last."""

    advice_on_lags = (
        ', with lag_basis="auto" to give each pair its own delay, or a number of blocks to keep '
        "the weights few"
    )

    def __init__(self, fitted: Solution, lags: int | None = None) -> None:
        """Given `lags`, the fit has twice as many, and the second span is as long as for those."""
        lags = lags or fitted.design.lags
        super().__init__(fitted, [(0, 1), (fitted.design.lags + 1, 4 * lags + 2)])
        live, bounded, self.nodes = ~fitted.rates.constant, fitted.bounded, fitted.nodes
        self.live, order = np.outer(live, live), np.arange(len(live)) + len(live) * bounded
        self.pairs = self.live & (order[:, None] < order)
        # A bounded row does not cancel the missed events of a parent that it shares.
        parents = (fitted.weights[bounded] != 0).astype(np.float32)
        self.clear = self.pairs.copy()
        self.clear[np.ix_(bounded, bounded)] &= parents @ parents.T == 0

    @property
    def same_step(self) -> np.ndarray:
        return _beyond_chance(self.z[:, 0], self.clear)

    @property
    def later(self) -> np.ndarray:
        return _beyond_chance(self.z[:, 1], self.live)

    @cached_property
    def widespread(self) -> bool:
        # Missed parents leave next to nothing at longer lags, so with much there every pair counts.
        lasting = self.later.sum() > max(LASTING_ABOVE * self.live.sum(), 2)
        return self._widespread(0, self.pairs if lasting else self.clear)

    @property
    def overwhelming(self) -> bool:
        """Whether most pairs meet in the same step far more often than the fit expects."""
        return self.widespread and bool(np.median(self.ratios[:, 0][self.pairs]) > OVERWHELMING)

    @property
    def unchecked(self) -> bool:
        """Whether nearly no pair can be judged, and all together fail at both spans."""
        blind = self.clear.sum() < FEWEST_CLEAR * self.pairs.sum()
        return bool(blind) and self._widespread(0, self.pairs) and self._widespread(1, self.live)

    @property
    def in_the_same_step(self) -> bool:
        return self.widespread or bool(self.same_step.any())

    @property
    def shared_input_left(self) -> bool:
        """Whether to test the edges with none in.

        A dense network's echoes would pass for shared input then, so it needs a hint of some.
        """
        fitted, lean = self.fitted, self._lean(0, self.pairs)
        sparse = np.count_nonzero(fitted.weights) <= SPARSE * len(self.nodes)
        if fitted.background is not None and (sparse or lean > HINT):
            return True
        return self.widespread and lean > -HINT

    def _informative(self, span: int, pairs: np.ndarray) -> np.ndarray:
        return pairs & (self.variance[:, span] > self.jump[:, 0] ** 2 * FEWEST_COINCIDENCES)

    def _lean(self, span: int, pairs: np.ndarray) -> float:
        """Stouffer's sum of their z-scores."""
        z = (self.surplus / np.sqrt(self.variance))[:, span][self._informative(span, pairs)]
        return z.clip(-ONE_PAIR - 1, ONE_PAIR + 1).sum() / max(len(z), 1) ** 0.5

    def _widespread(self, span: int, pairs: np.ndarray) -> bool:
        """Whether the pairs together lean one way, or scatter too much."""
        z = self.z[:, span][self._informative(span, pairs)].clip(-ONE_PAIR, ONE_PAIR)
        scattered = special.chdtrc(len(z), z @ z / MISFIT) < FALSE_ALARMS / 10
        return len(z) >= FEWEST_PAIRS and bool(
            abs(self._lean(span, pairs)) > WIDESPREAD or scattered
        )

    def copies(self) -> np.ndarray:
        rates = self.fitted.rates
        steps = np.minimum.outer(rates.watched, rates.watched).clip(1)
        together = (self.surplus + self.expected)[:, 0] / steps
        spread = np.sqrt(self.fitted.family.variance(rates.rate))
        correlation = (together - np.outer(rates.rate, rates.rate)) / np.outer(spread, spread)
        unexplained = self.surplus[:, 0] > self.expected[:, 0] / 5  # bursts correlate nodes too
        return self.pairs & (correlation > COPIES_ABOVE) & (self.z[:, 0] > ONE_PAIR) & unexplained

    def originals(self) -> np.ndarray:
        """As `Problem` has them, with the copies seen here. Edges that a user chose keep theirs."""
        problem, copies = self.fitted.problem, self.copies()
        if problem.options.allowed is not None or problem.options.forbidden is not None:
            return problem.originals
        earlier = np.tril(copies | copies.T)
        return np.where(earlier.any(1), earlier.argmax(1), problem.originals)

    def _names(self, mask: np.ndarray, span: int, link: str) -> str:
        pairs = np.argwhere(mask)[np.argsort(-abs(self.z[:, span][mask]))]
        return some_of([f"{self.nodes[j]!r} {link} {self.nodes[m]!r}" for m, j in pairs])

    def doubts_about_pairs(self) -> Iterator[str]:
        if (same_step := self.same_step & ~self.copies()).any():
            yield (
                "Events fall in the same step more or less often than the fit explains, for "
                f"{self._names(same_step, 0, 'and')}. If one acts on the other within a step, use "
                "narrower bins. Otherwise they have a shared cause, which a covariate may supply, "
                "or p is wrong."
            )
        if self.later.any():
            yield (
                f"Dependence is left at longer lags than lags={self.fitted.design.lags}, for "
                f"{self._names(self.later, 1, '->')}. If influence lasts that long, use more "
                f"lags{self.advice_on_lags}."
            )

    def doubts(self) -> Iterator[str]:
        copies = self.copies()
        learning = self.fitted.options.learns_background
        if copies.any():
            yield (
                f"Some nodes are copies of each other, or nearly: {self._names(copies, 0, 'and')}. "
                "Their edges may go to either, or be split between them. Use the nodes option to "
                "keep one of each."
            )
        yield from self.doubts_about_pairs()
        if self.unchecked and not self.widespread and self.clear.sum() < FEWEST_PAIRS:
            yield (
                "The placebo test could not be made: events fall in the same step more often than "
                "the fit explains, but nearly all pairs share a parent whose missed events would "
                "do that too. If the network is denser than you expect, suspect a shared cause."
            )
        itself = np.diag(self.live.diagonal())
        if self.widespread or (not learning and self._widespread(1, itself)):
            together = self.z[:, 0] * self.pairs
            worst = np.argsort(-np.square(together + together.T + self.z[:, 1] * itself).sum(1))[:5]
            remedy = (
                "The tests of edges allow for it, with wider intervals, but a shared cause that "
                "acts with a delay can still pass for an edge. Add what is known as covariates."
                if learning
                else "Expect more false edges than the p-values say. Use background='auto', or add "
                "what moves the rates as covariates."
            )
            yield (str if learning else Grave)(
                "The placebo test failed: events go together at lags where no edge acts, most of "
                f"all for {listing(self.nodes[j] for j in worst)}, so something besides the "
                f"network drives them. {remedy}"
            )


class WindowDependence(Dependence):
    """From the finer spans of a scan for windows, so that it takes no pass of its own."""

    advice_on_lags = ""

    def __init__(self, found: PairsApart) -> None:
        super().__init__(found.fitted)
        near, far = found.spans.T
        members = (self.spans[:, :1] <= near) & (near < self.spans[:, 1:])
        self.sums[:], self.totals[:] = members @ found.sums, found.totals
        self.spans[1, 1] = far[members[1]][-1]
        self.broad = _beyond_chance(found.beside_windows().z[:, 0], self.live)

    def doubts_about_pairs(self) -> Iterator[str]:
        if self.widespread:  # windows leave a shared hump in place, which would show in every pair
            return
        yield from super().doubts_about_pairs()
        if self.broad.any():
            yield (
                "Dependence is left within the lags but outside any short window, for "
                f"{self._names(self.broad, 1, '->')}. It was put down to a shared cause. If "
                "influence lasts many steps, use wider bins, or a number of blocks as lag_basis."
            )


def _beyond_chance(z: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    return pairs & (abs(z) > -special.ndtri(FALSE_ALARMS / 2 / max(pairs.sum(), 1)))


def some_of(pairs: list[str]) -> str:
    return "; ".join(pairs[:4]) + (f"; and {len(pairs) - 4:,} more pairs" if len(pairs) > 4 else "")
