"""Programs and pickles from each release keep working. Add a folder for each; never edit one."""

import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from polars.testing import assert_frame_equal

from torchbar import MeanFieldLoss, filter_events, fit_network, forecast_events, load_network

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")


RELEASES = Path(__file__).with_name("released")


@pytest.mark.slow
@pytest.mark.parametrize("release", sorted(RELEASES.glob("*/")), ids=lambda path: path.name)
def test_the_program_runs(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(release / "program.py"))
    assert (tmp_path / "objects.pickle").exists()


def test_pickles_from_0_1_give_the_same_answers(tmp_path):
    release = RELEASES / "0.1.0"
    old = pickle.loads((release / "objects.pickle").read_bytes())
    answers, network, events = old["answers"], old["network"], old["events"]
    z = answers["z"]

    for modules in (old, torch.load(release / "modules.pt", weights_only=False)):
        process = modules["process"]
        assert modules["loss"](z, process.A, process.nu).item() == pytest.approx(answers["loss"])
        assert process.sample(5).shape == (5, 2)

    assert torch.equal(events.to_dense(), z) and (~events[10:].watched()).sum() == 4
    assert events.thin(0.5).times()[1] == np.datetime64("2020-01-02")
    assert fit_network(events, 0.8).A[1, 0] > 1

    network.save(tmp_path)
    for copy in (network, load_network(tmp_path), pickle.loads(pickle.dumps(network))):
        assert_frame_equal(copy.edges(), pl.DataFrame(answers["edges"]))
        predicted = filter_events(copy, events, 0.8, covariates=old["rain"]).predicted
        np.testing.assert_allclose(predicted[:20], answers["predicted"], rtol=1e-9)

    estimator = old["estimator"]
    assert estimator.score(z.numpy()) == pytest.approx(answers["score"])
    weights = estimator.network_.A
    np.testing.assert_allclose(estimator.fit(z.numpy()).network_.A, weights, atol=1e-5)
    assert old["filtered"].log_likelihood < 0 < old["totals"].overall[0]
    assert old["path"].best.A[1, 0] > 1


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_later_pickles_give_the_same_answers(release):
    old = pickle.loads((RELEASES / release / "objects.pickle").read_bytes())
    network, answers = old["network"], old["answers"]
    # One weight of 0.3.0 lay below its interval, which now reaches down to it.
    edges = pl.DataFrame(answers["edges"]).with_columns(low=pl.min_horizontal("low", "weight"))
    assert_frame_equal(network.edges(), edges)
    np.testing.assert_allclose(network.baseline()[::50], answers["baseline"], rtol=1e-12)
    predicted = filter_events(network, answers["z"], 0.8).predicted
    if network.timeline.background.moves:  # which a fitted predictor now follows
        z, before = answers["z"] > 0, torch.as_tensor(answers["predicted"])
        ours, theirs = (
            torch.where(z, 0.8 * c, 1 - 0.8 * c).log().sum() for c in (predicted, before)
        )
        assert ours > theirs - 2 and np.corrcoef(predicted.ravel(), before.ravel())[0, 1] > 0.9
    else:
        np.testing.assert_allclose(predicted, answers["predicted"], rtol=1e-9)
    assert old["estimate"].high <= 1 and old["particles"].particles == 4


def test_counts_from_0_3_run_and_give_the_same_answers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(RELEASES / "0.3.0" / "counts.py"))
    old = pickle.loads((RELEASES / "0.3.0" / "counts.pickle").read_bytes())
    network, process, answers = old["network"], old["process"], old["answers"]
    assert_frame_equal(network.shares(0.9), pl.DataFrame(answers["shares"]))
    assert network.reproduction(0.9) == pytest.approx(answers["reproduction"])
    predicted = filter_events(network, answers["z"], 0.6).predicted
    np.testing.assert_allclose(predicted, answers["predicted"], rtol=1e-9)
    assert old["loss"](answers["z"], process.A, process.nu).item() == pytest.approx(answers["loss"])


