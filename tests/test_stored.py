"""Files that a release wrote keep opening. Add a folder for each new version; never edit one."""

import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from polars.testing import assert_frame_equal

from torchbar import RecurrentProcess, filter_events, forecast_events, load_network, read_events
from torchbar.events import load_events
from training import fit, predict


@pytest.fixture(params=sorted(Path(__file__).parent.glob("stored/v*")), ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "run"))
    return Path.cwd()


def test_the_network_has_the_edges_that_were_published(stored):
    network = load_network(stored)
    edges = pl.read_csv("edges.csv", schema_overrides={"source": pl.String, "target": pl.String})
    assert_frame_equal(network.edges(), edges, check_dtypes=False)
    assert len(edges) and network.calendar == ["season"] and network.p.tolist() == [0.8, 0.8]


def test_the_events_keep_their_dates_and_gaps(stored):
    events, fresh = load_events("events.npz"), read_events("log.csv", "day", "area", "1d")
    np.testing.assert_array_equal(events.to_dense(), fresh.to_dense())
    np.testing.assert_array_equal(events.times(), fresh.times())
    assert (~events.watched()).sum(0).tolist() == [9, 0]


def test_the_run_still_predicts(stored):
    predict.main(["--run", ".", "--horizon", "3", "--missed", "0"])
    assert len(pl.read_csv("predictions.csv")) == 6


def test_the_config_and_the_checkpoint_resume(stored):
    fit.main(["--config", "config.yaml", "--ckpt_path", next(stored.glob("*.ckpt")).name])
    resumed = load_network("lightning_logs/version_0")
    np.testing.assert_allclose(resumed.A, load_network(stored).A, atol=1e-4)


def test_version_2_keeps_its_counts_and_its_background():
    folder = Path(__file__).parent / "stored" / "v2"
    counts = load_events(folder / "events.npz").to_dense(counts=True)
    assert counts.max() > 1 and counts.sum() == len(pl.read_csv(folder / "log.csv"))
    baseline = load_network(folder).baseline()
    np.testing.assert_allclose(baseline, np.load(folder / "baseline.npy"), atol=1e-6)
    assert baseline.std(0).min() > 0.5


def test_version_3_keeps_its_response_to_trials():
    network = load_network(Path(__file__).parent / "stored" / "v3" / "trials.npz")
    chances = filter_events(network, np.zeros((30, 2)), 0.8).predicted
    assert chances.argmax(0).tolist() == [10, 11] and network.baseline().shape == (3000, 2)


def test_a_resumed_version_1_keeps_its_rules_through_later_checkpoints(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "stored" / "v1", tmp_path / "run"))
    fit.main(
        ["--config", "config.yaml", "--ckpt_path", "third_pass.ckpt", "--trainer.max_epochs", "5"]
    )
    fit.main(
        ["--config", "config.yaml", "--ckpt_path", "lightning_logs/version_0/checkpoints/last.ckpt"]
    )
    resumed = load_network("lightning_logs/version_1")
    np.testing.assert_allclose(resumed.A, load_network(".").A, atol=1e-4)


def test_a_run_of_counts_opens_whole_and_resumes(tmp_path, monkeypatch):
    stored = Path(__file__).parent / "stored" / "v3" / "counts"
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "run"))
    network = load_network(".")
    assert_frame_equal(network.shares(), pl.read_csv("shares.csv"))
    assert_frame_equal(network.edges(), pl.read_csv("edges.csv"), check_dtypes=False)
    forecast = forecast_events(network, read_events("cases.csv", "week"), 0.5, 2).flatten()
    np.testing.assert_allclose(forecast, pl.read_csv("predictions.csv")["expected_true_events"])

    fit.main(["--config", "config.yaml", "--ckpt_path", "midway.ckpt"])
    np.testing.assert_allclose(load_network("lightning_logs/version_0").A, network.A, atol=1e-4)


