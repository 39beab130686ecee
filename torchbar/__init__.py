"""Learn who influences whom from event logs in which some events went unrecorded."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .checks import InputError as InputError
from .checks import TorchbarWarning as TorchbarWarning
from .events import Events as Events
from .reading import read_events as read_events

# Where pickles from earlier releases look for their classes, and where those are now.
_MOVED = {
    "inference": "filtering",
    "clock": "support.clock",
    "intervals": "fitted.intervals",
    "timeline": "fitted.timeline",
}

if TYPE_CHECKING:
    from .api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """The rest loads torch, which takes seconds, so it waits until it is used."""
        if not name.startswith("_") or name == "__all__":
            api = import_module(".api", __name__)
            globals().update({each: getattr(api, each) for each in [*api.__all__, "__all__"]})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # as tools ask that go through all loaded modules
            raise AttributeError(name)
        return getattr(import_module(f".{_MOVED[self.__name__.split('.')[1]]}", __name__), name)


sys.modules.update({f"{__name__}.{old}": _Moved(f"{__name__}.{old}") for old in _MOVED})
