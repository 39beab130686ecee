"""Every public name. `torchbar` hands them on, and loads this file when one is first needed."""

from .backtesting.rolling import backtest
from .checks import InputError, TorchbarWarning
from .count_network import CountNetwork
from .data.dataset import EventWindows
from .events import Events
from .filtering.filter import filter_events, smooth_events
from .filtering.forecast import forecast_events, forecast_quantiles, forecast_totals, nowcast_totals
from .fit import fit_network
from .hawkes import HawkesProcess
from .loss.counts import UnbiasedCountLoss
from .loss.mean_field import MeanFieldLoss
from .loss.particle import ParticleMissingLoss
from .loss.projection import project_l1_ball
from .loss.steps import SequenceStep
from .loss.unbiased import UnbiasedMissingLoss, baseline_inputs
from .network import Network, compare_networks, load_network
from .process import BARProcess, thin
from .reading import read_events
from .selection.path import fit_path
from .selection.profile import estimate_p
from .selection.sweep import sweep_p

__all__ = [
    "BARProcess",
    "CountNetwork",
    "EventWindows",
    "Events",
    "HawkesProcess",
    "InputError",
    "MeanFieldLoss",
    "Network",
    "ParticleMissingLoss",
    "SequenceStep",
    "TorchbarWarning",
    "UnbiasedCountLoss",
    "UnbiasedMissingLoss",
    "backtest",
    "baseline_inputs",
    "compare_networks",
    "estimate_p",
    "filter_events",
    "fit_network",
    "fit_path",
    "forecast_events",
    "forecast_quantiles",
    "forecast_totals",
    "load_network",
    "nowcast_totals",
    "project_l1_ball",
    "read_events",
    "smooth_events",
    "sweep_p",
    "thin",
]
