"""A padded batch of sequences, and the intervals between its events."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks import InputError


class SequenceBatch(NamedTuple):
    """Sequences of events, padded at the end. Each one's first event is given, and is not scored.

    Attributes:
        times: `(batch, L)`, in order. They are float64, which keeps gaps exact far from 0.
        nodes: `(batch, L)`, numbered from 0.
        mask: `(batch, L)`, False at the padding.
        end: `(batch,)`: when the watch ended.
        scored: `(batch, L)`: the events that count, each with the wait before it. It is False at
            a window's history. By default, all but the first count.
        recorded: After `impute_events`, `(batch, L)`: False at the events that were drawn.
    """

    times: Tensor
    nodes: Tensor
    mask: Tensor
    end: Tensor
    scored: Tensor | None = None
    recorded: Tensor | None = None

    def to(self, device: Any, **_: Any) -> "SequenceBatch":
        """The times stay where they are, since some devices have no float64."""
        moved = {name: x for name, x in self._asdict().items() if name not in ("times", "end")}
        return self._replace(**{name: x.to(device) for name, x in moved.items() if x is not None})


class Intervals(NamedTuple):
    """Interval `l` runs from event `l` to the next, or to the end. Each part is `(batch, L)`.

    Attributes:
        nodes: Of the event that opens it; 0 at the padding.
        closed: Whether an event ends it.
    """

    nodes: Tensor
    lengths: Tensor
    real: Tensor
    closed: Tensor
    scored: Tensor

    @property
    def gaps(self) -> Tensor:
        """The time before each event, which is 0 for the first and for the padding."""
        return F.pad(self.lengths * self.closed, (1, -1))

    @property
    def next_nodes(self) -> Tensor:
        return F.pad(self.nodes, (-1, 1))

    def grain(self) -> Tensor:
        """`(batch, 1)`: a short gap of each sequence, which tells how fast its rates may change."""
        lengths = self.lengths.where(self.lengths > 0, torch.inf).sort(1).values
        return lengths.gather(1, (self.lengths > 0).sum(1, keepdim=True) // 20)

    def like(self, other: Tensor) -> "Intervals":
        """On the device of `other`, with lengths of its dtype."""
        lengths = self.lengths.to(other.dtype)
        return Intervals(*(x.to(other.device) for x in self._replace(lengths=lengths)))


def checked(batch: Any) -> SequenceBatch:
    """On the CPU, in float64, with nothing in the padding. Any object with those fields will do."""
    try:
        times, nodes, mask, end = (
            torch.as_tensor(getattr(batch, name)).detach().cpu()
            for name in SequenceBatch._fields[:4]
        )
    except (AttributeError, TypeError, RuntimeError):
        raise InputError(
            "batch must have the tensors times, nodes, mask and end, as those from "
            f"read_sequences(...).loader() do; got {type(batch).__name__}."
        ) from None
    scored = mask if (given := getattr(batch, "scored", None)) is None else given.cpu()
    shapes = [tuple(x.shape) for x in (times, nodes, mask, scored, end)]
    if times.ndim != 2 or not times.numel() or shapes != [shapes[0]] * 4 + [shapes[0][:1]]:
        raise InputError(
            "times, nodes, mask and scored must have the shape (batch, L), and end (batch,); got "
            f"{', '.join(map(str, shapes))}."
        )
    if nodes.is_floating_point():
        raise InputError(f"nodes must be whole numbers, such as torch.long; got {nodes.dtype}.")
    mask, end = mask.bool(), end.double()
    times, nodes = times.double().where(mask, end[:, None]), nodes.long().where(mask, 0)
    for wrong, fault in (
        (~mask.any(1), "has no event. Each needs a first one, so leave it out"),
        ((mask[:, 1:] > mask[:, :-1]).any(1), "has padding before an event. Pad at the end"),
        (~(times.isfinite().all(1) & end.isfinite()), "has a time that is not finite"),
        ((times > end[:, None]).any(1), "has an event after its end"),
        ((times.diff() < 0).any(1), "has times out of order. Sort them"),
        ((nodes < 0).any(1), "has a negative node. They are numbered from 0"),
    ):
        if wrong.any():
            raise InputError(f"Sequence {int(wrong.nonzero()[0])} of the batch {fault}.")
    return SequenceBatch(times, nodes, mask, end, scored.bool() & F.pad(mask[:, 1:], (1, 0)))


def intervals_of(batch: SequenceBatch) -> Intervals:
    """Of a `checked` batch."""
    assert batch.scored is not None
    closed, scored = (F.pad(x, (-1, 1)) for x in (batch.mask, batch.scored))
    lengths = batch.times.diff(append=batch.end[:, None])
    return Intervals(batch.nodes, lengths, batch.mask, closed, scored | (batch.mask & ~closed))
