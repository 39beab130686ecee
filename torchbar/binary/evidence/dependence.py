"""Checks for residual dependence where the model allows none: in one step, and at longer lags."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from ...background.scales import MISFIT
from ...checks import Grave, listing
from ...diagnostics import SEE_PAIR, about_copies, list_pairs
from ..solver.solution import Solution
from .correlogram import Correlogram
from .leave_one_out import LeaveOneOut

ALPHA = 0.002  # the significance level of each check
WIDESPREAD_Z, SUGGESTIVE_Z = 4.5, 2.0  # Stouffer's z over the pairs: strong and weak evidence
MIN_EXPECTED = 0.1  # coincidences, for a pair to enter a combined test
MAX_PAIR_Z = 3.0  # z-scores are clipped near this, so that no one pair decides a combined test
LONG_LAG_SHARE = 0.02  # of the pairs: if more fail at longer lags, missed parents are not why
MIN_TESTABLE_SHARE = 0.1  # of the pairs, for the check of the same step to be conclusive
MIN_PAIRS = 3  # for a combined test; fewer are only tested one by one
CONFOUNDED_RATIO = 1.3  # observed over expected coincidences: omitted common parents give less
MAX_SPARSE_DEGREE = 3  # edges a node in a sparse network, of which about one is noise
COPY_CORRELATION = 0.8  # of two nodes' residuals, over that of one node thinned twice


class Dependence(Correlogram):
    """A correlogram of two spans: the same step, and some lags after the last."""

    advice_on_lags = (
        ', with lag_basis="auto" to give each pair its own delay, or a number of blocks to keep '
        "the weights few"
    )

    def __init__(self, fitted: Solution, lags: int | None = None) -> None:
        """`lags` is the number that the user asked for, if the fit has twice as many."""
        lags = lags or fitted.design.lags
        super().__init__(fitted, [(0, 1), (fitted.design.lags + 1, 4 * lags + 2)])
        live, bounded, self.nodes = ~fitted.rates.constant, fitted.bounded, fitted.nodes
        self.live, order = np.outer(live, live), np.arange(len(live)) + len(live) * bounded
        self.pairs = self.live & (order[:, None] < order)
        # Bounded rows with a common parent are correlated through its missed events, so skip them.
        parents = (fitted.weights[bounded] != 0).astype(np.float32)
        self.testable = self.pairs.copy()
        self.testable[np.ix_(bounded, bounded)] &= parents @ parents.T == 0

    @property
    def same_step(self) -> np.ndarray:
        return _significant(self.z[:, 0], self.testable)

    @property
    def longer_lags(self) -> np.ndarray:
        return _significant(self.z[:, 1], self.live)

    @cached_property
    def widespread(self) -> bool:
        """Whether the combined test of the pairs rejects independence in the same step."""
        # Missed parents hardly show at longer lags, so if many pairs fail there, all pairs count.
        lasting = self.longer_lags.sum() > max(LONG_LAG_SHARE * self.live.sum(), 2)
        return self._widespread(0, self.pairs if lasting else self.testable)

    @property
    def strongly_confounded(self) -> bool:
        """Whether most pairs coincide in the same step far more often than the fit expects."""
        return self.widespread and bool(np.median(self.ratios[:, 0][self.pairs]) > CONFOUNDED_RATIO)

    @property
    def inconclusive(self) -> bool:
        """Whether few pairs are testable, and the combined test of all rejects in the same step.

        Missed parents do that too, so it must also reject at longer lags, unless the network is
        dense and excitatory: one that feeds itself can mimic spells of shared input at those lags.
        """
        few = self.testable.sum() < MIN_TESTABLE_SHARE * self.pairs.sum()
        feeds_itself = np.sign(self.fitted.weights).sum() > MAX_SPARSE_DEGREE * len(self.nodes)
        lasting = feeds_itself or self._widespread(1, self.live)
        return bool(few and lasting) and self._widespread(0, self.pairs)

    @property
    def in_the_same_step(self) -> bool:
        return self.widespread or bool(self.same_step.any())

    @property
    def suggests_confounding(self) -> bool:
        """Whether to estimate shared input from a fit with no edges.

        A dense network's indirect effects would then pass for it, so that needs some evidence.
        """
        fitted, z = self.fitted, self._stouffer_z(0, self.pairs)
        sparse = np.count_nonzero(fitted.weights) <= MAX_SPARSE_DEGREE * len(self.nodes)
        if fitted.background is not None and (sparse or z > SUGGESTIVE_Z):
            return True
        return self.widespread and z > -SUGGESTIVE_Z

    def _informative(self, span: int, pairs: np.ndarray) -> np.ndarray:
        return pairs & (self.variance[:, span] > self.jump[:, 0] ** 2 * MIN_EXPECTED)

    def _stouffer_z(self, span: int, pairs: np.ndarray) -> float:
        """Stouffer's combination of these pairs' z-scores."""
        z = (self.surplus / np.sqrt(self.variance))[:, span][self._informative(span, pairs)]
        return z.clip(-MAX_PAIR_Z - 1, MAX_PAIR_Z + 1).sum() / max(len(z), 1) ** 0.5

    def _widespread(self, span: int, pairs: np.ndarray) -> bool:
        """Whether the pairs' z-scores have a non-zero mean (Stouffer), or are overdispersed."""
        z = self.z[:, span][self._informative(span, pairs)].clip(-MAX_PAIR_Z, MAX_PAIR_Z)
        overdispersed = special.chdtrc(len(z), z @ z / MISFIT) < ALPHA / 10
        shifted = abs(self._stouffer_z(span, pairs)) > WIDESPREAD_Z
        return len(z) >= MIN_PAIRS and bool(shifted or overdispersed)

    def copies(self) -> np.ndarray:
        """The pairs whose residuals are nearly the same.

        Shared bursts are in the fitted values. What the fit misses of them shows at longer lags.
        """
        rates, seen = self.fitted.rates, self.surplus + self.expected
        by_chance = self.expected[:, 0] * (seen[:, 1] / self.expected[:, 1].clip(1e-100)).clip(1)
        steps, squares = np.minimum.outer(rates.watched, rates.watched), rates.rate / rates.p
        variance = steps * np.sqrt(np.outer(squares, squares)) - by_chance
        least = COPY_CORRELATION / np.sqrt(np.outer(rates.inflation, rates.inflation))
        return (
            self.pairs & (seen[:, 0] - by_chance > least * variance) & (self.z[:, 0] > MAX_PAIR_Z)
        )

    def originals(self) -> np.ndarray:
        """`Problem.originals` with the copies found here, unless the user restricted the edges."""
        problem, copies = self.fitted.problem, self.copies()
        if problem.options.allowed is not None or problem.options.forbidden is not None:
            return problem.originals
        earlier = np.tril(copies | copies.T)
        return np.where(earlier.any(1), earlier.argmax(1), problem.originals)

    def _names(self, mask: np.ndarray, span: int, link: str) -> str:
        pairs = np.argwhere(mask)[np.argsort(-abs(self.z[:, span][mask]))]
        return list_pairs([f"{self.nodes[j]!r} {link} {self.nodes[m]!r}" for m, j in pairs])

    def pair_warnings(self, named: np.ndarray) -> Iterator[str]:
        if (same_step := self.same_step & ~self.copies() & ~named).any():
            yield (
                "Events fall in the same step more or less often than the fit predicts, for "
                f"{self._names(same_step, 0, 'and')}. If one acts on the other within a step, use "
                "a smaller bin_width. Otherwise they have a shared cause, or p is wrong. "
                f"{SEE_PAIR}"
            )
        if (longer_lags := self.longer_lags & ~named).any():
            yield (
                f"Dependence is left at longer lags than lags={self.fitted.design.lags}, for "
                f"{self._names(longer_lags, 1, '->')}. If influence lasts that long, use more "
                f"lags{self.advice_on_lags}."
            )

    def warnings(self, named: np.ndarray) -> Iterator[str]:
        """`named` marks the pairs that another warning explains."""
        learning = self.fitted.options.learns_background
        yield from about_copies(self.nodes, np.argwhere(self.copies())[:, ::-1])
        yield from self.pair_warnings(named)
        if self.inconclusive and not self.widespread and self.testable.sum() < MIN_PAIRS:
            yield (
                "The placebo test could not be made: events fall in the same step more often than "
                "the fit predicts, but nearly all pairs share a parent whose missed events would "
                "do that too. If the network is denser than you expect, suspect a shared cause. "
                f"{SEE_PAIR}"
            )
        itself = np.diag(self.live.diagonal())
        if self.widespread or (not learning and self._widespread(1, itself)):
            together = self.z[:, 0] * self.pairs
            worst = np.argsort(-np.square(together + together.T + self.z[:, 1] * itself).sum(1))[:5]
            remedy = (
                "The tests were made stricter, but a shared cause that acts with a delay can still "
                f"pass for an edge. {SEE_PAIR}"
                if learning
                else "Expect more false edges than the p-values say. Use background='auto'."
            )
            yield (str if learning else Grave)(
                "The placebo test failed: events are correlated at lags where no edge acts, most "
                f"of all for {listing(self.nodes[j] for j in worst)}, so something besides the "
                f"network drives them. {remedy}"
            )


class WindowDependence(Dependence):
    """The same checks, summed from the finer spans of a scan so that they need no further pass."""

    advice_on_lags = ""

    def __init__(self, found: LeaveOneOut) -> None:
        super().__init__(found.fitted)
        near, far = found.spans.T
        members = (self.spans[:, :1] <= near) & (near < self.spans[:, 1:])
        self.sums[:], self.totals[:] = members @ found.sums, found.totals
        self.spans[1, 1] = far[members[1]][-1]
        self.broad = _significant(found.outside_windows().z[:, 0], self.live)

    def pair_warnings(self, named: np.ndarray) -> Iterator[str]:
        if self.widespread:  # windows do not remove shared input, so every pair would be named
            return
        yield from super().pair_warnings(named)
        if (broad := self.broad & ~named).any():
            yield (
                "Dependence is left within the lags but outside any short window, for "
                f"{self._names(broad, 1, '->')}. It was attributed to a shared cause. If "
                "influence lasts many steps, use wider bins, or a number of blocks as lag_basis."
            )


def _significant(z: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """A two-sided test of each of these pairs, with Bonferroni's correction."""
    return pairs & (abs(z) > -special.ndtri(ALPHA / 2 / max(pairs.sum(), 1)))
