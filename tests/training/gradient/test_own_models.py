"""Runs of a model of the user's own: resuming, opening, forecasts and the report."""

import re
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
import torch
import yaml

from tests.simulation import chain, simulate, simulate_counts
from torchbar import (
    BARProcess,
    HawkesProcess,
    TorchbarWarning,
    backtest,
    filter_events,
    forecast_events,
    load_network,
    read_events,
)
from torchbar.data.sources import as_events
from torchbar.events import load_events
from training import backtest as backtest_command
from training import predict
from training.gradient import GradientModule, WindowData
from training.gradient.forecaster import TrainedForecaster
from training.report.gradient import verdict
from training.report.held_out import Rival

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")

HERE = "tests.training.gradient.test_own_models"
EARLY_STOPPING = {
    "class_path": "EarlyStopping",
    "init_args": {"monitor": "loss/validation", "patience": 2},
}


class Dropping(torch.nn.Module):
    def __init__(self, num_nodes: int, rate: float = 0.5, scale: float = 1.0):
        super().__init__()
        self.A = torch.nn.Parameter(torch.zeros(num_nodes, num_nodes))
        self.drop, self.readout = torch.nn.Dropout(rate), torch.nn.Linear(num_nodes, num_nodes)
        self.scale = scale

    def forward(self, past):
        return self.scale * self.A, self.readout(self.drop(past))


class Truth(torch.nn.Module):
    """The process behind log.csv, whatever it is trained on."""

    def __init__(self, num_nodes: int, nu: float = 0.0):
        super().__init__()
        self.unused, self.nu = torch.nn.Parameter(torch.zeros(1)), nu

    def forward(self, x, state):
        return self.nu + x @ chain(3, 2.0).to(x).T + 0 * self.unused, None


class Echo(torch.nn.Module):
    """Its baseline follows the record of two steps before."""

    def __init__(self, num_nodes: int):
        super().__init__()
        self.A = torch.nn.Parameter(torch.zeros(num_nodes, num_nodes))

    def forward(self, past):
        return self.A, 4 * past - 2


def own(name, **arguments):
    return {"class_path": f"{HERE}.{name}", "init_args": arguments}


def plateau(monitor, factor=0.5):
    settings = {"monitor": monitor, "patience": 0, "threshold": 0.2, "factor": factor}
    return {"class_path": "pytorch_lightning.cli.ReduceLROnPlateau", "init_args": settings}


def adam(**more):
    return {"class_path": "Adam", "init_args": {"lr": 0.3, **more}}


@pytest.fixture
def config(write_config):
    def config(data=(), trainer=(), **model):
        sizes = {"end": 500, "validation": 100, "window": 25, "batch_size": 4} | dict(data)
        quick = {"max_epochs": 4, "enable_progress_bar": False} | dict(trainer)
        path = Path(write_config(sizes, trainer=quick))
        settings = {"p": 0.8, "module": own("Dropping"), "optimizer": adam()} | model
        section = {"class_path": "training.gradient.GradientModule", "init_args": settings}
        path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | {"model": section}))
        return str(path)

    return config


def weights(folder):
    return torch.load(folder / "weights.pt", weights_only=True)["A"]


def last(folder):
    return folder / "checkpoints" / "last.ckpt"


@pytest.mark.parametrize(
    ("trainer", "scheduler", "stop"),
    [
        ({}, plateau("loss/train"), "max_steps 6"),
        ({"max_steps": 15}, plateau("loss/train"), "max_steps 8"),
        (
            {"check_val_every_n_epoch": 2, "max_epochs": 5},
            plateau("loss/validation"),
            "max_epochs 4",
        ),
        ({"callbacks": [EARLY_STOPPING]}, None, "max_steps 2"),
    ],
)
def test_a_resumed_run_with_dropout_ends_where_an_unbroken_one_does(
    run, config, trainer, scheduler, stop
):
    path = config(trainer=trainer, scheduler=scheduler)
    whole, short = run(path), run(path, *f"--trainer.{stop}".split())
    assert torch.equal(weights(run(path, "--ckpt_path", last(short))), weights(whole))
    assert not torch.equal(weights(short), weights(whole))
    rate = torch.load(last(whole), weights_only=True)["optimizer_states"][0]["param_groups"][0][
        "lr"
    ]
    assert (rate < 0.3) == bool(scheduler)


