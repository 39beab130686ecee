"""Edges of bins, time zones, gaps and trials, and the refusals."""

import json
import pickle
from decimal import Decimal

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchbar import InputError, TorchbarWarning, read_events


def steps_of(times, width, **options):
    events = read_events({"t": times, "n": ["a"] * len(times)}, "t", "n", width, **options)
    return events.to_dense().nonzero()[:, 0].tolist()


@given(
    origin=st.sampled_from(["0", "-3.7", "1600000000"]),
    width=st.sampled_from(["0.05", "0.001", "0.3", "7"]),
    step=st.integers(1, 10_000),
    convert=st.sampled_from([str, float]),
)
def test_edges_are_exact(origin, width, step, convert):
    edge = Decimal(origin) + step * Decimal(width)
    before = edge - Decimal("1e-9" if convert is str else "1e-6")
    found = steps_of([convert(before), convert(edge)], float(width), start=float(origin))
    assert found == [step - 1, step]


@pytest.mark.filterwarnings("ignore:Of 8 rows")
def test_start_and_end_keep_empty_bins_and_the_summary_adds_up(read):
    text = "t,n\n0,a\n3,a\n3.5,a\n4,\n,b\n5,b\n5,c\n8,b\nTotal,8\n"
    events = read(text, "t", "n", 1, start=1, end=8, top=2)
    assert events.to_dense().T.tolist() == [[0, 0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0, 0]]
    dropped = {
        "no node": 1,
        "no time": 1,
        "before start": 1,
        "at or after end": 1,
        "node not chosen": 1,
    }
    assert events.summary["rows_dropped"] == dropped
    assert (events.summary["rows_read"], events.summary["events_merged"]) == (8, 1)


def test_days_follow_the_clock_on_the_wall():
    evenings = [
        "2021-03-13T23:30:00-06:00",
        "2021-03-14T23:30:00-05:00",
        "2021-03-15T00:10:00-05:00",
    ]
    assert steps_of(evenings, "1d") == [0, 1, 2]
    assert steps_of(evenings, "1d", time_zone="UTC") == [0, 1]
    assert steps_of(evenings, "1h") == [0, 23, 24]
    assert steps_of([time[:19] for time in evenings], "1h", time_zone="America/Chicago") == [
        0,
        23,
        24,
    ]
    assert steps_of(["2021-11-07T01:30-05:00", "2021-11-07T01:30-06:00"], "1h") == [0, 1]


def test_calendar_weeks_and_months():
    days = ["2020-01-31", "2020-02-02", "2020-02-03", "2020-02-29 23:59", "2020-03-01"]
    assert steps_of(days, "1w") == [0, 1, 4] and steps_of(days, "7d") == [0, 4]
    assert steps_of(days, "1mo") == [0, 1, 2] and steps_of(days, "1 quarter") == [0]


def test_times_in_a_zone_are_labelled_by_its_clock():
    log = {"t": ["2021-03-14 01:00", "2021-03-14 03:00"], "n": ["a", "a"]}
    times = read_events(log, "t", "n", "1h", time_zone="America/Chicago").times()
    assert times.astype("datetime64[h]").astype(str).tolist() == ["2021-03-14T01", "2021-03-14T03"]


@pytest.mark.filterwarnings("ignore:.*taken as not watched")
def test_gaps_and_empty_cells_are_not_watched(read):
    events = read(
        "day,a,b\n2020-01-01,1,0\n2020-01-02,,1\n2020-01-04,0,NA\n2020-01-05,2,0\n", "day"
    )
    assert events.watched().int().T.tolist() == [[1, 0, 0, 1, 1], [1, 1, 0, 0, 1]]
    assert events.to_dense().T.tolist() == [[1, 0, 0, 0, 1], [0, 1, 0, 0, 0]]
    assert read("a,b\n1,0\n,\n0,1\n").watched()[:, 0].tolist() == [True, False, True]
    coarse = read("t,a,b\n" + "".join(f"{t},0,1\n" for t in range(12) if t != 4), "t", None, 3)
    assert coarse.watched()[:, 0].tolist() == [True, False, True, True]


