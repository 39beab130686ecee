"""Show how the data is understood, without fitting: python -m training.inspect --help"""

from .commands.startup import load

main = load("inspect").main

if __name__ == "__main__":
    main()
