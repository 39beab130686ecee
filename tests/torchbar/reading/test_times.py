"""Frame times, week numbers, and other ways to write a time."""

from datetime import date, datetime, timedelta
from fractions import Fraction

import numpy as np
import pytest

from torchbar import InputError, TorchbarWarning, read_events

pytestmark = pytest.mark.filterwarnings("error")
FRAMES = np.flatnonzero(np.random.default_rng(0).random(6000) < 0.3)


def events_at(times, width, **options):
    columns = times if isinstance(times, dict) else {"t": times}
    nodes = ["a"] * len(next(iter(columns.values())))
    return read_events(columns | {"n": nodes}, list(columns), "n", width, **options)


def starts(events):
    return events.times()[events.cells].astype("datetime64[us]").tolist()


@pytest.mark.parametrize("rate", [30, 29.97, 30000 / 1001, 7, 25, 59.9401234567])
@pytest.mark.parametrize(
    "save",
    [np.float64, np.float32, *(np.vectorize(form.format) for form in ("{:.3f}", "{:.6f}", "{:g}"))],
)
@pytest.mark.parametrize("frames", [1, 2])
def test_frame_times_land_in_their_own_bin(rate, save, frames):
    events = events_at(save(FRAMES / rate), frames / rate, start=0)
    np.testing.assert_array_equal(events.cells, np.unique(FRAMES // frames))


@pytest.mark.parametrize("width", [1 / 30, Fraction(1, 30), "1/30", "1/30s"])
def test_fractions_as_widths(width):
    events = events_at(np.r_[FRAMES / 30, 300.0261], width, time_unit="s")
    np.testing.assert_array_equal(events.cells + FRAMES[0], np.r_[FRAMES, 9000])


def test_frame_times_on_the_unix_clock():
    events = events_at(1.6e9 + FRAMES / 30, "1/30s")
    np.testing.assert_array_equal(events.cells, FRAMES - FRAMES[0])


def test_frame_times_cut_to_whole_milliseconds():
    np.testing.assert_array_equal(events_at(FRAMES * 1000 // 30, "100/3", start=0).cells, FRAMES)


def test_times_off_any_grid_are_not_moved():
    milliseconds = np.random.default_rng(0).integers(0, 100_000, 1000)
    events = events_at(milliseconds / 1000, "1/30", start=0)
    np.testing.assert_array_equal(events.cells, np.unique(milliseconds * 30 // 1000))


@pytest.mark.parametrize(
    ("times", "width", "message"),
    [
        (np.float32(40_000 + FRAMES / 997), 0.002, "float32.*too coarse"),
        (FRAMES / 30, 0.05, "1.5 of its steps"),
        ((FRAMES / 30).round(3), 0.04, "1.2 of its steps"),
        (FRAMES / 30, 0.01, "0.3 of its steps"),
        (FRAMES / 30 + np.sin(FRAMES) / 1000, "1/30", "both sides of the edges"),
    ],
)
def test_widths_that_the_times_cannot_bear(times, width, message):
    with pytest.warns(TorchbarWarning, match=message):
        events_at(times, width)


MONDAYS = [datetime(2019, 12, 2) + timedelta(weeks=week) for week in range(70)]


def spelled(form):
    return [day.strftime(form) for day in MONDAYS]


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        *(({"t": spelled(form)}, {}) for form in ("%G-W%V", "%GW%V", "%G week %V", "W%V %G")),
        *(({"year_week": spelled(form)}, {}) for form in ("%G-%V", "%G%V", "%G_%V")),
        (
            {"t": list(map(int, spelled("%G%V")))},
            {"width": 1, "weeks": "iso", "start": 201949, "end": 202114},
        ),
        ({"t": spelled("%G-W%V")}, {"time_format": "%G-W%V", "start": "2019-W49"}),
        ({"t": spelled("%V/%G")}, {"time_format": "%V/%Y"}),
        ({"t": spelled("%Y-%W")}, {"time_format": "%Y-%W"}),
        ({"year": spelled("%G"), "week": spelled("%V")}, {}),
        ({"KW": list(map(int, spelled("%V"))), "Jahr": spelled("%G")}, {}),
        ({"year": spelled("%G.0"), "week": spelled("%V.0")}, {}),
        ({"a": spelled("%G"), "b": spelled("%V")}, {}),
    ],
)
def test_iso_weeks(columns, options):
    events = events_at(columns, **{"width": "1w"} | options)
    assert len(events) == 70 and starts(events) == MONDAYS


def test_the_numbering_of_weeks_shows_in_week_53():
    mmwr = events_at({"year": [2014, 2014, 2015], "week": [52, 53, 1]}, "1w")
    assert len(mmwr) == 3 and starts(mmwr)[0] == datetime(2014, 12, 21)
    assert len(events_at({"year": [2015, 2016], "week": [52, 1]}, "1w")) == 2
    assert len(events_at({"year": [2015, 2016], "week": [52, 1]}, "1w", weeks="iso")) == 3
    with pytest.raises(InputError, match=r"row 1.*no week of that year by ISO"):
        events_at({"year": [2014, 2014], "week": [52, 53]}, "1w", weeks="iso")


@pytest.mark.parametrize(
    ("text", "time", "first"),
    [
        ("month,a\n202211,1\n202212,1\n202301,1", "month", date(2022, 11, 1)),
        ("t,a\n202211,1\n202212,1\n202301,1", "t", date(2022, 11, 1)),
        ("t,a\n2022Q3,1\n2022Q4,1\n2023Q1,1", None, date(2022, 7, 1)),
        ("year,quarter,a\n2022,3,1\n2022,4,1\n2023,1,1", None, date(2022, 7, 1)),
        ("year,week,a\n2023,1,1\n2023,2,1\n2023,3,1", None, date(2023, 1, 2)),
        ("year,doy,a\n2023,1,1\n2023,2,1\n2023,3,1", ["year", "doy"], date(2023, 1, 1)),
    ],
)
def test_keys_of_a_wide_table_leave_no_gap(read, text, time, first):
    events = read(text, time)
    assert (events.nodes, len(events), starts(events)[0].date()) == (["a"], 3, first)


def test_numbers_that_only_resemble_keys_stay_numbers():
    assert len(events_at([200_010, 200_099, 200_105], 1)) == 96


MOMENTS = [datetime(1969, 3, 1, 10, 0, 5, 100_000), datetime(2023, 11, 12, 23, 4, 6, 25_000)]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S,%f", "%Y%m%d%H%M%S%f", "%d/%m/%y %H:%M:%S:%f", "%y-%m-%d %H:%M:%S.%f",
        "%Y-%j %H", "%Y-%m-%d %H", "%m/%d/%Y %I %p", "%G-W%V-%u", "%Y-%m-%d %I:%M", "%c", "%Y",
        "%b %Y", "%H.%M.%S %f, %d %B %Y",
    ],
)  # fmt: skip
def test_formats_mean_what_they_do_to_python(form):
    for moment in MOMENTS:
        text = moment.strftime(form).replace("100000", "1").replace("025000", "025")
        assert starts(events_at([text], "1ms", time_format=form)) == [datetime.strptime(text, form)]


@pytest.mark.parametrize(
    "columns",
    [
        {"t": ["Wed Mar  1 09:30:00 2023", "Wed Mar 01 00:05:00 2023"]},
        {"t": ["Wed Mar 01 09:30:00 +0000 2023", "Wed Mar 01 00:05:00 UTC 2023"]},
        {"t": ["01/Mar/2023:09:30:00 +0100", "2023-03-01T00:05+01:00"]},
        {"t": ["Mar  1 09:30:00", "Mar 01 00:05:00"]},
        {"date": ["2023-03-01"] * 2, "time": [930, 5]},
        {"date": [20230301] * 2, "time": ["093000", "500"]},
        {"year": [2023] * 2, "month": [3] * 2, "day": [1] * 2, "hhmm": [930, 5]},
    ],
)
def test_logs_of_machines(columns):
    assert events_at(columns, "1min", start="2023-03-01").cells.tolist() == [5, 570]


def test_bare_clock_times_are_not_guessed():
    columns = {"date": ["2023-03-01"] * 2, "time": [9, 14]}
    with pytest.raises(InputError, match="an hour or minutes"):
        events_at(columns, "1h")
    events = events_at(columns | {"time": [130, 5]}, "1min", time_format="%Y-%m-%d %H%M")
    assert len(events) == 86
    assert len(events_at({"time": [130, 5]}, "1min", time_format="%H%M")) == 86
    day_first = {"date": ["01/03/2023"] * 2, "time": [130, 5]}
    assert len(events_at(day_first, "1min", time_format="%d/%m/%Y")) == 86


@pytest.mark.parametrize(
    ("days", "steps"),
    [(["Dec 31", "Jan  2"], 3), (["Feb 28", "Mar  1"], 2), (["Mar  1", "Feb 29"], 2)],
)
def test_dates_without_a_year(days, steps):
    with pytest.warns(TorchbarWarning, match="year of the dates is unknown"):
        events = events_at([f"{day} 10:00:00" for day in days], "1d")
    assert len(events) == steps
