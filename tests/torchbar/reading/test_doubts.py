"""Totals, marks, footers and skipped rows: read right, or warned of."""

import numpy as np
import polars as pl
import pytest

from torchbar import InputError, TorchbarWarning, read_events
from torchbar.events import counts_of
from torchbar.reading.formats import tables

pytestmark = pytest.mark.filterwarnings("error")
ACROSS = {"layout": "dates_across", "node": "n"}
LOG = {"time": "t", "node": "n", "count": "k", "bin_width": 1}
PARTS = np.random.default_rng(0).poisson([1, 2, 3], (12, 3))


def answer(events):
    return *events.shape, len(events.cells), counts_of(events).sum()


def layouts(counts):
    """The same table in each layout with counts."""
    wide = pl.DataFrame(counts, list("abcde")[: counts.shape[1]], nan_to_null=True)
    across = wide.transpose(include_header=True, header_name="n", column_names=map(str, range(12)))
    log = wide.with_row_index("t").unpivot(index="t", variable_name="n", value_name="k")
    return [(wide, {}), (across, ACROSS), (log, LOG)]


@pytest.mark.parametrize("change", ["none", "withheld", "unlisted", "subtotal"])
def test_a_node_that_is_the_sum_of_the_others(change):
    counts = np.c_[PARTS.sum(1), PARTS].astype(float)
    if change == "withheld":
        counts[1:8, 2], counts[9, 0] = np.nan, np.nan
    counts[::3, 0] += change == "unlisted"
    if change == "subtotal":
        counts = np.c_[counts[:, :2], PARTS[:, 1:].sum(1), PARTS[:, 0] + 0.0, PARTS[:, 1:].sum(1)]
    for data, options in [*layouts(counts), (counts, {})]:
        with pytest.warns(TorchbarWarning, match="'[a0]' seems to be the sum"):
            read_events(data, **options, marks={"": None})


def test_a_total_that_always_has_a_few_more():
    parts = np.random.default_rng(0).poisson([50, 60, 90], (30, 3))
    with pytest.warns(TorchbarWarning, match="'3' seems to be the sum"):
        read_events(np.c_[parts, parts.sum(1) + 3])


def test_a_last_row_of_sums_is_a_footer(read):
    assert answer(read("t,a,b\n0,1,0\n1,2,2\nSumme,3,2", "t")) == (2, 2, 3, 5)
    with pytest.raises(InputError, match="'Summe'"):
        read("t,a,b\n0,1,0\n1,2,2\nSumme,3,1", "t")


def test_twins_and_small_tables_have_no_total():
    generator = np.random.default_rng(0)
    tables = [PARTS[:, [0, 0]], np.c_[PARTS[:, [2, 2]], np.eye(12)[0]], np.ones((9, 3))]
    tables += [generator.random((8, 3)) < 0.3 for _ in range(50)]
    assert not any(read_events(table).summary["warnings"] for table in tables)


@pytest.mark.parametrize("label", ["00+", ""])
@pytest.mark.parametrize("sexes", [["f", "m"], ["f", "m", "both"]])
def test_a_stratum_that_is_the_sum_of_the_others(read, label, sexes):
    cube = np.random.default_rng(1).poisson(3, (2, 2, 2, 4))  # node, age, sex, time
    for axis in (1, 2):
        cube = np.concatenate([cube, cube.sum(axis, keepdims=True)], axis)
    series = {
        f"{'ab'[n]},{['young', 'old', label][age]},{sexes[sex]},7": cube[n, age, sex]
        for n, age, sex in np.ndindex(2, 3, len(sexes))
    }
    log = [f"{key},{t},{k}" for key, counts in series.items() for t, k in enumerate(counts)]
    across = [",".join([key, *map(str, counts)]) for key, counts in series.items()]
    where = {"age": label} | ({"sex": "both"} if "both" in sexes else {})
    for header, rows, options in (("t,k", log, LOG), ("1,2,3,4", across, ACROSS)):
        text = "\n".join([f"n,age,sex,code,{header}", *rows])
        with pytest.warns(TorchbarWarning) as caught:
            read(text, **options)
        assert [f"where={where}" in str(each.message) for each in caught] == [True]
        assert answer(read(text, **options, where=where))[3] == cube[:, 2, 2].sum()


