"""The commands on an epidemic: its report, its course, and a file for a forecast hub."""

import html
import re

import numpy as np
import polars as pl
import pytest
import torch
import yaml

from tests.torchbar.counts.test_transmission import epidemic
from torchbar import load_network
from training import predict
from training.commands import predict as predict_command

SATURDAYS = np.datetime64("2020-01-04") + 7 * np.arange(200)


@pytest.fixture
def config(tmp_path):
    z = epidemic(nodes=3)
    table = pl.DataFrame(np.c_[z, z.sum(1)], ["01", "02", "04", "US"]).with_columns(date=SATURDAYS)
    table.unpivot(index="date", variable_name="location").write_csv(tmp_path / "flu.csv")
    data = {"path": "flu.csv", "time": "date", "node": "location", "count": "value"}
    settings = {
        "data": data | {"bin_width": "1w", "exclude": "US"},
        "model": {"p": 1, "family": "counts", "delays": {"mean": 2.9, "sd": 1.1}},
    }
    (tmp_path / "flu.yaml").write_text(yaml.safe_dump(settings))
    return tmp_path / "flu.yaml"


@pytest.mark.slow
def test_the_report_leads_with_the_course(run, config, capsys):
    folder = run(config, report=True)
    table, written = load_network(folder).reproduction_over_time(), folder / "reproduction.csv"
    np.testing.assert_allclose(pl.read_csv(written)[:, 2:], table[:, 2:], atol=1e-4)
    assert pl.read_csv(written).row(-1)[:2] == (str(SATURDAYS[-1]), "all nodes")

    source, overall = (folder / "report.html").read_text(), table.filter(node="all nodes")
    words = "between {:.2f} and {:.2f}. At {} it was {:.2f} ({:.2f} to {:.2f}), which is below 1"
    extremes = overall["estimate"].min(), overall["estimate"].max()
    for text in (html.unescape(source), capsys.readouterr().out):
        assert words.format(*extremes, SATURDAYS[-1], *overall.row(-1)[2:]) in " ".join(
            text.split()
        )
    assert re.findall('alt="(.*?)"', source)[0].startswith("The reproduction number over time")
    assert "put down to transmission" in source and "from outside rise and fall" not in source


@pytest.mark.slow
def test_resuming_keeps_the_course(run, config):
    whole, short = run(config), run(config, "--trainer.max_epochs", 3)
    assert load_network(short).transmission is not None and not load_network(short).converged
    resumed = run(config, "--ckpt_path", short / "checkpoints" / "last.ckpt")
    assert torch.equal(load_network(resumed).A, load_network(whole).A)
    with pytest.raises(SystemExit, match="delays"):
        run(config, "--ckpt_path", short / "checkpoints" / "last.ckpt", "--model.delays", "[1]")


def test_the_chart_draws_the_nodes_in_the_tables_order(run, config, capsys, monkeypatch):
    folder, drawn = run(config), []
    monkeypatch.setattr(predict_command, "write_figure", lambda figure, _: drawn.append(figure))
    predict.main(["--run", str(folder), "--horizon", "3"])
    listed = re.findall(r"  (0\d) +[\d,]+  ", capsys.readouterr().out)
    assert [axes.get_title("left") for axes in drawn[0].axes[1:]] == listed and len(listed) == 3


def test_a_file_for_a_hub(run, config, capsys):
    folder, reference = run(config), SATURDAYS[-1] + 7
    flags = ["--run", str(folder), "--quantiles", "--target", "wk inc flu hosp"]
    predict.main([*flags, "--reference_date", str(reference)])
    table = pl.read_csv(folder / "quantiles.csv", infer_schema=False)
    assert len(table) == 3 * 4 * 23 and set(table["location"]) == {"01", "02", "04"}
    assert set(table["reference_date", "target", "horizon", "target_end_date"].rows()) == {
        (str(reference), "wk inc flu hosp", str(k), str(reference + 7 * k)) for k in range(4)
    }
    assert table["value"].str.contains(r"^\d+$").all()

    rows = re.findall(r"([\d,.]+)  ([\d,]+) to ([\d,]+)\n", capsys.readouterr().out)
    centre, low, high = np.array([[float(x.replace(",", "")) for x in row] for row in rows]).T
    assert len(rows) == 4 and (low <= centre).all() and (centre <= high).all()
    assert (centre == centre.round()).all()

    predict.main([*flags, "--horizon", "1"])
    assert pl.read_csv(folder / "quantiles.csv").row(0)[:4:3] == (
        str(reference - 7),
        str(reference),
    )
    with pytest.raises(SystemExit, match=f"last day of a bin.*{reference}"):
        predict.main([*flags, "--reference_date", str(reference + 1)])


def test_a_skewed_mean_lies_inside_its_printed_interval():
    assert predict_command._in_words(93.6, 17, 67) == ("94", "17 to 94")
    assert predict_command._in_words(0.031, 0, 0) == ("0.03", "0 to 1")
