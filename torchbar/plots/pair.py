"""The evidence for one pair of nodes, whether or not it is a finding."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..checks import InputError, listing
from ..data.sources import as_events
from ..diagnostics import coincidences
from ..networks.network import Network, listed, pair_table
from . import style
from .style import LOWERS, RAISES

MAX_BARS, MIN_REACH = 120, 10  # on each side of lag 0


def plot_pair(network: Network, events: Any, source: str, target: str) -> Figure:
    """The pair's recorded coincidences by lag, under its weight, interval and p-value.

    An edge shows as a peak or a trough after lag 0. A shared cause shows on both sides of it,
    so the lags before 0 are also drawn mirrored.
    """
    title, events = pair_in_words(network, source, target), as_events(events)
    reach = min(max(2 * network.lags, MIN_REACH), len(events) // 2)
    if set(network.nodes) - set(events.nodes):
        raise InputError(f"The events lack some of the network's nodes: {listing(network.nodes)}.")
    width = -(-reach // MAX_BARS) or 1
    edges = np.arange(-(reach // width), reach // width + 2) * width - width // 2
    first, second = (events.nodes.index(str(name)) for name in (source, target))
    seen, by_chance = coincidences(events, first, second, edges)

    figure, axes = style.new_figure(8, 3.6)
    axes.axvspan(
        0.5, network.lags + 0.5, color="#ffb300", alpha=0.25, lw=0, label="fitted lags", zorder=3
    )
    axes.stairs(seen, edges - 0.5, fill=True, color="#b4b4b4", label="seen")
    axes.stairs(by_chance, edges - 0.5, baseline=None, color=LOWERS, label="at constant rates")
    half = len(seen) // 2
    mirrored = seen[:half][::-1], edges[half + 1 :] - 0.5
    axes.stairs(*mirrored, baseline=None, color=RAISES, label="seen as long before")
    axes.axvline(0, color="black", lw=0.8, ls=":")
    low, high = min(seen.min(), by_chance.min()), max(seen.max(), by_chance.max(), 1e-9)
    axes.set_ylim(max(2 * low - high, 0) * 0.99, 1.01 * high + (high - low) / 10)
    axes.set(xlabel="steps from source to target", ylabel="coincidences")
    axes.set_title(title.replace(": ", "\n", 1), size=10, **style.as_text([title]))
    style.add_legend(figure, 4, "outside lower center")
    return figure


def pair_in_words(network: Network, source: str, target: str) -> str:
    """At the lag with the least p-value."""
    if unknown := [name for name in (source, target) if str(name) not in network.nodes]:
        raise InputError(
            f"The network has no node {listing(unknown)}. It has {listing(network.nodes, 20)}."
        )
    size, (j, m) = len(network.nodes), (network.nodes.index(str(x)) for x in (source, target))
    p_values, mask = network.p_values.numpy(), np.zeros(network.A.shape, bool)
    column = j + size * np.argmin(np.where(listed(network), p_values, 2)[m, j::size])
    mask[m, column] = True
    weight, low, high = (each[m, column].item() for each in (network.A, *network.intervals()))
    return (
        f"{source} -> {target} at lag {pair_table(network, mask)['lag'][0]}: weight {weight:+.2f} "
        f"({low:+.2f} to {high:+.2f}), p-value {p_values[m, column]:.2g}"
    )
