"""Imports a command quickly."""

import atexit
import gc
import sys
from importlib import import_module
from types import ModuleType


def load(command: str) -> ModuleType:
    """Importing torch makes a million lasting objects, which the garbage collector need never scan.

    That saves about a quarter of a short run, in its imports, its pauses and its exit.
    """
    name = f"{__package__}.{command}"
    if name in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)
