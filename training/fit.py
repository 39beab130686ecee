"""Fit a network: python -m training.fit --config demo"""

import sys
from collections.abc import Sequence

from .commands.help import help_text


def main(arguments: Sequence[str] | None = None, prog: str = "python -m training.fit") -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    if list(arguments) in (["--help"], ["-h"]):
        print(help_text(prog))
        sys.exit()
    from .commands.fit import run  # only now, since it loads Lightning

    run(arguments, prog)


if __name__ == "__main__":
    main()
