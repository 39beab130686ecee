"""Functions of one or two numbers, written so that loops over them use vector instructions.

A call to the C library's `exp` or `log` would hold a loop to one number at a time.
"""

import math

import numpy as np

from .compiled import compiled

LOG_2 = math.log(2)
FRACTION_BITS, EXPONENT_BIAS = 52, 1023
BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Terms come in pairs, which halves the chain of operations that wait for one another.
EXP_SERIES = tuple((1 / math.factorial(n), 1 / math.factorial(n + 1)) for n in range(10, -1, -2))
ATANH_SERIES = tuple((1 / n, 1 / (n + 2)) for n in range(13, 0, -4))
LARGEST_EVIDENCE = 500.0


@compiled
def exp_within(x: float, limit: float) -> float:
    """`exp` of `x` clamped to `±limit`, which is at most 700. Good to 13 digits."""
    x = min(max(x, -limit), limit)
    doublings = np.rint(x / LOG_2)
    rest, series = x - doublings * LOG_2, 0.0
    for lower, higher in EXP_SERIES:
        series = series * (rest * rest) + (lower + higher * rest)
    return series * np.int64(np.int32(doublings) + EXPONENT_BIAS << FRACTION_BITS).view(np.float64)


@compiled
def log(x: float) -> float:
    """Of zero or a finite positive number. Good to 13 digits."""
    bits = np.float64(x).view(np.int64)
    doublings = bits - BITS_OF_ROOT_HALF >> FRACTION_BITS
    rest = np.int64(bits - (doublings << FRACTION_BITS)).view(np.float64)
    tanh = (rest - 1) / (rest + 1)
    square, series = tanh * tanh, 0.0
    for lower, higher in ATANH_SERIES:
        series = series * (square * square) + (lower + higher * square)
    return np.int32(doublings) * LOG_2 + 2 * tanh * series if x > 0 else -math.inf


@compiled
def complement(chance: float) -> float:
    # `max` stops the compiler from turning tiny + (1 - chance) into (tiny + 1) - chance.
    return max(1 - chance, 0.0)


@compiled
def revise(chance: float, factor: float) -> float:
    """The chance whose odds are `factor` times those of `chance`."""
    return chance * factor / (chance * factor + complement(chance)) if chance < 1 else 1.0