def test_pickles_from_0_4_keep_their_predictors_and_late_reports():
    old = pickle.loads((RELEASES / "0.4.0" / "objects.pickle").read_bytes())
    answers = old["answers"]
    assert old["network"].predictor is not None
    predicted = filter_events(old["network"], answers["z"], 0.8).predicted
    np.testing.assert_allclose(predicted, answers["predicted"], rtol=1e-9)
    forecast = forecast_events(old["counts"], old["events"], 0.9, 2)
    np.testing.assert_allclose(forecast, answers["forecast"], rtol=1e-9)


@pytest.mark.slow
def test_old_module_names_and_files_of_counts_open_before_anything_else_is_imported():
    program = (
        "import sys; from torchbar.network import load_network\n"
        "assert load_network(sys.argv[1]).family.counted\n"
        "from torchbar.inference import FilterResult; from torchbar import *\n"
        "import torchbar; assert fit_network is torchbar.fit.fit_network\n"
        "assert 'thin' in dir(torchbar) and not hasattr(torchbar, 'nothing')"
    )
    stored = RELEASES.with_name("stored") / "v3" / "counts"
    assert subprocess.run([sys.executable, "-c", program, stored]).returncode == 0


def test_a_pickle_from_0_5_keeps_each_pairs_window():
    old = pickle.loads((RELEASES / "0.5.0" / "objects.pickle").read_bytes())
    assert_frame_equal(old["network"].edges(), pl.DataFrame(old["answers"]["edges"]))
    assert old["network"].edges()["width"][0] == 2


def test_a_pickle_from_0_6_keeps_its_mean_field_loss():
    old = pickle.loads((RELEASES / "0.6.0" / "objects.pickle").read_bytes())
    assert old["loss"](old["step"], old["z"]).item() == pytest.approx(old["answers"]["loss"])


@pytest.mark.parametrize(
    "name",
    [
        "torchbar.network.LagKey",
        "torchbar.network._replay",
        "torchbar.network.compare_networks",
        "torchbar.filtering.Totals",
        "torchbar.filtering.filter.FilterResult",
        "torchbar.filtering.forecast.Totals",
        "torchbar.backtesting.rolling.backtest",
        "training.module.NetworkModule",
        "training.data.EventData",
    ],
)
def test_a_pickle_finds_what_has_moved(name):
    module, _, attribute = name.rpartition(".")
    assert pickle.loads(f"c{module}\n{attribute}\n.".encode()).__name__ == attribute


def test_pickles_from_0_7_give_the_same_losses():
    old = pickle.loads((RELEASES / "0.7.0" / "objects.pickle").read_bytes())
    pairs = zip(old["losses"], old["models"], strict=True)
    assert [loss(model, old["batch"]).item() for loss, model in pairs] == pytest.approx(
        old["answers"], rel=1e-4
    )
    assert len(old["log"].thin(0.5, 0).loader()) == 1


def test_pickles_from_0_8_keep_their_course_and_their_sweeps():
    old = pickle.loads((RELEASES / "0.8.0" / "objects.pickle").read_bytes())
    course = old["network"].reproduction_over_time(0.9)["estimate", "low", "high"]
    np.testing.assert_allclose(course, old["answers"]["course"])
    loss = MeanFieldLoss(0.5)(old["step"], old["z"])
    assert loss.item() == pytest.approx(old["answers"]["loss"])
    assert old["triangle"].arrivals.counts.sum() == old["triangle"].to_dense(counts=True).sum()


def test_a_pickle_from_0_8_1_keeps_its_tests_and_its_warning_of_a_copy():
    old = pickle.loads((RELEASES / "0.8.1" / "objects.pickle").read_bytes())
    network, answers = old["network"], old["answers"]
    np.testing.assert_allclose(network.p_values, answers["p_values"])
    assert any("'again'" in warning for warning in network.warnings)
    score = filter_events(network, old["events"], 0.8).log_likelihood
    assert float(score) == pytest.approx(answers["log_likelihood"], rel=1e-4)