@pytest.mark.slow
def test_what_cannot_end_there_is_refused(run, config):
    every = {"every_n_train_steps": 4, "filename": "early"}
    trainer = {
        "max_epochs": 1,
        "callbacks": [{"class_path": "ModelCheckpoint", "init_args": every}],
    }
    steered = partial(config, scheduler=plateau("loss/validation"))
    folder = run(steered(trainer=trainer))
    for path, message in (
        (steered(optimizer=adam(weight_decay=0.1)), "optimizer.weight_decay = 0"),
        (config(scheduler=plateau("loss/validation", 0.1)), "scheduler.factor = 0.5"),
        (config(), "scheduler = 'ReduceLROnPlateau', but this run has None"),
        (steered(module=own("Dropping", scale=2)), "scale = 1.0, but this run has 2.0"),
        (steered(seed=1), "seed = 0"),
        (steered({"batch_size": 2}), "batch_size over all ranks = 4"),
    ):
        with pytest.raises(SystemExit, match=message):
            run(path, "--ckpt_path", last(folder))
    with pytest.raises(SystemExit, match="within an epoch"):
        run(steered(), "--ckpt_path", folder / "checkpoints" / "early.ckpt")


def test_early_stopping_publishes_the_best_weights(run, config, capsys):
    path = config(trainer={"max_epochs": 30, "callbacks": [EARLY_STOPPING]})
    folder = run(path)
    stopped, best = map(int, re.findall(r"(?:after|of epoch) (\d+)", capsys.readouterr().out))
    assert best == stopped - 2
    assert torch.equal(weights(folder), weights(run(config(trainer={"max_epochs": best}))))


def test_a_checkpoint_opens_with_the_arguments_of_its_run(run, config):
    path = last(run(config(trainer={"max_epochs": 1}, module=own("Dropping", scale=3, rate=0.1))))
    opened = GradientModule.load_from_checkpoint(path, module=Dropping).module
    assert (opened.scale, opened.drop.p) == (3, 0.1)
    with pytest.warns(TorchbarWarning, match="module.scale = 3.0, but this run has 1.0"):
        GradientModule.load_from_checkpoint(path, module=lambda nodes: Dropping(nodes))

    checkpoint = torch.load(path, weights_only=True)  # as format 4 had it
    del checkpoint["torchbar"]["arguments"]
    torch.save(checkpoint, path)
    assert GradientModule.load_from_checkpoint(path, module=Dropping).module.scale == 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trainer": {"precision": "16-true"}, "module": None}, "precision '16-true'"),
        (
            {"data": {"validation": 0}, "trainer": {"callbacks": [EARLY_STOPPING]}},
            "data.validation",
        ),
        ({"data": {"validation": 0}, "scheduler": plateau("loss/validation")}, "data.validation"),
        ({"module": {"class_path": "training.models.Net"}}, "Rename your folder"),
    ],
)
def test_mistakes_are_named(run, config, tmp_path, settings, message):
    (tmp_path / "training").mkdir()
    (tmp_path / "training" / "models.py").touch()
    with pytest.raises(SystemExit, match=message):
        run(config(**settings))


@pytest.mark.parametrize("loss", ["unbiased", "mean_field"])
def test_a_run_remembers_what_went_missing_and_its_bins(run, config, tmp_path, capsys, loss):
    rows = (tmp_path / "log.csv").read_text().splitlines(keepends=True)
    (tmp_path / "log.csv").write_text("".join(rows + 5 * rows[1:]))
    folder = run(config(module=None, missing="cells", loss=loss, optimizer=adam(lr=0.1)))
    predict.main(["--run", str(folder), "--missed", "0"])
    seen, missed = re.search(
        r"(\d+) were recorded and about (\d+)", capsys.readouterr().out
    ).groups()
    assert int(missed) == pytest.approx(int(seen) / 4, rel=0.25)
    with pytest.raises(ValueError, match="bin"):
        filter_events(load_network(folder), read_events("log.csv", "t", "who", 2), 0.8)


def forecaster_of(tmp_path, z, window=40, **settings):
    np.save(tmp_path / "z.npy", z.numpy())
    model = GradientModule(warm_up=8, **settings)
    model.attach(data := WindowData(str(tmp_path / "z.npy"), window=window))
    return TrainedForecaster(model.double(), data.events)


