"""Score forecasts from rolling origins: python -m training.backtest --help"""

from functools import partial

from .commands.startup import run

main = partial(run, "backtest")

if __name__ == "__main__":
    main()
