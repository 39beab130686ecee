"""Score forecasts from rolling origins: python -m training.backtest --help"""

from .commands.backtest import main

if __name__ == "__main__":
    main()
