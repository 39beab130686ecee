"""Every public name. `torchbar` hands them on, and loads this file when one is first needed."""

from .checks import InputError, TorchbarWarning
from .continuous.batch import SequenceBatch
from .continuous.influence import influence
from .continuous.kernel import KernelProcess
from .continuous.kernel_loss import UnbiasedKernelLoss
from .continuous.loss import EventTimeLoss, impute_events
from .continuous.reading import read_sequences
from .continuous.recurrent import RecurrentProcess
from .continuous.whole_history import WholeHistory
from .data.dataset import EventWindows
from .events import Events
from .fit import fit_network
from .forecasting.filter import filter_events, smooth_events
from .forecasting.forecast import (
    forecast_events,
    forecast_quantiles,
    forecast_totals,
    nowcast_totals,
)
from .hawkes import HawkesProcess
from .loss.counts import UnbiasedCountLoss
from .loss.mean_field import MeanFieldLoss
from .loss.particle import ParticleMissingLoss
from .loss.projection import project_l1_ball
from .loss.steps import SequenceStep
from .loss.unbiased import UnbiasedMissingLoss, baseline_inputs
from .networks.comparison import compare_networks
from .networks.counts import CountNetwork
from .networks.files import load_network
from .networks.network import Network
from .process import BARProcess, thin
from .reading import read_events
from .selection.backtest import backtest
from .selection.path import fit_path
from .selection.profile import estimate_p
from .selection.sweep import sweep_p

__all__ = [
    "BARProcess",
    "CountNetwork",
    "EventTimeLoss",
    "EventWindows",
    "Events",
    "HawkesProcess",
    "InputError",
    "KernelProcess",
    "MeanFieldLoss",
    "Network",
    "ParticleMissingLoss",
    "RecurrentProcess",
    "SequenceBatch",
    "SequenceStep",
    "TorchbarWarning",
    "UnbiasedCountLoss",
    "UnbiasedKernelLoss",
    "UnbiasedMissingLoss",
    "WholeHistory",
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
    "impute_events",
    "influence",
    "load_network",
    "nowcast_totals",
    "project_l1_ball",
    "read_events",
    "read_sequences",
    "smooth_events",
    "sweep_p",
    "thin",
]
