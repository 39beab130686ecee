"""The `torchbar` command."""

import sys
from collections.abc import Sequence
from importlib import metadata

from .commands.startup import start

COMMANDS = {
    "fit": "Fit a network to an event file, and write a report.",
    "inspect": "Show how a file is read, without fitting.",
    "predict": "Forecast from a run, and list the likeliest missed events.",
    "backtest": "Score forecasts from rolling origins, beside simple rivals.",
}
USAGE = "\n".join(
    [
        "usage: torchbar COMMAND [--help] [OPTION ...]",
        "       torchbar --version\n",
        *(f"  {name:10}{text}" for name, text in COMMANDS.items()),
    ]
)


def main(arguments: Sequence[str] | None = None) -> None:
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in COMMANDS:
        start(name, rest, f"torchbar {name}", own_process=arguments is None)
    elif name == "--version":
        print(f"torchbar {metadata.version('torchbar')}")
    elif name in ("-h", "--help"):
        print(USAGE)
    else:
        sys.exit(f"error: there is no command {name!r}.\n\n{USAGE}")


if __name__ == "__main__":
    main()
