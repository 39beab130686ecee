"""Forecast, and list likely missed events: python -m training.predict --help"""

from functools import partial

from .commands.startup import run

main = partial(run, "predict")

if __name__ == "__main__":
    main()
