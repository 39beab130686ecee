"""Futures of an epidemic, from a regression of its later growth on its recent growth and height.

A linear model carries growth on for ever, whereas a wave turns as it gets high. "Epidemics" in
docs/forecast-method.md has the method.
"""

from dataclasses import dataclass

import numpy as np

from .forecaster import Paths

FEW_EVENTS = 5.0  # added before a logarithm, to damp the noise in the growth of small counts
SHARE_OF_PATHS = 0.8  # the others stay the linear model's, which errs in other seasons
PERSISTENCE = 0.7  # the prior mean of the share of all nodes' growth that goes on a period later
GROWTH_SD, HEIGHT_SD, SEASON_SD = 0.6, 0.2, 0.3  # of the priors on the coefficients
PRIOR_VARIANCE = 0.05  # of a period's change in the log level, with the weight of one period
MEMORY = 100  # periods, over which a row's weight in the regression falls to 1/e
OPTIMISM = 1.25  # the variance of future errors over that of the residuals
HEADROOM = 2.0  # log levels further than this above the highest so far are strongly damped
TAIL_DEGREES, MAX_T = 5, 4.0  # of the errors; without the cut, a count would have no mean
MAX_CELLS, RHYTHM_PERIODS = 2**16, 4  # the latest, that the regression and the rhythm are read from


