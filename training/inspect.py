"""Show how the data is understood, without fitting: python -m training.inspect --help"""

from .commands.inspect import main

if __name__ == "__main__":
    main()
