"""Runs a recursion over blocks of time in one batch, which is much faster than step by step."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Step = Callable[[Tensor, Tensor], tuple[Tensor, Sequence[Tensor]]]

NUMBERS_AT_ONCE = 2**19


def run_in_blocks(
    step: Step, first: Tensor, outputs: Sequence[Tensor], lags: int, size: int, tolerance: float
) -> Tensor:
    """Fill `outputs` with the results of `step(states, times)`, and return the last state.

    A filter forgets its initial state, so each block warms up on the steps before it. If that does
    not reproduce the previous block's final state, the block is rerun from that state. No block
    ever depends on a later one.

    Arguments:
        size: About how many numbers one step of one block works on.
    """
    steps, warm_up = len(outputs[0]), 32 * lags
    count = max(min(steps // (4 * warm_up), NUMBERS_AT_ONCE // size), 1)
    length = -(-steps // count)
    starts = torch.arange(0, max(steps, 1), max(length, 1))

    def advance(states: Tensor, starts: Tensor) -> Tensor:
        for position in range(length):
            times = starts + position
            going = len(times) if position < steps - last_start else int((times < steps).sum())
            if going:
                states[:going], results = step(states[:going], times[:going])
                for output, result in zip(outputs, results, strict=True):
                    output[times[:going]] = result
        return states

    last_start = int(starts[-1])
    entries = first.expand(len(starts), -1).clone()
    for position in range(-warm_up if len(starts) > 1 else 0, 0):
        entries[1:] = step(entries[1:], starts[1:] + position)[0]
    exits = advance(entries.clone(), starts)

    while len(stale := ((entries[1:] - exits[:-1]).abs().amax(1) > tolerance).nonzero()[:, 0] + 1):
        entries[stale] = exits[stale - 1]
        exits[stale] = advance(entries[stale], starts[stale])
    return exits[-1]
