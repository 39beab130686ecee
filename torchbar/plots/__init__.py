"""Plots of a fit. Each function returns a matplotlib figure and leaves pyplot alone."""

from .calibration import plot_calibration
from .counts import plot_delays, plot_reproduction, plot_shares
from .graph import plot_graph
from .pair import plot_pair
from .weights import plot_heat_map, plot_intervals, plot_sweep

__all__ = [
    "plot_calibration",
    "plot_delays",
    "plot_graph",
    "plot_heat_map",
    "plot_intervals",
    "plot_pair",
    "plot_reproduction",
    "plot_shares",
    "plot_sweep",
]