@pytest.mark.parametrize("mark", ["-", ".", "", "NA", "X", "<5", "0-4"])
def test_a_mark_is_warned_of_until_its_meaning_is_given(read, mark):
    for text, options in (
        (f"n,1,2\na,1,{mark}\nb,{mark},3\n", ACROSS),
        (f"t,a,b\n1,1,{mark}\n2,{mark},3\n", {"time": "t"}),
        (f"t,n,k\n1,a,1\n1,b,{mark}\n2,a,{mark}\n2,b,3\n", LOG),
    ):
        with pytest.warns(TorchbarWarning, match="marks"):
            read(text, **options)
        for meaning, total, gaps in ((0, 4, 0), (2, 8, 0), (None, 4, 2)):
            events = read(text, **options, marks={mark: meaning})
            assert (answer(events)[3], len(events.gaps)) == (total, gaps)


def test_marks_may_be_words_or_numbers(read):
    assert answer(read("t,a,b\n0,1,nil\n1,2,Nil\n", "t", marks={"nil": 0})) == (2, 2, 2, 3)
    for counts in ([1, 999, -1], [1.0, 999.0, -1.0], ["1", "999", "-1"]):
        events = read_events({"a": counts}, marks={999: None, -1: 0})
        assert answer(events) == (3, 1, 1, 1) and events.gaps.tolist() == [[0, 1, 2]]
    for marks in (["-"], {"-": "zero"}, {"-": -1}, {"absent": 2}):
        with pytest.raises(InputError, match="marks"):
            read("t,a\n0,1\n", "t", marks=marks)


def test_steps_that_a_table_skips(read):
    for text, options in (
        ("t,n,k\n0,a,0\n0,b,2\n1,a,1\n1,b,0\n4,a,0\n4,b,3\n", LOG),
        ("t,a,b\n0,0,2\n1,1,0\n4,0,3\n", {"time": "t"}),
        ("n,0,1,4\na,0,1,0\nb,2,0,3\n", ACROSS),
    ):
        with pytest.warns(TorchbarWarning, match="skips 2 of 5 steps"):
            read(text, **options)
        assert not len(read(text, **options, marks={"absent": 0}).gaps)
        gaps = read(text, **options, marks={"absent": None}).gaps
        assert gaps.tolist() == [[0, 2, 4], [1, 2, 4]]
    assert not len(read("t,n,k\n0,a,1\n0,b,2\n4,a,1\n4,b,3\n", **LOG).gaps)


FOOTERS = [
    "\nSource: made up",
    "Source: made up, 2021",
    "\nNote: counts may change, so ask the office, or wait, or not, at all\n\n* provisional\n",
    "These counts are only provisional",
    '\nFootnotes\n1,"Some counts are not final"\n2,See the notes on methods',
    "\nSymbols\n:,not available\nx,kept secret",
    "\nDownloaded 2021-03-04\n---\n",
]


@pytest.mark.parametrize("footer", FOOTERS)
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("n,1,2,3\nHill,1,0,2\nVale,0,1,1\n", ACROSS),
        ("date,a,b\n2021-01-04,1,0\n2021-01-05,0,1\n2021-01-06,2,1\n", {}),
        ("step,a,b\n1,1,0\n2,0,1\n3,2,1\n", {}),
        ("a,b\n1,0\n0,1\n2,1\n", {}),
        ("t,n,k\n0,Hill,1\n1,Vale,1\n2,Hill,2\n2,Vale,1\n", LOG),
        ("a,b\n0.5,1.5\n2.1,2.5\n2.2,\n", {"bin_width": 1}),
    ],
)
def test_footers_are_left_out(read, text, options, footer):
    if footer == FOOTERS[1] and options is ACROSS:
        footer = "\n" + footer  # or it could be a node with one count
    events = read(text + footer, **options)
    assert answer(events) == (3, 2, 4, 5) and not len(events.gaps) and events.summary["footer"]


def test_labels_in_the_last_rows_of_a_log_are_no_footer(read):
    assert answer(read("n,t\n1,0\n2,1\n(other),1\n(other),2", "t", "n", 1)) == (3, 3, 4, 4)


