"""Newer data continues a run, and a new p holds from the run's end."""

import numpy as np
import polars as pl
import pytest
import torch
import yaml

from tests.simulation import simulate_counts
from torchbar import InputError, forecast_events, load_network, read_events
from training import predict
from training.commands.newer import continue_run

Z = simulate_counts(0.6 * np.eye(2), 6.0, 200, 0.3)[1].long()
WEEKS = np.datetime64("2020-01-06") + 7 * np.arange(200)
TABLE = pl.DataFrame(Z.numpy(), ["a", "b"]).with_columns(week=WEEKS)
STEPS, NODES = np.divmod(np.arange(400).repeat(Z.flatten()), 2)
LOG = pl.DataFrame({"week": WEEKS[STEPS] + 2, "who": np.array(["a", "b"])[NODES], "step": STEPS})
AS_LOG = {"node": "who", "bin_width": "7d", "start": "2020-01-06"}


def continued(tmp_path, old, new, **options):
    settings = {"time": "week"} | options
    (tmp_path / "config.yaml").write_text(yaml.safe_dump({"data": settings}))
    new.write_csv(tmp_path / "new.csv")
    return continue_run(
        {"path": str(tmp_path / "new.csv"), "end": None}, tmp_path, read_events(old, **settings)
    )


@pytest.mark.parametrize("options", [{}, {"bin_width": "7d"}, AS_LOG])
@pytest.mark.parametrize(("start", "stop"), [(150, 151), (150, 200), (120, 200), (0, 200), (9, 99)])
def test_new_rows_continue_the_run_whether_or_not_they_overlap(tmp_path, options, start, stop):
    old, new = TABLE[:150], TABLE[start:stop]
    if "node" in options:
        old, new = (
            LOG.filter(LOG["step"].is_between(a, b - 1)) for a, b in ((0, 150), (start, stop))
        )
    events = continued(tmp_path, old, new, **options).events
    assert torch.equal(events.to_dense(torch.int64, counts=True), Z[: max(stop, 150)])
    assert events.watched().all() and (events.times() == WEEKS[: len(events)]).all()


def test_the_file_corrects_the_run_but_not_with_half_a_bin(tmp_path):
    revised = continued(tmp_path, TABLE[:150], TABLE[149:151].with_columns(a=0)).events
    assert revised.to_dense(counts=True)[148:, 0].tolist() == [Z[148, 0], 0, 0]
    late = LOG.filter(LOG["step"] >= 149)[1:]
    found = continued(tmp_path, LOG.filter(LOG["step"] < 150), late, **AS_LOG)
    assert torch.equal(found.events.to_dense(torch.int64, counts=True), Z)
    assert "begins in the run's last bin" in found.notes[-1]


def test_what_is_left_out_or_unknown_is_said(tmp_path):
    found = continued(tmp_path, TABLE[:150], TABLE[160:].with_columns(c=pl.col("a") // 2))
    assert (~found.events.watched()).sum(0).tolist() == [10, 10]
    assert "has no 'c'" in found.notes[0] and "10 step(s)" in found.notes[1]
    with pytest.raises(InputError, match="lacks the network's nodes 'b'"):
        continued(tmp_path, TABLE[:150], TABLE[150:].drop("b"))
    with pytest.raises(InputError, match="not the start of a bin"):
        continued(tmp_path, TABLE[:150], TABLE[150:].with_columns(week=WEEKS[150:] + 3))


def test_a_new_p_leaves_the_runs_steps_alone(run, tmp_path, capsys):
    TABLE.write_csv(tmp_path / "cases.csv")
    p = np.r_[np.full(100, 0.31), np.full(100, 0.3)]
    pl.DataFrame({"p": p}).write_csv(tmp_path / "p.csv")
    model = {"p": "p.csv", "family": "counts"}
    settings = {"data": {"path": "cases.csv", "time": "week"}, "model": model}
    (tmp_path / "cases.yaml").write_text(yaml.safe_dump(settings))
    folder = run("cases.yaml")
    wanted = forecast_events(load_network(folder), read_events(TABLE, "week"), p[:, None], 1)[0]

    for flags, later in (([], 0.3), (["--p", "0.9"], 0.9)):
        predict.main(["--run", str(folder), "--missed", "0", *flags])
        table = pl.read_csv(folder / "predictions.csv")
        np.testing.assert_allclose(table["expected_true_events"], wanted)
        np.testing.assert_allclose(table["expected_recorded_events"], later * wanted)
        assert ("its last row goes on" in capsys.readouterr().err) == (not flags)
