"""Fit a network: torchbar fit --config configs/demo.yaml"""

import sys
from collections.abc import Sequence

from .help import help_text


def main(arguments: Sequence[str] | None = None, prog: str = "python -m training.fit") -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    if list(arguments) in (["--help"], ["-h"]):
        print(help_text(prog))
        sys.exit()
    from .fitting import run  # only now, since it loads Lightning

    run(arguments, prog)


if __name__ == "__main__":
    main()