def test_a_footer_may_straddle_two_batches(read, monkeypatch):
    monkeypatch.setattr(tables, "CELLS_A_BATCH", 1)
    events = read("t,n\n" + "0,a\n" * 4094 + "Note: this\n" * 5, "t", "n", 1)
    assert answer(events) == (1, 1, 1, 4094)


@pytest.mark.parametrize(
    "last", ["Isle of Man,,", "\nIsle of Man,,4", "Zone 2: east,1,X", "\nFord,X,X"]
)
def test_last_nodes_are_no_footer(read, last):
    marks = {"": 0, "X": None}
    assert len(read(f"n,1,2\nHill,1,0\n{last}\n", **ACROSS, marks=marks).nodes) == 2


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,n\n0,a\n,b\n,a\n2,b", LOG | {"count": None}, "Of 4 rows, 2 with no time"),
        ("t,n,value\n0,a,5\n1,b,2\n7,a,7", LOG | {"count": None}, "'value'.*set count"),
        ("t,a\n1,1\n2,4\n2,4\n3,0", {"time": "t"}, "added up"),
        ("n,51,52,1,2\na,1,0,2,0", ACROSS, "counted on"),
        ("n,3,4,1,2\na,1,0,2,0", ACROSS, "sorted"),
        ("n,44256,44257\na,1,0", ACROSS, "time_unit='excel'"),
        ("t,a\n2103-09-01,1\n2103-09-02,0", {}, "far from the present"),
        ("t,a\n1021-09-01,1\n1021-09-02,0", {}, "far from the present"),
        ("t,n,k\n21/03/09,a,1\n21/03/10,a,1", LOG | {"bin_width": "1y"}, "'%y/%m/%d'"),
    ],
)
def test_guesses_are_voiced(read, text, options, message):
    with pytest.warns(TorchbarWarning, match=message):
        read(text, **options)


def test_weeks_keep_the_order_of_their_season(read):
    with pytest.warns(TorchbarWarning):
        events = read("n,51,52,1,2\na,1,0,2,3", **ACROSS)
    assert events.to_dense(counts=True).T.tolist() == [[1, 0, 2, 3]]


def test_what_could_be_read_in_two_ways_is_asked_about(read):
    text, options = "a,0,2,0,1\nb,1,0,0,3\n", ACROSS | {"node": 0}
    with pytest.raises(InputError, match="Set header"):
        read(text, **options)
    assert answer(read(text, **options, header=False)) == (4, 2, 4, 7)
    log = "day,clock,n\n210309,101500,a\n210311,121500,a\n", ["day", "clock"], "n", "1d"
    with pytest.raises(InputError, match="time_format, such as '%y%m%d'"):
        read(*log)
    with pytest.raises(InputError, match="time_format, such as '%y%m%d'"):
        read("day,n\n200309,a\n200311,a", "day", "n", "1d")
    assert str(read(*log, time_format="%y%m%d").times()[-1]).startswith("2021-03-11")


def test_a_second_column_of_dates_is_no_node(read):
    assert read("from,to,a\n2021-01-03,2021-01-09,1\n2021-01-10,2021-01-16,0", "from").nodes == [
        "a"
    ]


def test_empty_cells_among_event_times_are_no_loss(read):
    assert answer(read("a,b\n,\n0.5,\n,1.5\n2.5,\n", bin_width=1)) == (3, 2, 3, 3)


def test_a_column_of_bounds_does_not_set_the_span(read):
    assert len(read("a,Sweep_Stop\n0.5,900\n1.5,\n", bin_width=1, nodes=["a"])) == 2


def test_no_message_is_longer_than_a_screen(read):
    with pytest.raises(InputError, match=r"(?s)row 3.*time_format") as error:
        read('t,n\n2020-01-01,a\n"' + "1 x\n" * 9000 + '",a', "t", "n", "1d")
    with pytest.warns(TorchbarWarning, match="two nodes") as caught:
        events = read(f"t,n\n0,{'a' * 9000}\n0,{'A' * 9000}", "t", "n", 1)
    for message in (error.value, caught[0].message, *events.summary["warnings"]):
        assert len(str(message)) <= 1500
    assert "\n" not in str(InputError("line\n" * 30))
