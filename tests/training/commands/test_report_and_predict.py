import re

import numpy as np
import polars as pl
import pytest

from tests.simulation import chain, simulate
from torchbar import forecast_events, load_network, read_events, smooth_events
from training import predict

NAMES = ["<b>x</b>", "=1+1", r"$\frac$"]


@pytest.fixture
def dated(tmp_path, write_config):
    steps, nodes = simulate(chain(3, 2.0), -1.5, 2000, 0.8).numpy().nonzero()
    days = np.datetime64("2001-01-01") + 7 * steps + steps % 5
    pl.DataFrame({"t": days, "who": np.array(NAMES)[nodes]}).write_csv(tmp_path / "log.csv")
    return write_config(
        {"bin_width": "7d", "start": "2001-01-01", "end": "2039-05-02", "nodes": NAMES},
        {"calendar": ["season"]},
    )


def test_the_report_is_whole_and_keeps_names_as_text(run, dated):
    folder = run(dated, report=True)
    page = (folder / "report.html").read_text()
    assert (
        "<b>" not in page and "&lt;b&gt;x&lt;/b&gt;" in page and load_network(folder).nodes == NAMES
    )
    assert page.count('src="data:image/png') == 8 and not re.search("https?:|<script", page)
    for phrase in (
        "not proof of cause",
        "predicts better than no network",
        "0.4, 0.8, 1",
        "The last value",
    ):
        assert phrase in page


@pytest.mark.parametrize("end", [2, 12])
def test_the_report_survives_scant_data(run, write_config, tmp_path, end):
    (tmp_path / "log.csv").write_text("t,who\n0,a\n1,b\n")
    page = (run(write_config({"end": end}), report=True) / "report.html").read_text()
    assert "kept no edges" in page and ("too little data" in page) == (end == 2)
    assert "<h2>The network" not in page and "predicts better" not in page


def test_predictions_are_the_librarys_by_date_and_name(run, dated, tmp_path, capsys, monkeypatch):
    folder = run(dated)
    for module in ("training.commands.predict", "torchbar.data.windows"):
        monkeypatch.setattr(f"{module}.DENSE_CELLS", 2000)
    predict.main(["--run", str(folder), "--horizon", "2", "--missed", "5"])
    assert "True events, recorded or not" in capsys.readouterr().out
    forecast, missed = pl.read_csv(folder / "predictions.csv").partition_by("kind")
    network = load_network(folder)
    events = read_events(
        tmp_path / "log.csv", "t", "who", "7d", "2001-01-01", "2039-05-02", nodes=NAMES
    )

    assert forecast["time"].to_list() == ["2039-05-02"] * 3 + ["2039-05-09"] * 3
    assert forecast["node"].to_list()[:2] == ["<b>x</b>", "'=1+1"]
    expected = forecast_events(network, events, 0.8, 2).flatten()
    np.testing.assert_allclose(forecast["probability_true_event"], expected)
    np.testing.assert_allclose(forecast["probability_recorded_event"], 0.8 * expected)
    best = (smooth_events(network, events, 0.8) - events.to_dense()).flatten().topk(5)
    np.testing.assert_allclose(missed["probability_true_event"], best.values)
    assert missed["time"][0] == str(events.times()[best.indices[0] // 3])[:10]


def test_newer_data_keeps_the_grid_and_the_nodes(run, dated, tmp_path, capsys):
    folder = run(dated)
    (tmp_path / "new.csv").write_text(f"t,who\n2040-01-04,other\n2040-01-12,{NAMES[0]}\n")
    predict.main(["--run", str(folder), "--data.path", "new.csv", "--output", "out.csv"])
    forecast, missed = pl.read_csv("out.csv").partition_by("kind")
    assert forecast["time"].to_list() == ["2040-01-16"] * 3 and missed["time"].min() < "2039"
    said = capsys.readouterr().err
    assert forecast["probability_true_event"][1] > 0.5 and "no event for '=1+1'" in said
    assert "between the run and new.csv were not watched" in said


def test_mistakes_are_short_messages(tmp_path):
    with pytest.raises(SystemExit, match="no saved network"):
        predict.main(["--run", str(tmp_path)])
    with pytest.raises(SystemExit, match="--horizon must be"):
        predict.main(["--run", str(tmp_path), "--horizon", "0"])