def test_remarks_and_comments_are_no_nodes(read):
    with pytest.warns(TorchbarWarning, match="left out: 'note'"):
        assert read("t,a,note\n0,1,fine\n1,0,\n", "t").nodes == ["a"]
    events = read("# Exported: 2019-06-20\n# Unit: s\nu1,u2\n0.1,0.7\n0.9,\n", bin_width=0.5)
    assert events.nodes == ["u1", "u2"] and events.to_dense().tolist() == [[1, 0], [1, 1]]


def test_rounded_frame_times_skip_no_step(read):
    events = read("t,a\n" + "".join(f"{frame / 30:.3f},1\n" for frame in range(500)), "t")
    assert len(events) == 500 and events.watched().all()


def test_trials_have_their_own_spans(read):
    events = read("t,n,run\n100,a,10\n102,b,10\n5,a,9\n6,a,9\n", "t", "n", 1, trial="run")
    assert [trial.times().tolist() for trial in events.trials()] == [[5, 6], [100, 101, 102]]


def test_easytpp_sequences_are_trials_and_keep_silent_types(tmp_path):
    records = [
        {"dim_process": "3", "time_since_start": t, "type_event": [0, 2]} for t in ([0, 2], [1, 1])
    ]
    (tmp_path / "dev.json").write_text("\n".join(map(json.dumps, records)))
    events = read_events(tmp_path / "dev.json", bin_width=1)
    assert events.nodes == ["0", "1", "2"] and list(map(len, events.trials())) == [3, 2]


def test_grid_cells(read):
    events = read(
        "t,x,y\n0,0.3,-0.01\n1,0.39,-0.1\n2,0.29,0\n3,,1\n", "t", ["x", "y"], 1, cell_size=0.1
    )
    assert events.nodes == ["(0.2, 0.0)", "(0.3, -0.1)"]
    assert events.to_dense().T.tolist() == [[0, 0, 1], [1, 1, 0]]


def test_stray_bytes_and_quotes_lose_no_row(read):
    text = 't,n,note\n0,é,5" pipe\n1,é,\0\n2,è,6" pipe\n3,è,'.encode() + b"\xff\n"
    with pytest.warns(TorchbarWarning, match="not clean UTF-8"):
        events = read(text, "t", "n", 1)
    assert events.nodes == ["è", "é"] and events.to_dense().sum() == 4
    late = b"t,n\n" + b"0,a\n" * 100_000 + "1,é\n2,è\n".encode("cp1252")
    with pytest.warns(TorchbarWarning, match="set encoding"):
        assert read(late, "t", "n", 1).nodes == ["a", "è", "é"]


