"""Score forecasts from rolling origins: python -m training.backtest --help"""

from .commands.startup import load

main = load("backtest").main

if __name__ == "__main__":
    main()
