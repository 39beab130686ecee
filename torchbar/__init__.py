"""Learn who influences whom from event logs in which some events went unrecorded."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .checks import InputError as InputError
from .checks import TorchbarWarning as TorchbarWarning
from .events import Events as Events
from .reading import read_events as read_events
from .support.moved import MovedModules

_NETWORKS = ["networks.network", "networks.uncertainty", "networks.files", "networks.comparison"]
_FORECASTS = ["forecasting.filter", "forecasting.forecast"]
_MOVED = {
    "backtesting": [],
    "backtesting.rolling": ["selection.backtest"],
    "clock": ["support.clock"],
    "count_network": ["networks.counts"],
    "families.logits": ["networks.binary_predictor"],
    "families.predictor": ["networks.count_predictor"],
    "filtering": _FORECASTS,
    "filtering.filter": _FORECASTS,
    "filtering.forecast": _FORECASTS,
    "fitted": [],
    "fitted.intervals": ["networks.uncertainty"],
    "fitted.sources": ["networks.sources"],
    "fitted.timeline": ["networks.timeline"],
    "inference": _FORECASTS,
    "intervals": ["networks.uncertainty"],
    "network": _NETWORKS,
    "solver": [],
    "solver.options": ["options"],
    "timeline": ["networks.timeline"],
}
MovedModules(__name__, _MOVED)

if TYPE_CHECKING:
    from .api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """The rest loads torch, which takes seconds, so it waits until it is used."""
        if name in _MOVED:
            return import_module(f".{name}", __name__)
        if not name.startswith("_") or name == "__all__":
            api = import_module(".api", __name__)
            globals().update({each: getattr(api, each) for each in [*api.__all__, "__all__"]})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
