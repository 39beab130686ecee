"""The graph of any model in event time: what its rates would lose without one event."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import InputError, check_draws, listing, warn
from ..support.noise import evaluating, uniform
from ..support.tensors import Recorded
from .batch import Intervals, checked
from .likelihood import quadrature
from .loss import impute_events
from .runner import Runner
from .sequences import EventSequences
from .states import rows_of


def influence(
    model: Any,
    sequences: EventSequences,
    reach: float,
    *,
    p: Recorded = 1.0,
    samples: int = 200,
    generator: torch.Generator | None = None,
) -> Tensor:
    """`(M, M)`, indexed `[target, source]`: the events within `reach` that one event adds.

    An event is taken out of its sequence, and the later ones are left as they were. The result is
    the mean fall of each node's integrated rate, and so the direct effect. It is negative where an
    event holds a node back. For a `KernelProcess` it is `A`. A source with no event to take out,
    other than a sequence's first, gets NaN.

    Arguments:
        model: Any that `EventTimeLoss` takes.
        sequences: From `read_sequences`.
        reach: How long after an event to look, in the unit of the times.
        p: If they are thinned, the fraction recorded. The missed events are then drawn in first.
        samples: About how many events of each source to try.
        generator: For that choice. By default a fixed seed, so that results repeat.
    """
    return influence_by_delay(model, sequences, reach, 1, p, samples, generator)[0]


def influence_by_delay(
    model: Any,
    sequences: EventSequences,
    reach: float,
    parts: int,
    p: Recorded,
    samples: int = 200,
    generator: torch.Generator | None = None,
) -> Tensor:
    """`(parts, M, M)`: the same within each of so many equal parts of the reach."""
    if not 0 < reach < torch.inf:
        raise InputError(f"reach must be a time above 0; got {reach}.")
    runner, generator = Runner(model), generator or torch.Generator().manual_seed(0)
    like, size = runner.like, runner.count_nodes()
    supply = np.pad(sequences.counts(), (0, size))
    chances = (
        torch.from_numpy(check_draws(samples, "samples") / supply.clip(1))
        .to(like.dtype)
        .to(like.device)
    )
    sums, tried = like.new_zeros(parts, size, size), like.new_zeros(size)
    with evaluating(model):
        for batch in sequences.loader(128, length=128, rank=0, world_size=1):
            filled = impute_events(model, batch, p, generator=generator)
            data = runner.intervals(checked(filled))
            records = filled.recorded[:, 1:].to(like.device) & data.scored[:, :-1]  # type: ignore[index]
            chosen = records & (
                uniform(like, generator, *records.shape) < chances[data.nodes[:, 1:]]
            )
            rows, before = chosen.nonzero().T
            tried += data.nodes[rows, before + 1].bincount(minlength=size)
            if len(rows):
                _add_effects(runner, data, rows, before, reach, sums)
    if len(absent := (tried == 0).nonzero()[:, 0].tolist()):
        names = (sequences.nodes[j] if j < len(sequences.nodes) else j for j in absent)
        warn(f"The sequences have no event of {listing(names)} to take out, so its column is NaN.")
    return sums.mT / tried


def _add_effects(
    runner: Runner, data: Intervals, rows: Tensor, before: Tensor, reach: float, sums: Tensor
) -> None:
    """To `sums[part, source]`, for the events after those at `before`.

    Past a sequence's last event, both versions run on with no more.
    """
    states, place = runner.states_along(data), before + 1
    without, with_it = (rows_of(states, each * len(data.nodes) + rows) for each in (before, place))
    sources, grain, lag = data.nodes[rows, place], data.grain()[rows, 0], data.lengths[rows, before]
    passed = torch.zeros_like(lag)
    while True:
        length = data.lengths[rows, place].where(data.closed[rows, place], torch.inf)
        offsets, weights = quadrature(length.minimum(reach - passed), grain)
        gain = runner.intensity(with_it, offsets) - runner.intensity(
            without, offsets + lag[:, None]
        )
        part = ((passed[:, None] + offsets) * (len(sums) / reach)).long().clamp(max=len(sums) - 1)
        sums.index_put_((part, sources[:, None]), gain * weights[..., None], accumulate=True)
        if not len(on := (passed + length < reach).nonzero()[:, 0]):
            return
        going = rows, place + 1, sources, grain, passed + length, length, lag, with_it, without
        rows, place, sources, grain, passed, length, lag, with_it, without = rows_of(going, on)
        nodes = data.nodes[rows, place]
        with_it = runner.advance(with_it, length, nodes)
        without, lag = runner.advance(without, length + lag, nodes), torch.zeros_like(lag)
