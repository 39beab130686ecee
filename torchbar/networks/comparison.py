"""Tests which weights differ between two networks."""

import numpy as np

from ..checks import InputError, check_share, listing
from ..events import check_same_width
from ..support.lazy import pl, scipy
from .network import Network, listed, pair_table, uncertainty_of
from .uncertainty import WindowUncertainty, benjamini_hochberg


def compare_networks(before: Network, after: Network, fdr: float | None = None) -> "pl.DataFrame":
    """Which weights differ between two fits to independent data, smallest p-value first.

    The columns are source, target, lag, difference (after less before), p_value and q_value. There
    is a row for each pair that both fits tested. With `lag_basis="auto"` the difference is of the
    sums over their windows, and lag and width are those of `before`.

    Arguments:
        before: One fit.
        after: The other, with the same nodes in any order, and the same lags and bin width.
        fdr: Keep only the differences that pass at this false discovery rate.
    """

    if before.family is not after.family:
        raise InputError("One network is of counts and the other binary. Fit both with one family.")
    if sorted(before.nodes) != sorted(after.nodes) or before.A.shape != after.A.shape:
        raise InputError(
            f"The networks need the same nodes and lags, but one has {listing(before.nodes)} with "
            f"lags={before.lags}, and the other {listing(after.nodes)} with lags={after.lags}."
        )
    if before.timeline and after.timeline:
        check_same_width(before.timeline.span, after.timeline.span, "The second network")
    order = np.array([after.nodes.index(node) for node in before.nodes])
    places = np.ix_(order, np.arange(before.A.shape[1]).reshape(-1, len(order))[:, order].ravel())
    first, second = uncertainty_of(before), uncertainty_of(after)
    if isinstance(first, WindowUncertainty) != isinstance(second, WindowUncertainty):
        raise InputError('Only one network has lag_basis="auto". Fit both in the same way.')
    first, second = first.comparable(), second.comparable()
    tested = first.tested & second.tested[places] & listed(before)
    difference = (second.estimates[places] - first.estimates)[tested]
    errors = np.hypot(first.standard_errors, second.standard_errors[places])[tested]
    p_values = 2 * scipy.special.ndtr(-abs(difference) / errors)
    q_values = benjamini_hochberg(p_values)
    table = pair_table(before, tested).with_columns(
        difference=difference, p_value=p_values, q_value=q_values
    )
    if fdr is not None:
        table = table.filter(pl.col("q_value") <= check_share(fdr, "fdr", 0.1))
    return table.sort("p_value", maintain_order=True)
