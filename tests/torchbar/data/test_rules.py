"""Rules for p reach the nodes and the times that they name."""

from datetime import UTC, datetime

import numpy as np
import pytest

from torchbar import InputError, read_events
from torchbar.data.rules import p_from_rules


def log(first, last, width, **options):
    table = {"t": [first, last, last], "who": ["1", "2", "12"]}
    return read_events(table, "t", "who", width, **options)


def changed(events, **rule):
    return p_from_rules([{"p": 1}, {"p": 0.5, **rule}], events) == 0.5


@pytest.mark.parametrize("nodes", ["12", 12, ["12"], {12}, np.array([12])])
def test_one_name_is_not_spelled_out(nodes):
    events = log(0, 3, 1)
    assert [events.nodes[j] for j in np.flatnonzero(changed(events, nodes=nodes)[0])] == ["12"]


@pytest.mark.parametrize(
    "moment",
    [
        "2024-01-01T08:00:00-06:00",
        "2024-01-01 14:00Z",
        "2024-01-01 08:00",
        datetime(2024, 1, 1, 14, tzinfo=UTC),
    ],
)
@pytest.mark.parametrize("zone", [None, "America/Chicago"])
def test_a_moment_with_an_offset_is_that_moment(moment, zone):
    events = log("2024-01-01T00:00:00-06:00", "2024-01-01T23:00:00-06:00", "1h", time_zone=zone)
    assert changed(events, start=moment)[:, 0].tolist() == [False] * 8 + [True] * 16
    assert changed(events, end=moment).sum() == 8


def test_the_repeated_hour_and_bins_on_the_wall_clock():
    zone = {"time_zone": "America/Chicago"}
    night = log("2024-11-03T00:00:00-05:00", "2024-11-03T03:00:00-06:00", "1h", **zone)
    assert changed(night, start="2024-11-03T01:00:00-06:00").argmax() == 2
    days = log("2024-01-01T12:00:00-06:00", "2024-01-05T12:00:00-06:00", "1d", **zone)
    for moment in ("2024-01-03T00:00:00-06:00", "2024-01-03T06:00:00Z", "2024-01-03"):
        assert changed(days, start=moment).argmax() == 2


@pytest.mark.parametrize("width", ["1w", "2d", "1mo"])
def test_weekdays_are_refused_for_bins_of_several_days(width):
    with pytest.raises(InputError, match=r"Rule 2 of p has weekdays.*bin_width of a day"):
        changed(log("2024-01-01", "2024-06-01", width), weekdays="Monday")
