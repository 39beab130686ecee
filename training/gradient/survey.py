"""One pass over the training data, for what the module must know before its first step."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbar import EventWindows
from torchbar.checks import InputError, listing
from torchbar.families.base import Family
from torchbar.loss.cells import occupancy

CELLS_AT_ONCE = 2**20


class Survey(NamedTuple):
    steps: int  # that the loss scores
    rates: Tensor  # of the complete events, for each node
    has_counts: bool
    digest: str


def survey(windows: EventWindows, p: Tensor, family: Family, missing: str, skipped: int) -> Survey:
    """`skipped` is how many steps at the start of each trial the loss cannot score."""
    steps, digest, has_counts = 0, hashlib.sha256(), False
    events, watched = torch.zeros(2, len(p), dtype=torch.float64)
    batch_size = max(CELLS_AT_ONCE // (windows.width * len(p)), 1)
    for batch in windows.loader(batch_size, shuffle=False, rank=0, world_size=1):
        z = batch.z[batch.scored]
        steps += int(batch.scored[:, skipped:].sum())
        has_counts |= bool((z > 1).any())
        z = z.clamp(max=1) if missing == "cells" else z
        events += (z / p if family.counted else occupancy(z, p)).nansum(0)
        watched += (~z.isnan()).sum(0)
        for values in (batch.z, batch.scored, batch.covariates):
            digest.update(values.numpy().tobytes())
    if not steps:
        raise InputError(f"No trial is longer than lags = {skipped}, so there is nothing to fit.")
    return Survey(steps, (events + 0.5) / (watched + 1), has_counts, digest.hexdigest())


def warnings_about(found: Survey, nodes: list[str], family: Family, merges: bool) -> Iterator[str]:
    """If the loss `merges` a cell's events, its p is not the one that the user meant."""
    too_often = ((found.rates > 1) & (not family.counted)).tolist()
    if impossible := [name for name, over in zip(nodes, too_often, strict=True) if over]:
        yield f"{listing(impossible)} are recorded more often than p allows. Use a larger p."
    if found.has_counts and merges:
        yield (
            "Some cells hold several events, and this loss takes p for the fraction of "
            "occupied cells that is recorded. If it is, set missing to 'cells'. If it is that "
            "of events, use a smaller bin_width, or the unbiased loss."
        )
