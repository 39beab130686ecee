"""Forecast, and list likely missed events: python -m training.predict --help"""

from .commands.predict import main

if __name__ == "__main__":
    main()
