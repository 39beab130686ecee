"""Show how the data is understood, without fitting: python -m training.inspect --help"""

from functools import partial

from .commands.startup import run

main = partial(run, "inspect")

if __name__ == "__main__":
    main()
