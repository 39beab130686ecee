"""How many events a cell holds: merged rows, withheld counts and running totals."""

import numpy as np
import pytest
import torch

from torchbar import InputError, TorchbarWarning, read_events
from torchbar.data.sources import as_events

pytestmark = pytest.mark.filterwarnings("error")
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


@pytest.mark.parametrize("mark", ["X", "*", "suppressed", ".."])
def test_withheld_and_censored(read, mark):
    for text, options in (
        (f"t,n,k\n0,a,7\n0,b,{mark}\n1,a,<5\n1,b,{mark}\n", {"node": "n", "count": "k"}),
        (f"t,a,b\n0,7,{mark}\n1,1-4,{mark}\n", {}),
    ):
        with pytest.warns(TorchbarWarning, match="withheld|censored") as caught:
            events = read(text, "t", bin_width=1, **options)
        assert len(caught) == 2 and counts_in(events) == [[7, 1], [0, 0]]
        assert events.watched().tolist() == [[True, False]] * 2


def test_censored_counts_are_their_lower_bound(read):
    with pytest.warns(TorchbarWarning, match="3 count.s. are censored"):
        assert counts_in(read("t,a\n0,5-9\n1,>=20\n2,100+\n3,<1\n", "t")) == [[5, 20, 100, 0]]


def test_negative_counts_are_corrections_on_request(read):
    text = "t,a,b\n0,3,0\n1,-1,2\n"
    with pytest.raises(InputError, match=r"row 3.*corrections=True"):
        read(text, "t")
    assert counts_in(read(text, "t", corrections=True)) == [[3, 0], [0, 2]]


NEW = np.array([[1, 0, 0, 2, 0, 1, 0, 3], [0, 0, 1, 0, 0, 4, 1, 0]])
TOTALS = NEW.cumsum(1)
LONG = {"t": np.tile(range(8), 2)[::-1], "n": np.repeat([1, 0], 8), "k": TOTALS.ravel()[::-1]}


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (TOTALS.T, {}),
        ({"t": range(8), "a": TOTALS[0], "b": TOTALS[1]}, {"time": "t"}),
        (LONG, {"time": "t", "node": "n", "count": "k", "bin_width": 1}),
        ({"n": ["a", "b"], **dict(enumerate(TOTALS.T))}, {"layout": "dates_across"}),
    ],
)
def test_running_totals(data, options):
    with pytest.warns(TorchbarWarning, match="cumulative=True"):
        read_events(data, **options)
    options = options | {"cumulative": True}
    assert counts_in(read_events(data, **options)) == NEW.tolist()
    late = read_events(data, **options | {"start": 4, "bin_width": 2})
    assert counts_in(late) == [[1, 3], [4, 1]]


def test_totals_that_fall_pause_or_start_high():
    with pytest.warns(TorchbarWarning, match="fall 1 time|start far above") as caught:
        events = read_events(np.array([[0, 3, 2, 3], [500, 501, np.nan, 503]]).T, cumulative=True)
    assert len(caught) == 2 and counts_in(events) == [[0, 3, 0, 1], [0, 1, 0, 2]]
    assert events.watched()[:, 1].tolist() == [False, True, False, True]


def test_totals_need_counts(read):
    with pytest.raises(InputError, match="cumulative needs counts"):
        read("t,n\n0,a\n", "t", "n", 1, cumulative=True)


def test_a_panel_without_count_is_warned_of(read):
    rows = "".join(f"{t},{n},{age},{t % 2}\n" for t in range(4) for n in "ab" for age in "xy")
    with pytest.warns(TorchbarWarning, match="'ill'.*set count"):
        read("t,n,age,ill\n" + rows, "t", "n", 1)