@pytest.mark.parametrize("loss", ["unbiased", "particles"])
def test_its_filter_and_futures_agree_with_the_exact_ones(tmp_path, loss):
    process = BARProcess.from_parameters(chain(3, 3.0, lags=2), -1.5)
    z = simulate(process.A.detach(), -1.5, 70, 0.5, batch_shape=(2,)).double()
    z[1, 20:25, 0] = torch.nan
    forecaster = forecaster_of(tmp_path, z, p=0.5, lags=2, loss=loss)
    forecaster.model.module.process = process
    record = forecaster.prepare(events := as_events(z), 0.5, None, 3)
    exact = filter_events(process, z, 0.5, method="exact")
    before, after = forecaster.one_step(record, 5)[0], forecaster.smooth(record)[5:].numpy()
    assert abs(before[:-3] - exact.predicted[5:].numpy()).mean() < 0.012
    assert abs(after[:-3] - exact.filtered[5:].numpy()).mean() < 0.012
    (paths,) = forecaster.futures(record, events, 3, 20_000, None, back=2)
    wanted = forecast_events(process, z, 0.5, 3, method="exact")
    np.testing.assert_allclose(paths.counts[:, 2:].mean(0), wanted, atol=0.015)
    np.testing.assert_allclose(paths.means[:, 2:].mean(0), wanted, atol=0.015)
    np.testing.assert_allclose(paths.counts[:, 1].mean(0), exact.filtered[-1], atol=0.015)


def test_its_futures_of_counts_agree_with_the_linear_filter(tmp_path):
    process = HawkesProcess.from_parameters(chain(3, 0.8), 2.0).double()
    z = simulate_counts(chain(3, 0.8), 2.0, 30, 0.6)[1].double()
    forecaster = forecaster_of(tmp_path, z, p=0.6, family="counts")
    forecaster.model.module.process, forecaster.model.module.rates = process, torch.ones(3)
    record = forecaster.prepare(as_events(z), 0.6, None, 3)
    ((paths,),) = forecaster.paths(record, [30], 3, 20_000, None)
    np.testing.assert_allclose(paths.counts.mean(0), forecast_events(process, z, 0.6, 3), rtol=0.02)


def test_a_baseline_sees_each_futures_own_records_and_no_later_ones(tmp_path):
    z = torch.tensor([[0.0], [0], [1], [0], [1], [1], [1], [1]]).double()
    forecaster = forecaster_of(tmp_path, z, p=0.5, module=Echo)
    record = forecaster.prepare(as_events(z), 0.5, None)
    ((paths,),) = forecaster.paths(record, [4], 4, 20_000, None)
    high, low = torch.tensor([2.0, -2.0]).sigmoid().tolist()
    wanted = [high, low, *(low + (high - low) * 0.5 * each for each in (high, low))]
    np.testing.assert_allclose(paths.means.mean(0)[:, 0], wanted, atol=0.01)


@pytest.fixture
def true_config(config):
    module = own("Truth", nu=-2)
    data = {"end": 3000, "validation": 600, "window": 50, "batch_size": 50}
    return config(data, {"max_epochs": 2}, module=module, loss="particles", warm_up=5)


def test_predict_imports_only_the_class_that_it_is_given(run, true_config, tmp_path, monkeypatch):
    folder, process = run(true_config), BARProcess.from_parameters(chain(3, 2.0), -2.0)
    with pytest.raises(SystemExit, match="Name its class, as in --module"):
        predict.main(["--run", str(folder)])
    with pytest.raises(SystemExit, match=r"nowhere\.Net cannot be imported"):
        predict.main(["--run", str(folder), "--module", "nowhere.Net"])

    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "renamed.py").write_text(f"from {HERE} import Truth as Net")
    text = (folder / "config.yaml").read_text()
    (folder / "config.yaml").write_text(text.replace(HERE, "nowhere"))
    predict.main(["--run", str(folder), "--module", "renamed.Net", "--horizon", "2", "--quantiles"])
    table, events = pl.read_csv(folder / "predictions.csv"), load_events(folder / "events.npz")
    wanted = forecast_events(process, events, 0.8, 2).flatten()
    np.testing.assert_allclose(table["probability_true_event"][:6], wanted, atol=0.01)
    step, node = table.row(6)[1], "abc".index(table.row(6)[2])
    filtered = filter_events(process, events, 0.8).filtered[int(step) - 7, node].item()
    assert table["probability_true_event"][6] == pytest.approx(filtered, abs=0.03)
    assert len(pl.read_csv(folder / "quantiles.csv")) == 6 * 23


