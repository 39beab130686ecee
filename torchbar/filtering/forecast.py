"""What happens after the last recorded step."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..checks import check_count, check_share
from ..families.binary import BINARY
from ..families.filters.record import Record
from ..network import Model, family_of
from .background import with_background
from .inputs import prepare

__all__ = ["Totals", "forecast_events", "forecast_totals"]


@dataclass(frozen=True)
class Totals:
    """From `forecast_totals`: numbers of true events, as (mean, low, high) on the last axis.

    Attributes:
        by_node: Over the horizon, with shape `(M, 3)`.
        by_step: Over the nodes, with shape `(horizon, 3)`.
        overall: Over both, with shape `(3,)`.
    """

    by_node: Tensor
    by_step: Tensor
    overall: Tensor


@torch.no_grad()
def forecast_events(
    process: Model,
    z: Any,
    p: Any,
    horizon: int,
    *,
    covariates: Any = None,
    method: str = "auto",
    particles: int = 1000,
    generator: torch.Generator | None = None,
) -> Tensor:
    """The chance of a true event in each of the next steps, with shape `(horizon, M)`.

    For counts, the expected number. It continues the last trial. The arguments are those of
    `filter_events`, except that `covariates` must cover the future too: `T + horizon` rows.
    """
    record = prepare(process, z, p, covariates, check_count(horizon, "horizon")).last_trial()
    record = with_background(record, process)
    engine = family_of(process).filter(record, method, particles, generator)
    return engine.run()[0][-horizon:].to(process.A.dtype)


@torch.no_grad()
def forecast_totals(
    process: Model,
    z: Any,
    p: Any,
    horizon: int,
    *,
    level: float = 0.9,
    covariates: Any = None,
    samples: int = 4000,
    generator: torch.Generator | None = None,
) -> Totals:
    """Intervals on the number of true events ahead, from simulated futures.

    They allow for chance and for the missed events, and take the network as known.
    """
    check_share(level, "level", 0.9)
    record = prepare(process, z, p, covariates, check_count(horizon, "horizon")).last_trial()
    record = with_background(record, process)
    family, count, generator = (
        family_of(process),
        check_count(samples, "samples"),
        record.seeded(generator),
    )
    if family.counted:
        by_node, by_step = family.filter(record, "auto").futures(horizon, count, generator)
    else:
        by_node, by_step = _binary_futures(record, horizon, count, generator)

    def summarise(counts: Tensor) -> Tensor:
        ordered, tail = counts.sort(dim=0).values, int(samples * (1 - level) / 2)
        return torch.stack([counts.mean(0), ordered[tail], ordered[-1 - tail]], -1).to(
            process.A.dtype
        )

    return Totals(*map(summarise, (by_node, by_step, by_node.sum(1))))


def _binary_futures(
    record: Record, horizon: int, samples: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    engine = BINARY.filter(record[: len(record) - horizon], "auto")
    engine.run()
    history = engine.draw(samples, generator)
    by_node, by_step = history.new_zeros(samples, record.num_nodes), []
    for base in record.base[-horizon:]:
        events = torch.bernoulli(torch.sigmoid(base + history @ record.A.T), generator=generator)
        history = torch.cat([events, history[:, : -record.num_nodes]], dim=1)
        by_node += events
        by_step.append(events.sum(1))
    return by_node, torch.stack(by_step, dim=1)
