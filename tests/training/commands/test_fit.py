import inspect

import numpy as np
import polars as pl
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.references import proximal_gradient
from torchbar import UnbiasedMissingLoss, fit_network, load_network, read_events
from torchbar.binary.solver.sums import Pass
from torchbar.events import load_events
from torchbar.plots import plot_heat_map
from training.newton.module import NetworkModule
from training.runs.checkpoints import WholeFiles


def test_an_edge_keeps_its_direction_everywhere(run, write_config, capsys):
    folder = run(write_config({"nodes": ["a", "b"]}))
    network = load_network(folder)
    assert network.nodes == ["a", "b"] and network.A.nonzero().tolist() == [[1, 0]]
    assert pl.read_csv(folder / "edges.csv").select("source", "target").rows() == [("a", "b")]
    assert "a -> b" in capsys.readouterr().out

    axes = plot_heat_map(network).axes[0]
    (row,), (column,) = axes.images[0].get_array().nonzero()
    assert (axes.get_xlabel(), axes.get_xticklabels()[column].get_text()) == ("source", "a")
    assert (axes.get_ylabel(), axes.get_yticklabels()[row].get_text()) == ("target", "b")


def test_the_demo_fills_its_folder_and_tensorboard(run):
    folder = run("demo")
    log = EventAccumulator(str(folder)).Reload()
    scalars = {"loss/train", "loss/validation", "residual", "edges", "largest_row_norm"}
    assert scalars <= set(log.Tags()["scalars"]) and log.Tags()["images"] == ["A"]
    assert log.PluginTagToContent("hparams")
    assert log.Scalars("squared_error")[-1].value < 0.5 and log.Scalars("residual")[-1].value < 1e-6

    again = run(folder / "config.yaml")
    assert torch.equal(load_network(again).A, load_network(folder).A)
    module = NetworkModule.load_from_checkpoint(folder / "checkpoints/last.ckpt", weights_only=True)
    assert torch.equal(module.process.A, load_network(folder).A)


def test_the_papers_settings_equal_an_independent_solver(run):
    folder = run("paper")
    z = load_events(folder / "events.npz")[:2000].to_dense()
    A, _ = proximal_gradient(UnbiasedMissingLoss(0.75, q=2), z, 1, 0.01677, 5.0)
    np.testing.assert_allclose(load_network(folder).A, A, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "stream",
    [{}, {"window": 701, "batch_size": 2, "num_workers": 2}, {"window": 1, "batch_size": 997}],
)
def test_any_stream_gives_the_answer_of_fit_network(run, write_config, tmp_path, stream):
    reading = {"end": 1500, "unwatched": {"b": [700, 705]}}
    folder = run(write_config(stream | reading | {"validation": 100}, {"lags": 2}))
    events = read_events(tmp_path / "log.csv", "t", "who", 1, **reading)
    with pytest.warns(match="not watched"):
        expected = fit_network(events[:-100], 0.8, lags=2)
    assert expected.A.any()
    np.testing.assert_allclose(load_network(folder).A, expected.A, atol=1e-8)
    np.testing.assert_allclose(load_network(folder).p_values, expected.p_values, atol=1e-4)


def test_both_drivers_have_the_same_options_and_defaults():
    def defaults(function):
        return {name: p.default for name, p in inspect.signature(function).parameters.items()}

    assert defaults(NetworkModule) | {
        "data": inspect.Parameter.empty,
        "progress": False,
    } == defaults(fit_network) | {"p_range": None}


def test_every_checkpoint_is_inside_the_ball(run, write_config, monkeypatch, capsys):
    saved = []
    monkeypatch.setattr(
        WholeFiles,
        "save_checkpoint",
        lambda _, checkpoint, *a, **k: saved.append(checkpoint["state_dict"]["process.A"].clone()),
    )
    run(write_config(model={"penalty": "l1", "lam": 0.01, "radius": 0.5}))
    norms = torch.stack(saved).abs().sum(-1)
    assert len(saved) > 3 and norms.max().item() == pytest.approx(0.5, abs=1e-12)
    assert saved[-1].count_nonzero() == 2 and "ball binds for 'b', 'c'" in capsys.readouterr().err


def test_stopping_early_is_said(run, write_config, capsys):
    folder = run(write_config(), "--trainer.max_epochs", 2)
    assert "did not converge" in capsys.readouterr().err and not load_network(folder).converged


def test_a_loss_that_is_not_finite_stops_the_run(run, write_config, monkeypatch):
    add = Pass.add

    def poisoned(plan, data):
        add(plan, data)
        plan.sums.loss[1] = np.nan

    monkeypatch.setattr(Pass, "add", poisoned)
    with pytest.raises(SystemExit, match="loss of 'b' is not finite"):
        run(write_config())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--model.p 80", "fraction of events recorded"),
        ("--model.p 0.05", "Node 'c' is recorded in"),
        ("--model.p most", "model.p in a config) must be a number"),
        ("--model.p {a:0.5}", "model.p"),
        ("--model.lags 0", "lags must be"),
        ("--model.rate 0.1", "model.rate"),
        ("--data.node whom", "Did you mean 'who'"),
        ("--data.path nowhere.csv", "no file at"),
        ("--data.path null", "--data.path FILE"),
        ("--data.bin_width soon", "bin_width must be"),
        ("--data.validation 5000", "nothing to fit"),
        ("--trainer.limit_train_batches 0.5 --data.window 500", "whole pass"),
        ("--trainer.accelerator abacus", "abacus"),
        ("--config missing.yaml", "ship with torchbar"),
        ("--version 2", "newer torchbar"),
    ],
)
def test_a_mistake_is_a_short_message(run, write_config, arguments, message):
    with pytest.raises(SystemExit) as stop:
        run(write_config(), *arguments.split())
    assert message in stop.value.code and len(stop.value.code) < 400


def test_names_in_a_config_stay_as_written(run, tmp_path):
    rows = "".join(
        f"{t},{name}\n" for t in range(60) for name in ("007", "7", "NO", "23")[t % 4 :][:1]
    )
    (tmp_path / "log.csv").write_text("t,who\n" + rows)
    (tmp_path / "names.yaml").write_text(
        "data: {path: log.csv, time: t, node: who, bin_width: 1, nodes: [007, NO, 23]}\n"
        "model: {p: {007: 1, NO: 0.9, 23: 0.8}, forbidden: [[007, 23]]}\n"
    )
    network = load_network(run(run("names.yaml") / "config.yaml"))
    assert network.nodes == ["007", "NO", "23"] and network.p.tolist() == [1, 0.9, 0.8]


def test_chicago(run, real_data):
    folder = run(
        "chicago",
        "--data.path",
        real_data / "chicago/homicides.csv",
        "--data.thin",
        "null",
        "--model.p",
        1,
    )
    x = load_events(folder / "events.npz").to_dense()
    assert (x[:600].sum(), x[600:].sum(), len(x)) == (1679, 1059, 918)
    assert load_network(folder).converged
