"""Dates across the top, columns that are no nodes, and the limits."""

import tracemalloc
from datetime import date, timedelta

import pytest

from torchbar import InputError, TorchbarWarning

pytestmark = pytest.mark.filterwarnings("error")
ROWS = "north,b,1.5,0,2,0,1\n,a,2.5,1,0,0,3\nsouth,b,3.5,1,1,0,0\n"


def across(form, days=7):
    dates = [(date(2020, 12, 14) + timedelta(days * k)).strftime(form) for k in range(4)]
    return f"district,region,lat,{','.join(dates)}\n{ROWS}"


@pytest.mark.parametrize(
    ("form", "days"),
    [
        *((form, 1) for form in ("%Y-%m-%d", "%m/%d/%y", "X%m.%d.%y", "%d %b %Y", "%Y%m%d")),
        *((form, 7) for form in ("%G-W%V", "week_%G%V", "cases_%Y-%m-%d")),
        *((form, 31) for form in ("%b %Y", "%Y-%m", "%Y%m")),
        ("%Y", 366),
        ("day %d", 1),
    ],
)
def test_dates_across(read, form, days):
    events = read(across(form, days), node="region", layout="dates_across")
    assert events.nodes == ["b", "a"] and events.watched().all()
    assert events.to_dense(counts=True).T.tolist() == [[1, 3, 0, 1], [1, 0, 0, 3]]


def test_dates_across_as_pandas_saves_them(read):
    text = ",2020-01-22,2020-01-23\na,1,0\nb,0,1\n"
    assert read(text, layout="dates_across").nodes == ["a", "b"]
    with pytest.raises(InputError, match="dates_across"):
        read(text)


def test_dates_across_take_the_usual_options(read):
    text, options = across("%Y-%m-%d"), {"layout": "dates_across", "node": "region"}
    south = read(text, **options, where={"district": "south"}, bin_width="2w")
    assert south.nodes == ["b"] and south.to_dense(counts=True).tolist() == [[2], [0]]
    both = read(text, **options | {"node": ["region", "district"]})
    assert both.nodes == ["b / north", "a", "b / south"]
    with pytest.raises(InputError, match=r"Set node.*'district', 'region', 'lat'"):
        read(text, layout="dates_across")


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%G-W%V", "%Y%m%d", "%b-%y", "Week %V"])
@pytest.mark.parametrize("options", [{}, {"node": "region"}, {"bin_width": "1w"}])
def test_dates_never_become_nodes_unasked(read, form, options):
    with pytest.raises(InputError, match="layout='dates_across'"):
        read(across(form), **options)


@pytest.mark.parametrize(
    ("text", "options", "nodes", "message"),
    [
        ("date,year,week,a\n2023-01-02,2023,1,1\n2023-01-09,2023,2,0", {}, ["a"], "'year', 'week'"),
        ("a,Sweep_Start,Sweep_Stop\n0.1,0,9\n0.3,,", {"bin_width": 0.1}, ["a"], "'Sweep_Start'"),
        ("week,a\n51,1\n52,0\n1,1", {"time": "week"}, ["a"], "without a year|skips"),
        ("date,a\n44986,1\n44987,0", {"time": "date"}, ["a"], "time_unit='excel'"),
        (
            "t,lon,lat\n0,10.5,50.2\n1,0,0\n2,10.5,50.2",
            {"time": "t", "node": ["lon", "lat"], "cell_size": 1, "bin_width": 1},
            ["(10, 50)"],
            r"1 row.s. at \(0, 0\)",
        ),
    ],
)
def test_what_is_no_node_is_named(read, text, options, nodes, message):
    with pytest.warns(TorchbarWarning, match=message):
        assert read(text, **options).nodes == nodes


def test_a_short_header_of_numbers_names_nodes(read):
    events = read('"101" "102"\n"1" 0 2\n"2" 1 0\n"3" 0 0\n')
    assert events.nodes == ["101", "102"] and len(events) == 3


def test_memory_follows_the_rows_not_the_span(read):
    read("t,a\n0,1\n1,0\n", "t")  # loads the modules
    tracemalloc.start()
    events = read("t,a,b\n0,1,0\n1,0,1\n19999999,1,1\n", "t", marks={"absent": None})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6 and events.gaps.tolist() == [[0, 2, 19_999_999], [1, 2, 19_999_999]]


@pytest.mark.parametrize(("lines", "message"), [(1, "single line of 116,000"), (3, "max_nodes")])
def test_too_many_columns(read, lines, message):
    with pytest.raises(InputError, match=message):
        read((" ".join(["0.25"] * 116_000) + "\n") * lines, bin_width=1)