def test_version_4_keeps_its_predictors_and_late_reports():
    folder = Path(__file__).parent / "stored" / "v4" / "forecasts"
    events, answers = load_events(folder / "events.npz"), np.load(folder / "answers.npz")
    counts, binary = (load_network(folder / name) for name in ("counts.npz", "binary.npz"))
    assert len(events.arrivals.bins) == events.to_dense(counts=True).sum()
    np.testing.assert_allclose(forecast_events(counts, events, 0.9, 2), answers["forecast"])
    predicted = filter_events(binary, answers["z"], 0.8).predicted
    np.testing.assert_allclose(predicted, answers["predicted"])


def test_version_5_keeps_each_pairs_window_and_resumes(tmp_path, monkeypatch):
    stored = Path(__file__).parent / "stored" / "v5" / "delays"
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "run"))
    network = load_network(".")
    assert_frame_equal(network.edges(), pl.read_csv("edges.csv"), check_dtypes=False)
    assert network.edges().row(0)[:4] == ("a", "b", 4, 2)
    fit.main(["--config", "config.yaml", "--ckpt_path", "midway.ckpt"])
    np.testing.assert_allclose(load_network("lightning_logs/version_0").A, network.A, atol=1e-4)


@pytest.mark.parametrize("name", ["own", "own_from_version_4"])
def test_a_run_of_an_own_model_opens_predicts_and_resumes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(
        shutil.copytree(Path(__file__).parent / "stored" / "v6", tmp_path / "run") / name
    )
    monkeypatch.syspath_prepend(Path.cwd())
    weights = torch.load("weights.pt", weights_only=True)
    predict.main(["--run", ".", "--module", "stored_model.Scaled", "--missed", "0"])
    last = load_events("events.npz").to_dense()[-1]
    wanted = (3 * (weights["layer.weight"] @ last + weights["layer.bias"])).sigmoid()
    chances = pl.read_csv("predictions.csv")["probability_true_event"]
    np.testing.assert_allclose(chances, wanted, rtol=1e-5)

    fit.main(["--config", "config.yaml", "--ckpt_path", "checkpoints/midway.ckpt"])
    resumed = torch.load("lightning_logs/version_0/weights.pt", weights_only=True)
    torch.testing.assert_close(resumed, weights)


def test_a_run_in_event_time_opens_and_resumes(tmp_path, monkeypatch):
    stored = Path(__file__).parent / "stored" / "sequences_v1"
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "run"))
    weights = torch.load("weights.pt", weights_only=True)
    RecurrentProcess(2, hidden=4).load_state_dict(weights)
    fit.main(["--config", "config.yaml", "--ckpt_path", "midway.ckpt", "--model.p", "1"])
    resumed = torch.load("lightning_logs/version_0/weights.pt", weights_only=True)
    torch.testing.assert_close(resumed, weights, atol=1e-4, rtol=0)


def test_version_6_keeps_the_course_of_transmission_and_resumes(tmp_path, monkeypatch):
    stored = Path(__file__).parent / "stored" / "epidemic_v6"
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "run"))
    network, published = load_network("."), pl.read_csv("reproduction.csv")
    np.testing.assert_allclose(network.reproduction_over_time()[:, 2:], published[:, 2:], atol=1e-4)
    fit.main(["--config", "config.yaml", "--ckpt_path", "midway.ckpt"])
    np.testing.assert_allclose(load_network("lightning_logs/version_0").A, network.A, atol=0.01)


def test_one_flipped_bit_in_the_weights_is_refused(tmp_path, monkeypatch):
    stored = shutil.copytree(Path(__file__).parent / "stored" / "v6", tmp_path / "run") / "own"
    monkeypatch.chdir(stored)
    monkeypatch.syspath_prepend(stored)
    content = bytearray(Path("weights.pt").read_bytes())
    weights = torch.load("weights.pt", weights_only=True)["layer.weight"]
    content[content.index(weights.numpy().tobytes())] ^= 1
    Path("weights.pt").write_bytes(content)
    with pytest.raises(SystemExit, match=r"weights\.pt is damaged"):
        predict.main(["--run", ".", "--module", "stored_model.Scaled"])
