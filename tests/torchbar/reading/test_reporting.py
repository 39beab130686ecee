"""Tables as health agencies publish them: releases, triangles, exports and weeks."""

import numpy as np
import polars as pl
import pytest

from torchbar import InputError, TorchbarWarning, read_events
from torchbar.data.lateness import as_it_stood

FIRST = np.datetime64("2024-01-01")  # a Monday
TRIANGLE = np.array([[4, 2, 1], [6, 3, 0], [5, 2, -1], [7, -1, -1]])  # -1: not yet due


def counts(events):
    return events.to_dense(counts=True).ravel().tolist()


def releases():
    week, delay = np.nonzero(TRIANGLE >= 0)
    rows = [(w, d, TRIANGLE[w, : d + 1].sum()) for w, d in zip(week, delay, strict=True)]
    week, delay, cases = np.array([*rows, (0, 3, 7)]).T
    return {"as_of": FIRST + 7 * (week + delay) + 6, "week": FIRST + 7 * week, "cases": cases}


def read(table, **options):
    return read_events(pl.DataFrame(table).with_columns(at=pl.lit("a")), "week", "at", **options)


def test_releases_are_read_by_their_changes():
    events = read(releases(), bin_width="1w", count="cases", reported="as_of")
    assert counts(events) == [7, 9, 7, 7] and counts(as_it_stood(events, 2)[:2]) == [6, 6]
    earlier = read(releases(), bin_width="1w", count="cases", reported="as_of", as_of="2024-01-14")
    assert counts(earlier) == [6, 6]
    with pytest.warns(TorchbarWarning, match="set reported='as_of'"):
        read(releases(), bin_width="1w", count="cases")


def test_a_triangle_is_read_with_its_delays():
    table = pl.DataFrame(TRIANGLE, ["d0", "d1", "d2"]).select(pl.all().replace(-1, None))
    table, columns = table.with_columns(week=FIRST + 7 * np.arange(4)), table.columns
    events = read(table, bin_width="1w", count=columns)
    assert counts(events) == [7, 9, 7, 7] and counts(as_it_stood(events, 2)[:2]) == [6, 6]
    share = events.arrivals.shares_at(np.array([3]), ["a"]).item()
    assert share == pytest.approx(15 / 22 * 15 / 16, abs=0.06)
    with pytest.raises(InputError, match="not with each other"):
        read(table, bin_width="1w", count=columns, reported="week")


def line_list(days=200, rate=30, delays=lambda random, size: random.poisson(3, size)):
    random = np.random.default_rng(0)
    day = random.integers(days, size=rate * days)
    rows = {"onset": FIRST + day, "told": FIRST + day + delays(random, len(day))}
    return pl.DataFrame(rows).with_columns(at=random.choice([*"ab"], len(day)))


def test_an_export_by_date_of_report_loses_its_thin_start():
    rows = line_list(delays=lambda random, size: (random.pareto(2, size)).astype(int).clip(0, 150))
    rows = rows.filter(pl.col("told").is_between(FIRST + 170, FIRST + 199))
    with pytest.warns(TorchbarWarning, match="cut off by the export"):
        events = read_events(rows, "onset", "at", "1d", reported="told")
    assert events.times()[0] == FIRST + 170 and len(events) == 30
    assert sum(counts(events)) == len(rows.filter(pl.col("onset") >= FIRST + 170))
    kept = read_events(rows, "onset", "at", "1d", "2024-01-01", reported="told")
    assert sum(counts(kept)) == len(rows)


def test_blank_onsets_that_gather_at_the_end_get_a_warning():
    rows = line_list().filter(pl.col("told") < FIRST + 200)
    blank = (pl.col("told") > FIRST + 192) & (pl.int_range(pl.len()) % 2 == 0)
    with pytest.warns(TorchbarWarning, match=r"[45]\d% of the latest reports have no time"):
        read_events(
            rows.with_columns(onset=pl.when(~blank).then("onset")),
            "onset",
            "at",
            "1d",
            reported="told",
        )


@pytest.mark.parametrize("options", [{}, {"bin_width": "1w"}, {"bin_width": "1w", "weeks": "mmwr"}])
def test_weeks_that_are_dated_by_their_last_day_keep_their_dates(options):
    saturdays = FIRST + 5 + 7 * np.arange(6)
    events = read_events(
        {"date": saturdays, "a": np.arange(6) + 2}, "date", layout="wide", **options
    )
    assert (events.times() == saturdays).all() and events.summary["dated_by"] == "last day"


def test_weeks_moves_the_bins_of_a_log_or_is_said_not_to():
    rows = line_list(30)
    assert read_events(rows, "onset", "at", "1w", weeks="mmwr").times()[0] == FIRST - 1
    with pytest.warns(TorchbarWarning, match="weeks='mmwr' had no effect"):
        read_events(rows, "onset", "at", "1d", weeks="mmwr")


def test_exclude_comes_before_top():
    table = pl.DataFrame({"a": [3, 1], "b": [2, 9], "c": [1, 0], "all": [6, 10]})
    assert read_events(table, exclude="all").nodes == [*"abc"]
    assert read_events(table, exclude=["all", "b"], top=1).nodes == ["a"]
    with pytest.raises(InputError, match=r"exclude: .* has no 'US'"):
        read_events(table, exclude="US")
    with pytest.raises(InputError, match="leaves no node"):
        read_events(table, exclude=table.columns)
