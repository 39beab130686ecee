"""A read-only snapshot of a fit: its weights, and its fitted values at each step."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...loss.kernel import Estimate
from .columns import Listing
from .losses import Losses, Table
from .rows import Rows
from .scoring import Scorer
from .transitions import Transitions


class Terms(NamedTuple):
    """One row on one window, by pattern of inputs. `listing` gives the pattern of each run."""

    row: int
    listing: Listing
    counts: np.ndarray
    observed: np.ndarray  # unbiased values
    estimate: Estimate  # with the expected values as `means`, and the scores
    table: Table


class Solution:
    """An immutable copy of the solver's state. Arrays have an entry for each row.

    Attributes:
        weights: By feature, `(R, B*M)`. `A` has them by lag.
        base: The intercept, and the weights of the standardised covariates.
        effects: The weights of the covariates in their own units, which go with `nu`.
        threshold: The score, in standard errors, at which a feature joined a row.
        windows: Goes through the transitions, a window at a time.
        add_up: Adds all of them to a `Tally`.
    """

    def __init__(self, losses: Losses, rows: Rows, threshold: float) -> None:
        self.losses, self.rows, self.threshold = losses, rows.take(), threshold
        self.problem = problem = losses.problem
        self.options, self.design, self.rates = problem.options, problem.design, problem.rates
        self.observations, self.family = problem.observations, problem.family
        self.nodes, self.allowed = problem.nodes, problem.allowed
        self.windows, self.add_up = losses.transitions, losses.add_up
        self.background, self.bounded = losses.background, self.rows.bounded
        self.base = self.rows.theta[:, : self.design.num_base]
        self.weights = self.by_feature(self.rows.theta)
        self.effects = self.base[:, 1:] / self.design.covariate_scale
        self.nu = self.base[:, 0] - self.effects @ self.design.covariate_centre
        for values in (self.base, self.weights, self.effects, self.nu, *vars(self.rows).values()):
            values.flags.writeable = False

    @cached_property
    def A(self) -> np.ndarray:
        return self.design.expand(self.weights)

    @property
    def live(self) -> list[int]:
        """The rows whose target varies."""
        return np.flatnonzero(~self.rates.constant[self.rows.target]).tolist()

    def by_feature(self, values: np.ndarray) -> np.ndarray:
        """From a value for each coefficient to one for each feature, 0 outside the working set."""
        spread = np.zeros((len(values), self.design.num_features))
        rows, slots = np.nonzero(self.rows.features >= 0)
        spread[rows, self.rows.features[rows, slots]] = values[rows, self.design.num_base + slots]
        return spread

    def scorer(self) -> Scorer:
        given_p, rows = self.rates.given_p, np.array(self.live, int)
        return Scorer(self.A, self.nu, self.effects, given_p, self.design.q, rows)

    def each_row(
        self,
        data: Transitions,
        rows: Sequence[int],
        use: Callable[[Terms], Any],
        scores: bool = False,
    ) -> Iterator[list]:
        """The results of `use` on each row's terms, a group of rows at a time."""

        def evaluate(row: int) -> Any:
            table = self.losses.table(data, self.rows, row)
            theta = self.rows.theta[row, : self.rows.size(row)].copy()
            estimate = table.estimate(theta, scores)
            return use(Terms(row, table.listing, table.counts, table.observed, estimate, table))

        width = -(-self.rows.theta.shape[1] // 4)
        return self.losses.in_groups(data, self.rows, evaluate, rows, width)
