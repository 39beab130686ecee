"""How many events a cell holds: merged rows, withheld counts and running totals."""

import numpy as np
import torch

from torchbar import read_events
from torchbar.data.sources import as_events

COUNTS = np.array([[2, 0], [0, 1], [1, 20_000_001]])


def counts_in(events):
    return events.to_dense(torch.int64, counts=True).T.tolist()


def test_every_layout_keeps_its_counts(read):
    wide = "t,a,b\n0,2,0\n1,0,1\n2,1,20000001\n"
    long = "t,n,k\n2,b,20000000\n0,a,2\n1,b,1\n2,a,1\n2,b,1\n"
    for events in (
        read(wide, "t"),
        read(long, "t", "n", 1, count="k"),
        read_events(COUNTS),
        as_events(COUNTS),
        as_events(COUNTS[None]),
    ):
        assert counts_in(events) == COUNTS.T.tolist()
    assert counts_in(read(wide + "3,4,0\n", "t", None, 2, nodes=["a"])) == [[2, 5]]
    assert counts_in(read("t,n\n1,b\n0,a\n1.5,b\n", "t", "n", 1)) == [[1, 0], [0, 2]]
    assert counts_in(read_events([[0.1, 0.2, 1.0], [1.5]], bin_width=1)) == [[2, 1], [0, 1]]