def exact_score(first):
    events = read_events("log.csv", "t", "who", 1, end=3000)
    found = filter_events(BARProcess.from_parameters(chain(3, 2.0), -2.0), events, 0.8)
    return events, -found.step_log_likelihood[first:].mean().item() / 3


def test_the_report_scores_it_beside_the_network(run, true_config):
    page = (run(true_config, report=True) / "report.html").read_text()
    ours, network, no_edges, *_ = map(float, re.findall(r'class="n">(0\.\d{4})<', page))
    events, wanted = exact_score(-600)
    table = backtest(events, 0.8, len(events) - 600).filter(model="network")
    assert ours == pytest.approx(wanted, abs=1e-3) and ours < no_edges - 0.01
    assert network == pytest.approx(table["log_score"].mean(), abs=2e-4)
    assert "about as well as torchbar" in page and page.count("<img") == 2


def test_a_warning_about_the_file_comes_once(run, config, tmp_path, capsys):
    (tmp_path / "log.csv").write_text((tmp_path / "log.csv").read_text() + "8,A\n")
    run(config(trainer={"max_epochs": 1}))
    assert capsys.readouterr().err.count("'A'") == 1


def test_a_report_with_no_score_says_why(run, config, monkeypatch):
    monkeypatch.setattr(TrainedForecaster, "one_step", lambda *_: torch.zeros(2) @ torch.zeros(3))
    page = (run(config(), report=True) / "report.html").read_text()
    assert "could not be scored: inconsistent tensor size" in page
    page = (run(config({"validation": 0}), report=True) / "report.html").read_text()
    assert "Set data.validation" in page and page.count("<img") == 3


def test_backtest_trains_it_on_the_past_alone(true_config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lengths, attach = set(), GradientModule.attach
    monkeypatch.setattr(
        GradientModule, "attach", lambda m, data: lengths.add(len(data.events)) or attach(m, data)
    )
    flags = ["--config", true_config, "--start", "2400", "--refit_every", "300", "--horizon"]
    backtest_command.main([*flags, "1"])
    scores = pl.read_csv("backtest/scores.csv")
    assert scores["model"][0] == "your model" and lengths == {2400, 2700}
    assert scores["log_score"][0] == pytest.approx(exact_score(2400)[1], abs=1e-3)

    backtest_command.main([*flags, "2", "--every", "30", "--refit_every", "600"])
    table = pl.read_csv("backtest/backtest.csv")
    ours, theirs = (table.filter(model=name)["expected"] for name in ("your model", "network"))
    assert (ours - theirs).abs().mean() < 0.02 < ours.std() and not list(tmp_path.glob("light*"))


@pytest.mark.parametrize(
    ("over_network", "over_constant", "grade", "words"),
    [
        (3, 9, "good", "better than torchbar"),
        (-3, 9, "fair", "worse than"),
        (3, 1, "poor", "constant"),
    ],
)
def test_the_verdict_follows_the_gains(over_network, over_constant, grade, words):
    network, constant = (Rival(0, gain, 1) for gain in (over_network, over_constant))
    found = verdict(SimpleNamespace(network=network, constant=constant))
    assert found[0] == grade and words in found[1]


def test_a_model_of_counts_with_covariates_gets_a_report_and_a_backtest(run, config, tmp_path):
    np.save(tmp_path / "rain.npy", np.sin(np.arange(493) / 5))
    slow = adam(lr=0.02)
    path = config(module=None, family="counts", covariates="rain.npy", optimizer=slow)
    page = (run(path, report=True) / "report.html").read_text()
    assert "The expected count of" in page and page.count("<img") == 4
    backtest_command.main(["--config", path, "--horizon", "2", "--every", "10"])
    scores = pl.read_csv("backtest/scores.csv").filter(horizon=1)["log_score"]
    assert scores[0] == pytest.approx(scores[1], rel=0.15)
