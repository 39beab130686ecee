"""Imports a command only when it is run, and quickly."""

import atexit
import gc
import sys
from collections.abc import Sequence
from importlib import import_module

from .help import help_text


def run(command: str, arguments: Sequence[str] | None = None, prog: str | None = None) -> None:
    """With no `arguments`, they are those of the process, which is then the command's own."""
    given = sys.argv[1:] if arguments is None else arguments
    start(command, given, prog or f"python -m training.{command}", own_process=arguments is None)


def start(command: str, arguments: Sequence[str], prog: str, own_process: bool) -> None:
    if command == "fit" and list(arguments) in (["--help"], ["-h"]):
        print(help_text(prog))
        sys.exit()
    # Importing torch makes a million lasting objects, which the garbage collector need never scan.
    # That saves about a quarter of a short run, in its imports, its pauses and its exit.
    if own_process:
        gc.disable()
    module = import_module(f"{__package__}.{command}")
    if own_process:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)
    module.main(arguments, prog)
