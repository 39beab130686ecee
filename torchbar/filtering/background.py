"""Adds a network's background to a record, as far as the record itself shows it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch

from ..families.filters.record import Record
from ..network import Model, family_of, timeline_of


def with_background(record: Record, model: Model, causal: bool = True) -> Record:
    """If `causal`, the baseline of each step comes from earlier steps alone."""
    timeline = timeline_of(model)
    if (
        timeline is None
        or timeline.background is None
        or family_of(model).counted
        or not len(record)
    ):
        return record
    from ..background.tracking import track  # it loads SciPy

    family, background = family_of(model), timeline.background
    chances = family.filter(record, "marginal").run()[0]
    observed, expected = (
        each.cpu().numpy() for each in (record.z, chances * record.p * record.watched)
    )
    rate, offsets = family.mean(model.nu.numpy()), np.empty(expected.shape)
    for start, stop in pairwise([*record.fresh.nonzero()[:, 0].tolist(), len(record)]):
        steps = slice(start, stop)
        offsets[steps] = track(background, family, observed[steps], expected[steps], rate, causal)
    return replace(record, base=record.base + torch.from_numpy(offsets).to(record.A), varying=True)
