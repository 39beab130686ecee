"""Training in event time, from a config to the report."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.chains import Chain
from torchbar import InputError, RecurrentProcess, read_sequences
from torchbar.continuous.ready import sample
from torchbar.continuous.simulate import random_kernels
from torchbar.plots import plot_graph
from torchbar.plots.matrix import edge_table
from training import backtest, predict
from training.gradient import GradientModule, SequenceModule
from training.report.sequences import Kernels, constant_rates, plot_kernels, verdict

NAMES = np.array(["=a", "<b>", "$c$"])


@pytest.fixture
def config(tmp_path):
    """One long log, in which each node mostly sets off the next."""
    log = sample(Chain(), 250.0, 1, torch.Generator().manual_seed(0)).thin(0.7, 0)
    pl.DataFrame({"t": log.times, "who": NAMES[log.codes]}).write_csv(tmp_path / "log.csv")
    data = {"path": str(tmp_path / "log.csv"), "time": "t", "node": "who", "validation": 0.2}
    data |= {"window": 4, "history": 1, "batch_size": 24, "nodes": NAMES.tolist()}

    def write(p=0.7, **top):
        model = {"class_path": "training.gradient.SequenceModule", "init_args": {"p": p}}
        settings = {"data": data, "model": model, "trainer": {"max_epochs": 2}} | top
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(settings))
        return tmp_path / "config.yaml"

    return write


def weights(folder):
    return torch.load(folder / "weights.pt", weights_only=True)


def test_the_shipped_config_finds_its_network(run):
    folder = run("sequences", "--data.simulate.sequences", 150)
    truth = random_kernels(5, 6, 5.0, 0.1, torch.Generator().manual_seed(0)).A
    found = torch.zeros(5, 5)
    for source, target, weight in pl.read_csv(folder / "edges.csv").rows():
        found[target, source] = weight
    assert torch.equal(found > 0.15, truth > 0) and (found - truth).norm() < 0.25 * truth.norm()
    tags = EventAccumulator(str(folder)).Reload().Tags()
    assert {"loss/train", "loss/validation", "squared_error"} <= set(tags["scalars"])
    assert tags["images"] == ["A/during training", "graph"]


@pytest.mark.slow
def test_a_recurrent_model_gets_a_graph_and_a_report_that_keeps_names_as_text(run, config):
    folder = run(
        config(),
        "--model.optimizer",
        "Adam",
        "--model.optimizer.lr",
        0.05,
        "--trainer.max_epochs",
        4,
        "--model.reach",
        0.3,
        report=True,
    )
    edges = pl.read_csv(folder / "edges.csv").filter(pl.col("weight") > 0)
    assert edges.row(0)[:2] in [("'=a", "<b>"), ("<b>", "$c$"), ("$c$", "'=a")]
    page = (folder / "report.html").read_text()
    assert page.count("<img") == 4 and "<b>" not in page and "within 0.3 units" in page
    assert "that were held out" in page

    opened = SequenceModule.load_from_checkpoint(folder / "checkpoints/last.ckpt")
    torch.testing.assert_close(opened.module.state_dict(), weights(folder))
    RecurrentProcess(3).load_state_dict(weights(folder))
    with pytest.raises(InputError, match="in event time"):
        GradientModule.load_from_checkpoint(folder / "checkpoints/last.ckpt")
    for command, flags in (predict, ["--run", folder]), (backtest, ["--config", config()]):
        with pytest.raises(SystemExit, match="need steps"):
            command.main([*map(str, flags)])


@pytest.mark.slow
def test_a_run_resumes_to_the_bit_and_only_as_itself(run, config):
    short = "--data.end", 30, "--data.batch_size", 4
    whole, part = run(config(), *short), run(config(), *short, "--trainer.max_steps", 4)
    resume = *short, "--ckpt_path", part / "checkpoints/last.ckpt"
    torch.testing.assert_close(weights(run(config(), *resume)), weights(whole), atol=0, rtol=0)
    for flags, change in (["--model.p", 0.6], "p = 0.7"), (["--data.end", 25], "other data"):
        with pytest.raises(SystemExit, match=change):
            run(config(), *resume, *flags)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--data.bin_width", 1], "takes no 'bin_width'"),
        (["--model.p", "[0.5,0.5]"], "one number a node"),
        (["--model.module", "torchbar.BARProcess"], "no advance or intensity"),
        (["--data.validation", 9999], "holds out 9,999"),
        (["--model.reach", 0], "reach must be"),
    ],
)
def test_mistakes_are_named_before_there_is_a_folder(run, config, flags, message):
    with pytest.raises(SystemExit, match=message):
        run(config(), *flags)
    assert not Path("lightning_logs").exists()


@pytest.mark.slow
def test_two_processes_end_where_one_does(run, config, tmp_path):
    """A batch holds all the windows, and at p = 1 nothing is drawn."""
    path, flags = config(p=1.0), "--data.batch_size 200 --trainer.devices 2 --trainer.strategy ddp"
    command = [sys.executable, "-m", "training.fit", "--config", path, "--report", "false"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])}
    subprocess.run(
        [*command, *flags.split()], cwd=tmp_path, env=environment, check=True, timeout=150
    )
    both, alone = tmp_path / "lightning_logs/version_0", run(path, "--data.batch_size", 200)
    torch.testing.assert_close(weights(both), weights(alone), atol=1e-4, rtol=0)


def test_the_plots_run_from_source_to_target():
    masses = np.zeros((2, 2, 2))
    masses[1, 1, 0], masses[0, 0, 1] = 0.6, -0.01
    edges = edge_table(masses.sum(0), nodes := ["a", "b"]).drop("lag")
    assert edges.rows() == [("a", "b", 0.6), ("b", "a", -0.01)]
    (axes,) = plot_graph(masses.sum(0), nodes=nodes).axes
    (arrow,), places = axes.patches, {text.get_text(): text.get_position() for text in axes.texts}
    np.testing.assert_allclose(arrow._posA_posB, [places["a"], places["b"]], atol=0.1)
    first = plot_kernels(Kernels(np.array([0, 1, 3]), masses), edges, nodes).axes[0]
    assert first.get_title() == "a → b: +0.60"
    assert first.patches[0].get_data().values.tolist() == [0, 0.3]
    assert first.get_xlim() == (0, 3)
    long_tail = Kernels(np.array([0, 1, 3, 500]), np.r_[masses, 1e-3 * masses[1:]])
    assert plot_kernels(long_tail, edges, nodes).axes[0].get_xlim() == (0, 3)


def test_the_rival_and_the_verdict():
    log = read_sequences({"t": [0, 1, 2, 4], "who": list("abab")}, "t", "who")
    assert constant_rates(log, log) == pytest.approx(np.log(1.5 / 4) + 2 * np.log(2.5 / 4) - 4)
    good = {"held_out": True, "model": -1.0, "constant": -2.0, "distance": 0.04, "margin": 0.05}
    changes = {}, {"distance": 0.06}, {"model": -2.5}, {"held_out": False}
    assert [verdict(good | each)[0] for each in changes] == ["good", "fair", "poor", "fair"]
    assert verdict(good, doubts=True)[0] == "fair" and "nearly" not in verdict(good)[1]
    assert "nearly fit" in verdict(good | {"distance": 0.02, "margin": 0.01})[1]
