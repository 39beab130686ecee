"""The commands that forecast: quantiles for hubs, the chart, the nowcast and backtests."""

import re

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.torchbar.forecasting.test_late_reports import FIRST, log
from torchbar import backtest, forecast_quantiles, forecast_totals, load_network, nowcast_totals
from torchbar.data.recording import as_recording
from torchbar.events import load_events
from torchbar.forecasting.models import forecaster_of
from torchbar.plots.forecasts import plot_backtest
from training import predict
from training.__main__ import main
from training.commands.outlook import Outlook

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")


@pytest.fixture
def config(write_config, tmp_path):
    log().write_csv(tmp_path / "cases.csv")
    data = {"path": str(tmp_path / "cases.csv"), "time": "onset", "node": "place"}
    return lambda **more: write_config(data | more, {"family": "counts"})


def test_the_hubs_table_and_the_chart_show_the_forecast(run, config):
    folder = run(config(bin_width="1w", end="2024-07-15"))
    network, events = load_network(folder), load_events(folder / "events.npz")
    for flags in ([], ["--recorded"]):
        predict.main(["--run", str(folder), "--horizon", "2", "--quantiles", *flags])
        table = pl.read_csv(folder / "quantiles.csv")
        expected = forecast_quantiles(network, events, 0.8, 2, recorded=bool(flags))
        assert table["value"].to_list() == expected["value"].to_list() and len(table) == 2 * 3 * 23
    assert table.drop("value").row(-1, named=True) == {
        "reference_date": "2024-07-14",
        "target": "recorded events",
        "horizon": 2,
        "target_end_date": "2024-07-28",
        "location": "c",
        "output_type": "quantile",
        "output_type_id": 0.99,
    }
    assert (folder / "forecast.png").read_bytes()[1:4] == b"PNG"

    outlook = Outlook(forecaster_of(network), events, as_recording(0.8, events), None, 2)
    total, node, *_ = outlook.fan_chart().axes
    _, low, high = forecast_totals(network, events, 0.8, 2).by_step.T
    band = total.patches[0].get_data()
    np.testing.assert_array_equal([band.baseline, band.values], [low, high])
    recorded = events.to_dense(counts=True)
    np.testing.assert_allclose(
        [each.get_ydata() for each in total.lines[:2]],
        [recorded.sum(1) / 0.8, recorded.sum(1)],
        rtol=1e-6,
    )
    name = node.get_title("left")
    medians = forecast_quantiles(network, events, 0.8, 2, [0.5]).filter(node=name)["value"]
    np.testing.assert_array_equal(node.patches[2].get_data().values, medians)


def test_predict_gives_the_nowcast_of_the_run_and_of_newer_rows(run, config, capsys, tmp_path):
    folder = run(config(bin_width="1d", reported="told", as_of=str(FIRST + 150)))
    network, events = load_network(folder), load_events(folder / "events.npz")

    def nowcast(*flags):
        predict.main(["--run", str(folder), *flags])
        words = capsys.readouterr().out.split("Nowcast")[1].split("The forecast")[0]
        return [int(each) for each in re.findall(r"\d+\b(?!%)", words)]

    steps, seen, *limits = nowcast()
    assert steps in (5, 6) and seen == events[-steps:].to_dense(counts=True).sum()
    np.testing.assert_allclose(
        limits, nowcast_totals(network, events, 0.8, steps).overall, atol=0.5
    )
    steps, _, mean, *_ = nowcast(
        "--data.path", str(tmp_path / "cases.csv"), "--data.as_of", str(FIRST + 170)
    )
    assert mean == pytest.approx(steps * 40 / 0.8, rel=0.15)
    assert pl.read_csv(folder / "predictions.csv")["time"][0] == str(FIRST + 171)


def test_the_backtest_command_writes_and_prints_the_librarys_scores(run, config, capsys):
    path = config(bin_width="1d")
    events = load_events(run(path) / "events.npz")
    main(["backtest", "--config", path, "--start", "2024-07-10", "--horizon", "2"])
    out, err = capsys.readouterr()
    table = backtest(events, 0.8, 191, 2, 2, family="counts").drop("time")
    assert_frame_equal(pl.read_csv("backtest/backtest.csv").drop("time"), table)
    summary, ours = pl.read_csv("backtest/scores.csv"), table.filter(model="network", horizon=2)
    means = [ours[name].mean() for name in ("log_score", "wis", "covered")]
    assert summary.row(4) == pytest.approx((2, "network", *means, len(ours)))
    assert f"2 network {means[0]:#.4g} {means[1]:#.4g} {means[2]:.0%}" in " ".join(out.split())
    assert "9 origins since 2024-07-10" in out and "9/9" in err
    drawn = [axes.lines[0].get_ydata()[1] for axes in plot_backtest(summary).axes]
    assert drawn == pytest.approx(means)
    with pytest.raises(SystemExit, match="would see the future"):
        main(["backtest", "--config", path, "--model.p", "estimate"])
