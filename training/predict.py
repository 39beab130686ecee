"""Forecast, and list likely missed events: python -m training.predict --help"""

from .commands.startup import load

main = load("predict").main

if __name__ == "__main__":
    main()
