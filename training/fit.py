"""Fit a network: python -m training.fit --config demo"""

from functools import partial

from .commands.startup import run

main = partial(run, "fit")

if __name__ == "__main__":
    main()
