"""Logs whose last steps are incomplete."""

import numpy as np
import polars as pl
import pytest
import torch
from polars.testing import assert_frame_equal
from scipy import stats

from torchbar import (
    InputError,
    TorchbarWarning,
    backtest,
    estimate_p,
    fit_network,
    forecast_events,
    nowcast_totals,
    read_events,
)
from torchbar.data.lateness import as_it_stood
from torchbar.data.recording import as_recording
from torchbar.events import load_events, save_events

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
FIRST = np.datetime64("2024-01-01")


def log(seed=0, rate=40, days=200, mean_delay=lambda day: 3):
    random = np.random.default_rng(seed)
    day = random.integers(days, size=rate * days)
    told = day + random.poisson(mean_delay(day), len(day))
    return pl.DataFrame(
        {"onset": FIRST + day, "told": FIRST + told, "place": random.choice([*"abc"], len(day))}
    )


def read(rows, day=None, width="1d", **options):
    as_of = None if day is None else str(FIRST + day)
    return read_events(
        rows, "onset", "place", width, **{"reported": "told", "as_of": as_of} | options
    )


def p_by_step(events, p=1.0):
    recording = as_recording(p, events)
    return recording.p[recording.period_of(np.arange(len(events) + 1)), 0]


def test_as_of_gives_the_rows_reported_by_the_end_of_that_day():
    rows = log()
    events, known = read(rows, 150), rows.filter(pl.col("told") <= FIRST + 150)
    plain = read_events(known, "onset", "place", "1d", end=str(FIRST + 151))
    assert torch.equal(events.to_dense(counts=True), plain.to_dense(counts=True))
    assert events.summary["events"] + sum(events.summary["rows_dropped"].values()) == len(rows)
    for other in (read(known), as_it_stood(read(rows), 151)[:151]):
        assert torch.equal(other.to_dense(counts=True), events.to_dense(counts=True))
        np.testing.assert_allclose(p_by_step(other), p_by_step(events))
    assert len(read(rows, 150, reported=None)) == 151


def test_p_falls_as_the_delays_say_and_is_whole_again_in_the_future(tmp_path):
    events = read(log(), 150)
    expected = 0.8 * np.r_[stats.poisson.cdf(np.arange(151)[::-1], 3), 1]
    np.testing.assert_allclose(p_by_step(events, 0.8), expected, atol=0.04)
    np.testing.assert_array_equal(p_by_step(events[140:148]), [*p_by_step(events)[140:148], 1])
    save_events(events, tmp_path / "events.npz")
    np.testing.assert_array_equal(
        p_by_step(load_events(tmp_path / "events.npz")), p_by_step(events)
    )


def test_weekly_bins_on_a_wednesday_and_numbers_for_times():
    expected = stats.poisson.cdf(np.arange(3), 3).sum() / 7
    assert p_by_step(read(log(), 149, "1w"))[-2] == pytest.approx(expected, abs=0.03)
    numbers = log().with_columns((pl.col("onset", "told") - FIRST).dt.total_days())
    events = read_events(numbers, "onset", "place", 1, reported="told", as_of=150)
    np.testing.assert_allclose(p_by_step(events), p_by_step(read(log(), 150)))


def test_recent_delays_count_most():
    events = read(log(mean_delay=lambda day: np.where(day < 120, 6, 2)), 150)
    np.testing.assert_allclose(
        p_by_step(events)[-5:-1], stats.poisson.cdf([3, 2, 1, 0], 2), atol=0.1
    )


@pytest.mark.parametrize(("family", "rate"), [("counts", 40), ("binary", 1)])
def test_forecasts_are_not_dragged_down_and_the_nowcast_holds(family, rate):
    rows = log(rate=rate)
    events = read(rows, 150)
    network, final = (
        fit_network(events, 1, family=family),
        read(rows).to_dense(counts=family == "counts"),
    )
    assert forecast_events(network, events, 1, 3).mean() == pytest.approx(
        final[:200].mean().item(), rel=0.12
    )
    mean, low, high = nowcast_totals(network, events, 1, 7, level=0.99).overall
    assert low <= final[144:151].sum() <= high < 2 * mean and not network.warnings


def test_a_backtest_sees_each_day_as_it_stood():
    rows = log()
    late = (pl.col("onset") < FIRST + 150) & (pl.col("told") >= FIRST + 150)
    first, second = (
        backtest(read(each, 153), 1, 150, 2, family="counts", samples=50).filter(origin=150)
        for each in (rows, rows.filter(~late))
    )
    # The two logs differ in how complete the days forecast are thought to be, and in nothing else.
    ratios = (first["expected"] / second["expected"]).to_numpy().reshape(2, -1)
    np.testing.assert_allclose(ratios / ratios[:, :1], 1, rtol=1e-9)
    assert_frame_equal(first.select("node", "observed"), second.select("node", "observed"))