@dataclass(frozen=True)
class Growth:
    """A node's level is the logarithm of its events in the last `period` steps.

    Attributes:
        counts: `(T, M)`: the expected true events up to the origin.
        weekly: Whether the period is a week of days, whose rhythm goes on.
        year: In steps, if that is known.
    """

    counts: np.ndarray
    period: int
    weekly: bool
    year: float | None

    def __post_init__(self) -> None:
        rows = max(MAX_CELLS // self.counts.shape[1], 16 * self.period)
        object.__setattr__(self, "counts", self.counts[-rows:])

    def _sums(self) -> np.ndarray:
        """Over the period that ends at each step. The first steps stand in for earlier ones."""
        padded = np.pad(self.counts, ((self.period, 0), (0, 0)), "symmetric").cumsum(0)
        return padded[self.period :] - padded[: -self.period]

    def _regressors(self, levels: np.ndarray) -> tuple[np.ndarray, list[float]]:
        """`(T, M, K)`, with their priors' SDs. The first is the latest growth of all nodes."""
        steps = np.arange(len(levels))
        growths = [*-np.diff([levels[(steps - k * self.period).clip(0)] for k in range(4)], axis=0)]
        height = levels - levels.mean(0)
        shared = [each.mean(1, keepdims=True) for each in (*growths[:2], height)]
        columns, sds = [*shared[:2], *growths, shared[2], height], [GROWTH_SD] * 5 + [HEIGHT_SD] * 2
        if self.year and 2 < self.year < len(levels):
            angles = 2 * np.pi / self.year * steps[:, None]
            columns += [wave(k * angles) for k in (1, 2) for wave in (np.sin, np.cos)]
            sds += [SEASON_SD] * 4
        return np.stack(np.broadcast_arrays(*columns), -1), sds

    def _predict(self, levels: np.ndarray, lead: int) -> np.ndarray:
        """`(3, M)`: the change over so many periods, and its shared and own error variances."""
        (x, sds), u, size = self._regressors(levels), self.period, levels.shape[1]
        now, x, y = x[-1], x[u : -lead * u], (levels[lead * u :] - levels[: -lead * u])[u:]
        prior, variance = np.zeros(len(sds)), PRIOR_VARIANCE * lead
        prior[0] = PERSISTENCE * (1 - PERSISTENCE**lead) / (1 - PERSISTENCE)

        def mean_square(errors: np.ndarray, weights: np.ndarray, axis: int | None = None) -> float:
            pseudo = u * (1 if axis == 0 or errors.ndim == 1 else size)
            total = (weights * errors**2).sum(axis) + pseudo * variance / 2
            return total / (weights.sum(axis) + pseudo)

        # Overlapping periods and nodes that move together make for fewer independent rows.
        weights = 1 / (1 + 2 * np.exp(-levels[u : u + len(y)]) / variance)
        weights *= np.exp(-np.arange(len(y))[::-1, None] / (u * MEMORY))
        scaled = (x.T * weights.T).reshape(len(sds), -1) / (u * lead * size**0.5)
        scaled /= mean_square(y, weights) / 2
        precision = np.power(sds, -2.0)
        covariance = np.linalg.inv(scaled @ x.T.reshape(len(sds), -1).T + np.diag(precision))
        coefficients = covariance @ (scaled @ y.T.ravel() + precision * prior)

        errors = y - x @ coefficients
        common = np.vecdot(errors, weights) / weights.sum(1)
        errors -= common[:, None]
        shared = mean_square(common, weights.mean(1)) + np.vecdot(now @ covariance, now)
        own = (mean_square(errors, weights, 0) + mean_square(errors, weights)) / 2
        return np.array([now @ coefficients, OPTIMISM * shared, OPTIMISM * own])

    def _rhythm(self, horizon: int) -> np.ndarray:
        """`(horizon, M)`: each weekday's factor, from its ratio to the week around it."""
        u, sums = self.period, self._sums()
        steps = np.arange(u - 1, len(sums))[-RHYTHM_PERIODS * u :] - u // 2
        if not self.weekly or len(steps) < u:
            return np.ones((horizon, 1))
        days = np.eye(u)[steps % u].T
        seen, usual = days @ self.counts[steps], days @ sums[steps + u // 2] / u
        shared = (seen.sum(1, keepdims=True) + 1) / (usual.sum(1, keepdims=True) + 1)
        factors = (seen + FEW_EVENTS**2 * shared) / (usual + FEW_EVENTS**2)
        return (factors / factors.mean(0))[(len(sums) + np.arange(horizon)) % u]

    def mixed_with(self, linear: Paths, past: int, random: np.random.Generator) -> Paths:
        """Replace some of the paths from step `past` on, and any that outgrow all the new ones."""
        u, (samples, steps, size), sums = self.period, linear.counts.shape, self._sums()
        levels, horizon = np.log(sums + FEW_EVENTS), steps - past
        ahead = (np.arange(1, horizon + 1) + (u - 1) / 2) / u  # to the end of the period around it
        leads = np.unique(
            np.ceil(1.3 ** np.arange(np.log(ahead[-1]) / np.log(1.3) + 1)).astype(int)
        )
        found = np.array([np.zeros((3, size)), *(self._predict(levels, k) for k in leads)])
        between = np.array([np.interp(ahead, np.r_[0, leads], x) for x in np.eye(len(found))])
        change, shared, own = np.tensordot(between, found, (0, 0)).swapaxes(0, 1)

        # A path starts from its own version of the last steps, if reports of those are to come.
        late = min(past, u)
        redrawn = linear.counts[:, past - late : past] - self.counts[len(sums) - late :]
        start = (sums[-1] + redrawn.sum(1)).clip(0)[:, None]
        # The counts' own noise is drawn last, so it is taken out of the errors here.
        dispersion = np.minimum(np.median(linear.dispersion[:, past], 0), u * own / 2).clip(1e-9)
        counting = dispersion / u + sums[-1] / (sums[-1] + FEW_EVENTS) ** 2
        luck = random.standard_t(TAIL_DEGREES, (samples, 1, 1 + size))
        luck = luck.clip(-MAX_T, MAX_T) * (1 - 2 / TAIL_DEGREES) ** 0.5
        errors = (
            shared**0.5 * luck[..., :1] + np.maximum(own - counting, own / 4) ** 0.5 * luck[..., 1:]
        )
        # Where next to nothing is left to spread, little can grow.
        alive = ((start + 1) / (start + FEW_EVENTS)) ** 0.5
        logs = np.log(start + FEW_EVENTS) + alive**2 * change + alive * errors
        excess = (logs - levels.max(0)).clip(0)
        logs += HEADROOM * np.log1p(excess / HEADROOM) - excess
        # This undoes the added events, but stays positive.
        means = np.logaddexp(0, np.exp(logs) - FEW_EVENTS) / u * self._rhythm(horizon)
        counts = random.poisson(means * random.gamma(1 / dispersion, dispersion, means.shape))

        chosen = random.random(samples) < SHARE_OF_PATHS
        chosen |= linear.counts[:, past:].sum((1, 2)) > np.quantile(counts.sum((1, 2)), 0.99)
        mixed = Paths(*map(np.array, linear))
        for whole, part in zip(mixed, np.broadcast_arrays(means, counts, dispersion), strict=True):
            whole[chosen, past:] = part[chosen]
        return mixed
