"""Fit a network: python -m training.fit --config demo"""

import sys
from collections.abc import Sequence

from .commands.help import help_text
from .commands.startup import load


def main(arguments: Sequence[str] | None = None, prog: str = "python -m training.fit") -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    if list(arguments) in (["--help"], ["-h"]):
        print(help_text(prog))
        sys.exit()
    load("fit").run(arguments, prog)  # only now, since it imports Lightning


if __name__ == "__main__":
    main()
