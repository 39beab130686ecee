"""Learn who influences whom from event logs in which some events went unrecorded."""

from .checks import InputError, TorchbarWarning
from .events import Events
from .fit import fit_network
from .inference import filter_events, forecast_events, forecast_totals, smooth_events
from .loss import UnbiasedMissingLoss, baseline_inputs
from .network import Network, load_network
from .process import BARProcess, thin
from .projection import project_l1_ball
from .reading import read_events
from .selection import fit_path, sweep_p

__all__ = [
    "BARProcess",
    "Events",
    "InputError",
    "Network",
    "TorchbarWarning",
    "UnbiasedMissingLoss",
    "baseline_inputs",
    "filter_events",
    "fit_network",
    "fit_path",
    "forecast_events",
    "forecast_totals",
    "load_network",
    "project_l1_ball",
    "read_events",
    "smooth_events",
    "sweep_p",
    "thin",
]
