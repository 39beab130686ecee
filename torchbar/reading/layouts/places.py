"""Nodes from coordinates: square cells, named by their lower corners."""

import re
from fractions import Fraction

import numpy as np

from ...support.clock import Clock
from ..request import Account, Request
from ..times.widths import as_number
from ..values import Numbers


def grid_cells(
    coordinates: tuple[Numbers, Numbers], request: Request, account: Account
) -> tuple[list[str], np.ndarray]:
    """The names, and each row's node: -1 where the place is not known."""
    ruler, axes = Clock(Fraction(0), as_number(request.cell_size) or Fraction(1)), []
    at_zero = np.ones(1, bool)
    for numbers in coordinates:
        ticks, tick = numbers.finish()
        axes.append(ruler.bins_of(ticks, tick))
        at_zero = at_zero & (ticks == 0)
    known = ~(at_zero & _zero_means_unknown(np.c_[tuple(axes)], at_zero, request, account))
    (xs, x), (ys, y) = (np.unique(axis[known], return_inverse=True) for axis in axes)
    nodes = np.full(len(known), -1)
    cells, nodes[known] = np.unique(x * len(ys) + y, return_inverse=True)
    lefts, bottoms = ruler.labels(xs[cells // len(ys)]), ruler.labels(ys[cells % len(ys)])
    return [f"({left}, {bottom})" for left, bottom in zip(lefts, bottoms, strict=True)], nodes


def _zero_means_unknown(
    cells: np.ndarray, at_zero: np.ndarray, request: Request, account: Account
) -> bool:
    """Geocoders write (0, 0) for a place that they could not find."""
    if not at_zero.any() or at_zero.all():
        return False
    others, count = cells[~at_zero], np.count_nonzero(at_zero)
    distance = abs(others).max(1).min()
    if re.search("lat", str(request.node).lower()) and distance > 1:
        account.warn(f"{count:,} row(s) at (0, 0) were left out, as places that are not known.")
        return True
    if distance > max(np.ptp(others, axis=0).max() / 2, 5):
        account.warn(
            f"{count:,} row(s) lie at (0, 0), far from the rest, and make a node. If that means "
            "an unknown place, empty those cells, or list the real nodes in nodes."
        )
    return False
