"""One pass over the training data, for what the module must know before its first step."""

import hashlib
from typing import NamedTuple

import torch
from torch import Tensor

from torchbar import EventWindows
from torchbar.loss.cells import occupancy

CELLS_AT_ONCE = 2**20


class Survey(NamedTuple):
    steps: int  # that the loss scores
    rates: Tensor  # of the complete events, for each node
    has_counts: bool
    has_gaps: bool
    digest: str


def survey(windows: EventWindows, p: Tensor, missing: str, skipped: int) -> Survey:
    """`skipped` is how many steps at the start of each trial the loss cannot score.

    With `missing="counts"`, the rates are of events and not of occupied cells.
    """
    steps, digest, has_counts, has_gaps = 0, hashlib.sha256(), False, False
    events, watched = torch.zeros(2, len(p), dtype=torch.float64)
    batch_size = max(CELLS_AT_ONCE // (windows.width * len(p)), 1)
    for batch in windows.loader(batch_size, shuffle=False, rank=0, world_size=1):
        z = batch.z[batch.scored]
        steps += int(batch.scored[:, skipped:].sum())
        has_counts, has_gaps = has_counts or bool((z > 1).any()), has_gaps or bool(z.isnan().any())
        z = z.clamp(max=1) if missing == "cells" else z
        events += (z / p if missing == "counts" else occupancy(z, p)).nansum(0)
        watched += (~z.isnan()).sum(0)
        for values in (batch.z, batch.scored, batch.covariates):
            digest.update(values.numpy().tobytes())
    return Survey(steps, (events + 0.5) / (watched + 1), has_counts, has_gaps, digest.hexdigest())