def test_short_last_steps_get_a_warning_if_no_column_explains_them():
    rows = log()
    cut = read_events(rows.filter(pl.col("told") <= FIRST + 150), "onset", "place", "1d")
    network = fit_network(read(rows, 150, reported=None), 1, family="counts")
    assert (
        not network.warnings
        and "reports are still" in fit_network(cut, 1, family="counts").warnings[0]
    )
    with pytest.warns(TorchbarWarning, match="reports are still coming in"):
        forecast_events(network, cut, 1, 1)


def test_a_last_bin_that_end_cuts_counts_for_its_fraction():
    events = read(log(), width="1w", reported=None, end=str(FIRST + 142))
    np.testing.assert_allclose(p_by_step(events, 0.7)[-3:], [0.7, 0.2, 0.7])
    network = fit_network(events, 1, family="counts")
    assert forecast_events(network, events, 1, 1).sum() == pytest.approx(280, rel=0.06)
    mondays = {"week": FIRST + 7 * np.arange(5), "place": ["a"] * 5, "n": [4] * 5}
    whole = read_events(mondays, "week", "place", "1w", count="n", end=str(FIRST + 30))
    assert (p_by_step(whole) == 1).all()
    assert (
        0
        < estimate_p(read(log(rate=1, days=900), width="2d", reported=None, end=str(FIRST + 801))).p
        <= 1
    )


def test_weekends_booked_on_mondays_get_a_warning():
    wait = (8 - pl.col("onset").dt.weekday()) * (pl.col("onset").dt.weekday() > 5)
    moved = log(days=197).with_columns(onset=pl.col("onset") + pl.duration(days=wait))
    warnings = fit_network(read(moved, reported=None), 1, family="counts").warnings
    assert any("booked on Mondays" in each and "bin_width='1w'" in each for each in warnings)


def test_odd_reports_are_named():
    rows = log(rate=2)
    blank = rows.with_columns(told=pl.when(pl.int_range(pl.len()) > 4).then("told"))
    assert "5 row(s) have no time of report" in read(blank).summary["warnings"][0]
    slip = rows.with_columns(
        told=pl.when(pl.int_range(pl.len()) > 0).then("told").otherwise(pl.date(2051, 1, 1))
    )
    assert "is a slip" in read(slip).summary["warnings"][0] and not read(rows).summary["warnings"]
    assert "count as quiet" in read(rows, 300).summary["warnings"][0]
    with pytest.raises(InputError, match="right way round"):
        read_events(rows, "told", "place", "1d", reported="onset")
    with pytest.raises(InputError, match="was known by as_of"):
        read(rows, -5)
    with pytest.raises(InputError, match="written as the times are"):
        read(rows.with_columns(told=3))
    with pytest.raises(InputError, match="for an event log"):
        read_events({"day": FIRST + np.arange(3), "a": [1, 2, 3]}, "day", as_of="2024-01-02")


def test_a_slow_node_has_delays_of_its_own():
    rows = log()
    slow = pl.col("told") + pl.duration(days=4 * (pl.col("place") == "a"))
    shares = read(rows.with_columns(told=slow), 150).arrivals.shares_at(np.array([145]), [*"abc"])
    np.testing.assert_allclose(shares[0], stats.poisson(3).cdf([1, 5, 5]), atol=0.06)
    alike = read(rows, 150).arrivals.shares_at(np.array([147]), [*"abc"])
    assert np.ptp(alike) == 0


def test_reports_that_come_on_fixed_days():
    rows = log(mean_delay=lambda day: 1)
    friday = pl.col("told") + pl.duration(days=(5 - pl.col("told").dt.weekday()) % 7)
    for day, waited in ((151, 0), (154, 3)):  # a Friday, and the Monday after
        arrivals = read(rows.with_columns(told=friday), day).arrivals
        shares = arrivals.shares_at(day - np.arange(6), ["a"])[:, 0]
        np.testing.assert_allclose(shares, stats.poisson(1).cdf(np.arange(6) - waited), atol=0.07)


def test_a_node_that_turns_to_weekly_totals_is_named():
    z = np.random.default_rng(0).poisson(20, (20, 7, 3))
    z[-4:, 3, 1], z[-4:, [0, 1, 2, 4, 5, 6], 1] = z[-4:, :, 1].sum(1), 0
    table = pl.DataFrame(z.reshape(-1, 3), [*"abc"]).with_columns(day=FIRST + np.arange(140))
    warnings = fit_network(read_events(table, "day"), 1, family="counts").warnings
    assert any("on Thursdays in the last weeks at 'b'," in each for each in warnings)
