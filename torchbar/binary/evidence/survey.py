"""A pass that sums each node's observed and expected events in blocks of time."""

from functools import cached_property

import numpy as np

from ...support.compiled import compiled
from ..solver.columns import Listing
from ..solver.solution import Solution, Terms
from ..solver.transitions import Transitions


class Survey:
    """The `Residuals` that a background is estimated from."""

    own_from = 0.0

    def __init__(self, fitted: Solution, starts: np.ndarray) -> None:
        self.fitted, self.family, self.starts = fitted, fitted.family, starts
        self.tally = np.zeros((fitted.design.num_nodes, len(starts), 5))

    def arrays(self) -> list[np.ndarray]:
        return [self.tally]

    def add(self, data: Transitions) -> None:
        # Time is measured in the steps that count, so that a run's size is its length.
        runs, contexts = np.r_[0, data.size.cumsum()], np.r_[0, data.context_size.cumsum()]
        ends = np.r_[np.interp(self.starts[1:] - data.window.first, data.bounds, runs), np.inf]
        run_spans = runs, np.searchsorted(ends, runs, side="right")
        context_spans = contexts, np.searchsorted(ends, contexts, side="right")

        def add(terms: Terms) -> None:
            values = terms.counts > 0, terms.observed, terms.estimate.means
            tally = self.tally[terms.row]
            _tally(terms.listing, *values, run_spans, context_spans, data.context, ends, tally)

        list(self.fitted.each_row(data, self.fitted.live, add))

    def coupling(self, width: float) -> np.ndarray:
        return self._coupling  # every block is longer than the lags

    @cached_property
    def _coupling(self) -> np.ndarray:
        """The correlations of the nodes' residuals over long blocks, if the network is right.

        A node's thinning noise enters its own residual, and its children's with the opposite sign.
        """
        fitted, rates, family = self.fitted, self.fitted.rates, self.family
        A, rate = fitted.A.reshape(len(rates.rate), -1, len(rates.rate)), rates.rate
        targets, lags, sources = np.nonzero(A)
        a = A[targets, lags, sources]
        without = family.link(rate)[targets] - a * rate[sources]
        effects = np.zeros((len(rate), len(rate)))
        np.add.at(effects, (targets, sources), family.mean(without + a) - family.mean(without))

        steps, _, _, errors, _ = (np.ones(len(self.starts)) @ self.tally).T
        unit = np.sqrt(np.maximum(steps, 1) / np.maximum(errors, 1e-9))
        # A bounded row conditions on the record, so it inherits only the error of that prediction.
        bounded, spread = fitted.bounded[:, None], np.sqrt(rate * (1 / rates.p - 1))
        inherited = effects * spread * np.where(bounded, np.sqrt(rates.p), 1) * unit[:, None]
        direct = inherited * ~bounded * spread * unit
        return inherited @ inherited.T - direct - direct.T


@compiled
def _tally(
    listing: Listing,
    counted: np.ndarray,
    observed: np.ndarray,
    means: np.ndarray,
    run_spans: tuple,
    context_spans: tuple,
    context: np.ndarray,
    ends: np.ndarray,
    tally: np.ndarray,
) -> None:
    """Each context adds the terms of its pattern with no events; each listed run, its change."""
    (runs, own, quiet), terms = listing, np.zeros((len(counted) + 1, 5))
    for n in range(len(counted)):
        if counted[n]:
            terms[n, 0], terms[n, 1], terms[n, 2] = 1.0, observed[n], means[n]
            terms[n, 3] = (observed[n] - means[n]) * (observed[n] - means[n])
            terms[n, 4] = observed[n] * observed[n]
    (run_at, run_cell), (context_at, context_cell) = run_spans, context_spans
    for i in range(-len(quiet), len(runs)):
        if i < 0:
            place = i + len(quiet)
            start, stop, cell = context_at[place], context_at[place + 1], context_cell[place]
            added, removed = quiet[place], np.uint32(len(counted))
        else:
            start, stop, cell = run_at[runs[i]], run_at[runs[i] + 1], run_cell[runs[i]]
            added, removed = own[i], quiet[context[runs[i]]]
        while start < stop:
            length = min(stop, ends[cell]) - start
            for k in range(5):
                tally[cell, k] += length * (terms[added, k] - terms[removed, k])
            start, cell = start + length, cell + 1
