from pathlib import Path

import numpy as np
import polars as pl
import pytest

from torchbar import TorchbarWarning, load_network, read_events
from training import inspect
from training.report.summary import advise_width
from training.runs.tables import write_csv


def test_it_shows_the_reading_and_a_width_that_works(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    seconds = np.random.default_rng(0).integers(100 * 86_400, size=1000)
    times = pl.Series(np.datetime64("2020-01-01", "ms") + 1000 * seconds).dt.strftime(
        "%d/%m/%Y %H:%M"
    )
    pl.DataFrame({"t": times, "n": ["a", "b", "c", None] * 250}).write_csv("log.csv")
    inspect.main(["--data", "{path: log.csv, time: t, node: n, bin_width: 1d}"])

    shown = capsys.readouterr().out
    assert (
        "%d/%m/%Y %H:%M" in shown
        and "250 (no node)" in shown
        and "2020-01-01 to 2020-04-09" in shown
    )
    width = shown.split("Suggested bin_width: ")[1].split(".")[0]
    with pytest.warns(TorchbarWarning, match="250 with no node"):
        summary = read_events("log.csv", "t", "n", width).summary
    assert 0.02 < summary["events_merged"] / summary["events"] < 0.12
    assert not Path("lightning_logs").exists()


def test_formulas_stay_text_in_csv(tmp_path):
    names = ["=1+1", "@x", "+1", "-a", "-5", "<b>", "007"]
    write_csv(pl.DataFrame({"node": names, "weight": -1.0}), tmp_path / "t.csv")
    found = pl.read_csv(tmp_path / "t.csv")
    assert found["node"].to_list() == ["'=1+1", "'@x", "'+1", "'-a", "-5", "<b>", "007"]
    assert found["weight"].to_list() == [-1] * 7


def test_covariates_come_from_a_file(run, write_config, tmp_path):
    rain = np.random.default_rng(0).normal(size=3000)
    (tmp_path / "rain.csv").write_text(
        "rain;n\n" + "".join(f"{v:.4f};1\n" for v in rain).replace(".", ",")
    )
    config = write_config({"start": 0, "end": 3000, "validation": 0.1}, {"covariates": "rain.csv"})
    network = load_network(run(config))
    assert network.covariates == ["rain", "n"] and 0 < network.covariate_weights.abs().max() < 0.3


def test_marks_come_from_a_config_and_the_footer_is_shown(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("t,a,b\n0,-,2\n1,3,999\n2,,1\n4,1,1\n\nSource: us\n")
    marks = '{"-": 0, "": 0, 999: null, absent: 0}'
    Path("a.yaml").write_text(f"data:\n  path: a.csv\n  time: t\n  marks: {marks}\n")
    for arguments in (
        ["--config", "a.yaml"],
        ["--data.path", "a.csv", "--data.time", "t", "--data.marks", marks],
    ):
        inspect.main(arguments)
        shown = " ".join("".join(capsys.readouterr()).split())
        assert "Not always watched 'b'" in shown and "from 'Source: us'" in shown
        assert "taken as" not in shown


def test_dates_across_with_corrections(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("region,2020-W52,2020-W53,2021-W01\na,9,-1,8\nb,0,7,0\n")
    options = ["--data.layout", "dates_across", "--data.corrections", "true", "--data.weeks", "iso"]
    inspect.main(["--data.path", str(tmp_path / "a.csv"), *options])
    shown = " ".join(capsys.readouterr().out.split())
    assert "ISO weeks" in shown and "1 negative counts" in shown and "needs finer data" in shown


@pytest.mark.parametrize(
    ("day", "count", "coarse"),
    [("2020-01-{:02} 08:30", None, False), ("2020-01-{:02}", None, True), ("{}", "k", True)],
)
def test_a_width_below_the_files_own_is_said_to_need_finer_data(tmp_path, day, count, coarse):
    rows = (f"{day.format(1 + row % 20)},a,9\n" for row in range(100))
    (tmp_path / "log.csv").write_text("t,n,k\n" + "".join(rows))
    events = read_events(tmp_path / "log.csv", "t", "n", 1 if count else "1d", count=count)
    assert ("needs finer data" in advise_width(events)) == coarse