@pytest.mark.parametrize(
    ("text", "width", "message"),
    [
        ("0,1\n1,NA\n", 1, "'NA' was kept as a node"),
        ("0,1\n1,1.0\n", 1, "two nodes"),
        ("0,east\n1,East.\n", 1, "two nodes"),
        ("0,a\n1,Total\n", 1, "If it is a sum"),
        ("0,a\n1,a\n", "5ms", "read as seconds"),
        ("".join(f"2020-01-{day},a\n" for day in range(1, 30)) + "1970-01-01,a\n", "1d", "slip"),
    ],
)
def test_doubts_are_voiced(read, text, width, message):
    with pytest.warns(TorchbarWarning, match=message):
        read("t,n\n" + text, "t", "n", width)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("01/02/2020,a\n03/04/2020,a", {}, "row 2.*month or the day first.*'%d/%m/%Y'"),
        ("13/02/2020,a\n02/13/2020,a", {}, "follow no one order"),
        ("2020-01-01,a\n\nsoon,a", {}, "row 4: 'soon' in 't' is not a date"),
        ("2020-01-01,a\n2020-02-30,a", {}, "row 3"),
        ("2020-01-01,a", {"time_format": "%d/%m/%Y"}, "does not match"),
        ("2020-01-01,a", {"bin_width": 7}, "needs a unit"),
        ("2020-01-01,a", {"bin_width": "1M"}, "bin_width must be"),
        ("2020-01-01,a", {"node": "place"}, "no column 'place'.*'t', 'n'"),
        ("2020-01-01,a", {"nodes": ["b"]}, "has no 'b'"),
        ("2020-01-01,a", {"where": {"n": "A"}}, "which holds 'a'"),
        ("2020-01-01,a", {"start": "2021-01-01"}, "No row"),
        ("2020-01-01,a", {"end": "2019-01-01"}, "must come after"),
        ("2020-01-01,a", {"time_zone": "Mars"}, "time_zone"),
        ("2020-01-01,a\n2020-01-02,b,c\n2020-01-02,b", {}, "row 3 has more fields"),
        ('2020-01-01,a\n2020-01-02,"b\n2020-01-03,c', {}, "row 3.*never closed"),
        ("2020-01-01T00:00Z,a\n2020-01-01T01:00,a", {}, "offset from UTC"),
        ("2021-03-14 02:30,a", {"time_zone": "America/Chicago", "bin_width": "1h"}, "skipped"),
        (
            "2000-01-01,a\n2020-01-01,a",
            {"bin_width": "1ms"},
            "631,152,000,001 steps.*TB.*max_steps",
        ),
        ("2020-01-01,a\n9999-12-31,a", {}, "9999-12-31.*steps"),
        ("".join(f"2020-01-01,{row}\n" for row in range(300)), {}, "row id"),
        ('"1,234",a', {"bin_width": 1}, "Set decimal"),
        ("5,a\n9,a", {}, "time_unit"),
        (
            "0.5,1\n0.7,2\n3.1,1\n3.15,2\n9,1\n9.37,1\n9.9,3",
            {"node": None, "bin_width": 1},
            "set node",
        ),
        ("2020-01-01,a", {"node": None}, "not a count"),
        ("", {}, "no usable rows"),
    ],
)
def test_refusals_name_the_cause(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(f"t,n\n{text}\n", **{"time": "t", "node": "n", "bin_width": "1d"} | options)


@pytest.mark.filterwarnings("error")
def test_listing_the_nodes_settles_the_doubt_about_others(read):
    assert read("t,n\n0,1\n1,NA\n2,Total\n", "t", "n", 1, nodes=[1]).nodes == ["1"]


def test_a_point_that_may_group_thousands_is_not_guessed(read):
    text = "t;n\n950;a\n1.200;a\n"
    with pytest.raises(InputError, match=r"row 3: '1\.200' could have a decimal point"):
        read(text, "t", "n", 1, 0)
    assert [len(read(text, "t", "n", 1, 0, decimal=mark)) for mark in ",."] == [1201, 951]
    assert len(read(text + "0.125;a\n", "t", "n", 1, 0)) == 951


def test_limits_can_be_raised(read):
    rows = "".join(f"2020-01-01,{row}\n" for row in range(300))
    assert len(read("t,n\n" + rows, "t", "n", "1d", max_nodes=300).nodes) == 300
    assert len(read("t,n\n1700-01-01,a\n2020-01-01,a", "t", "n", "1y", "1700", "2021")) == 321


def test_pickles_are_never_opened(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "opened"), "w")

    (tmp_path / "a.csv").write_bytes(pickle.dumps(Trap()))
    np.save(tmp_path / "b.npy", np.array([Trap()]))
    np.savez(tmp_path / "c.npz", x=np.array([Trap()]))
    torch.save(Trap(), tmp_path / "d.pt")
    for path in list(tmp_path.iterdir()):
        with pytest.raises(InputError, match="pickle, which can run any code"):
            read_events(path)
    assert not (tmp_path / "opened").exists()
