"""What a fit minimises: the data's part in it, and the automatic penalty level and radius."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from .checks import InputError, check_fraction, listing
from .covariates import as_covariates
from .design import Design, as_lag_basis
from .events import Events
from .options import Options
from .transitions import Transitions
from .windows import Window, counted_steps, cut_window, entries_a_step, window_length

MOST_KEPT_ENTRIES = 40_000_000
PRIOR_SD = 5.0
KNEE = 1.6  # times the weight at which an edge enters


class Objective:
    """Events and options, checked against each other. Iterating gives the transitions.

    Attributes:
        num_steps: The number of transitions that count.
        rate: The estimated true event rate of each node.
        constant: The nodes that never or always fire. They take no part in the fit.
        allowed: The features that each row may use.
    """

    def __init__(self, events: Events, options: Options, streaming: bool = False) -> None:
        """If `streaming`, windows are small and none is kept unless it is the only one."""
        self.events, self.options, self.nodes = events, options, events.nodes
        if len(self.nodes) > max(10 * events.num_steps, 100) and events.num_steps > options.lags:
            raise InputError(
                f"The data has {len(self.nodes):,} nodes but {events.num_steps:,} steps. Time must "
                "be the first axis: transpose it, or use narrower bins."
            )
        self.covariates = as_covariates(options.covariates, options.calendar, events)
        count = len(self.covariates.names)
        self.window_length = window_length(events, options.lags, count, streaming)
        p = check_fraction(options.p, self.nodes).numpy()
        basis = as_lag_basis(options.lag_basis, options.lags)
        self.design = Design(p, options.q, options.lags, basis, np.zeros(count), np.ones(count))
        self._check_steps()
        if count:
            self._standardise_covariates()

        self._kept: list[Transitions] | None = None
        entries = events.num_steps * entries_a_step(events, options.lags, count)
        if events.num_steps <= self.window_length or (
            entries <= MOST_KEPT_ENTRIES and not streaming
        ):
            self._kept = list(self)
        self._summarise()
        self.ridge = 1 / (self.num_steps * PRIOR_SD**2) if options.penalty == "auto" else 0.0
        self.radius = self._choose_radius()

    def _spans(self) -> Iterator[tuple[int, int]]:
        for start in range(0, self.events.num_steps, self.window_length):
            yield start, min(start + self.window_length, self.events.num_steps)

    def _windows(self) -> Iterator[Window]:
        for start, stop in self._spans():
            yield cut_window(self.events, self.covariates, self.design.lags, start, stop)

    def __iter__(self) -> Iterator[Transitions]:
        if self._kept is not None:
            return iter(self._kept)
        return (Transitions(w, self.design) for w in self._windows() if w.counted.any())

    def _check_steps(self) -> None:
        def count(events: Events) -> int:
            return sum(int(counted_steps(events, lags, *span).sum()) for span in self._spans())

        lags, gaps = self.design.lags, self.events._gaps
        self.num_steps = count(self.events)
        self.unwatched_steps = count(replace(self.events, _gaps=gaps[:0])) - self.num_steps
        away = np.bincount(gaps[:, 0], gaps[:, 2] - gaps[:, 1], len(self.nodes))
        self.least_watched = [self.nodes[j] for j in np.argsort(-away, kind="stable") if away[j]]
        if self.num_steps == 0 and self.unwatched_steps:
            raise InputError(
                f"No {lags + 1} steps in a row have every node watched, so there is nothing to "
                f"fit. Leave out the least watched nodes: {listing(self.least_watched, 5)}."
            )
        if self.num_steps == 0:
            raise InputError(
                f"There is no transition to fit: with lags={lags} a trial needs {lags + 1} steps, "
                f"and the data has {self.events.num_steps} in {len(self.events._trials)} trial(s). "
                "Use narrower bins or fewer lags."
            )

    def _standardise_covariates(self) -> None:
        def values() -> Iterator[np.ndarray]:
            return (window.covariates[window.counted] for window in self._windows())

        centre = np.sum([block.sum(0) for block in values()], axis=0) / self.num_steps
        centre = centre * (self.options.nu is None)  # centring would move a fixed nu
        scale = np.sqrt(sum(((block - centre) ** 2).sum(0) for block in values()) / self.num_steps)
        scale = np.where(scale > 1e-12 * abs(centre), scale, 1 + abs(centre))
        self.design = replace(self.design, covariate_centre=centre, covariate_scale=scale)

    def _summarise(self) -> None:
        n, p = self.num_steps, self.design.p
        recorded, sums = np.zeros(len(p)), np.zeros((3, self.design.num_features))
        for transitions in self:
            recorded += transitions.recorded
            sums += transitions.feature_sums()
        self._check_rates(recorded)

        noise = np.sqrt((1 - p) / (n * p))
        self.never = recorded == 0
        self.always = recorded / (n * p) >= np.maximum(1 - 3 * noise, 0.9)
        self.constant = self.never | self.always
        self.rate = np.clip(recorded / (n * p), 0.5 / (n + 1), 1 - 0.5 / (n + 1))
        self.rate[self.always] = 1 - 0.5 / (n + 1)
        self.target_variance = self.rate * (1 - self.rate)
        self.target_noise = self.rate * (1 / p - self.rate)

        self.feature_mean, squares, true_squares = sums / n
        self.feature_noise = np.maximum(squares - self.feature_mean**2, 1e-3 / n)
        jump = squares / np.maximum(
            abs(self.feature_mean), squares * self.design.feature_p + 1e-300
        )
        self.feature_jump = jump
        self.feature_skew = jump * np.sign(self.feature_mean) - 2 * self.feature_mean
        variance = true_squares - self.feature_mean**2
        self.feature_variance = np.maximum(variance, 1e-3 * self.feature_noise)

        usable = ~np.resize(self.constant, len(variance)) & (variance > 0)
        self.allowed = self.options.permitted(self.nodes, len(variance)) & usable
        self.allowed[self.constant] = False

        self.first_nu = special.logit(self.rate)
        if self.design.q != "exact":  # start where the polynomial still looks like softplus
            self.first_nu = np.where(self.constant, self.first_nu, self.first_nu.clip(-1, 1))
        if self.options.nu is not None:
            self.first_nu[:] = self.options.nu

    def _check_rates(self, recorded: np.ndarray) -> None:
        n, p = self.num_steps, self.design.p
        chance = special.bdtrc(recorded - 1, n, p)  # of so many records, were every step an event
        if len(over := np.flatnonzero((chance < 1e-4 / len(p)) & (recorded > n * p))):
            worst = over[np.argmax((recorded / p)[over])]
            others = f" The same goes for {listing(self.names(over[over != worst]))}."
            raise InputError(
                f"Node {self.nodes[worst]!r} is recorded in {recorded[worst] / n:.1%} of steps, "
                f"but p={p[worst]:g} allows {p[worst]:.1%} at "
                f"most.{others if len(over) > 1 else ''} Raise p or, if the raster is saturated, "
                "use a smaller bin_width."
            )

    def names(self, which: np.ndarray) -> list[str]:
        return [self.nodes[j] for j in np.arange(len(self.nodes))[which]]

    def _choose_radius(self) -> np.ndarray:
        """The noise of the loss grows with the weights, so the ball grows with the evidence."""
        if self.options.radius != "auto":
            return np.full(len(self.nodes), float(self.options.radius))
        live = ~self.constant if (~self.constant).any() else self.constant
        efficiency = self.target_variance / self.target_noise
        evidence = self.num_steps * self.target_variance * efficiency * efficiency[live].mean()
        missed = 1 - self.design.p[live].mean()
        # A rare node needs larger weights to fire at all, and long memory repeats them at each lag.
        room = np.maximum(abs(special.logit(self.rate)) / 2, 1) * math.sqrt(self.design.lags)
        return room * np.maximum(np.sqrt(evidence / max(missed, 1e-12)), 1.0)

    def score_noise(
        self, targets: np.ndarray, scores: np.ndarray, measured: np.ndarray, modelled: np.ndarray
    ) -> np.ndarray:
        """The variance to judge a score by, so that its z is nearly normal even for small counts.

        The variance of a count grows with the count. The measured one is that of the count seen and
        the modelled one that of the count expected; Bernstein's bound takes a third of the way.
        """
        growth = -scores * self._target_skew(targets) * self.feature_skew
        return np.maximum(
            measured - 2 / 3 * growth, np.maximum(modelled + growth / 3, modelled / 2)
        )

    def continuity(self) -> np.ndarray:
        """Half a coincidence, in standard errors of each pair: counts come in whole steps."""
        spread = np.sqrt(self.num_steps * self._null_noise(np.arange(len(self.nodes))))
        return np.minimum(self.feature_jump / self.design.p[:, None] / spread / 2, 0.3)

    def _target_skew(self, targets: np.ndarray) -> np.ndarray:
        return (1 / self.design.p - 2 * self.rate)[targets, None]

    def _null_noise(self, targets: np.ndarray) -> np.ndarray:
        return self.target_noise[targets, None] * self.feature_noise

    def choose_threshold(
        self, targets: np.ndarray, scores: np.ndarray, variances: np.ndarray
    ) -> float:
        """`sqrt(2 log(pairs / edges))` standard errors, with the edges counted from the scores."""
        noise = self.score_noise(targets, scores, variances, self._null_noise(targets))
        z = abs(scores) * np.sqrt(self.num_steps / noise)
        z = z[self.allowed[targets]]
        if self.options.lam != "auto" or not len(z):
            return 0.0
        most = min(len(targets), len(z))
        largest = -np.sort(np.partition(-z, most - 1)[:most])
        counts = np.arange(1, most + 1)
        found = counts[largest > np.sqrt(2 * np.log(len(z) / counts))].max(initial=0)
        # Where some edges stand out, about as many more lie just below the bar.
        return max(math.sqrt(2 * math.log(len(z) / np.clip(2 * found, 1, most))), 2.0)

    def levels(
        self, targets: np.ndarray, scores: np.ndarray, variances: np.ndarray, threshold: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The penalty's `lam` and `knee` for every feature of some rows."""
        null_noise = self._null_noise(targets)
        if self.options.lam == "auto":
            noise = self.score_noise(targets, scores, variances, null_noise)
            lam = self.options.strictness * threshold * np.sqrt(noise / self.num_steps)
        else:
            noise, lam = (
                null_noise,
                np.full(variances.shape, self.options.strictness * self.options.lam),
            )
        if self.options.penalty == "l1" or self.options.lam == 0:
            return lam, np.full(lam.shape, math.inf)
        curvature = self.target_variance[targets, None] * self.feature_variance * noise / null_noise
        entry = lam / curvature
        # Towards a count of zero the loss flattens, so the same score stands for a larger weight.
        skew = self._target_skew(targets) * self.feature_skew * self.design.p[targets, None]
        fall = np.clip(np.sign(scores) * skew * self.design.feature_p * entry, 1e-6, 0.99)
        return lam, KNEE * entry * -np.log1p(-fall) / fall

    def admissions(self, used: int) -> int:
        """How many features may join a working set at once."""
        # An automatic level is fixed on entry, and is truer once the stronger edges are in.
        return max(used, 3) if self.options.lam == "auto" else max(2 * used, 12)

    def explain_overflow(self, targets: np.ndarray) -> str:
        return (
            f"The loss of {listing(self.names(targets))} is not finite, with q={self.design.q!r} "
            f"and p down to {self.design.p.min():g}. Try q='exact', a larger p or a smaller radius."
        )
