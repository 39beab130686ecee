"""What takes many fits: backtests, a path of penalty levels, and guesses of p."""

from .path import PenaltyPath

__all__ = ["PenaltyPath"]  # pickles from 0.1.0 look for it here
