"""The fit command with `model.class_path`."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from examples.own_model import Recurrent
from torchbar import InputError, fit_network, load_network
from torchbar.events import load_events
from training import inspect, predict
from training.gradient import GradientModule

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")

ROOT = Path(__file__).parents[3]
OWN = """
import torch

class LowRank(torch.nn.Module):
    def __init__(self, num_nodes: int, rank: int = 1):
        super().__init__()
        self.left = torch.nn.Parameter(torch.randn(num_nodes, rank))
        self.right = torch.nn.Parameter(torch.randn(rank, num_nodes))
        self.readout = torch.nn.Linear(num_nodes, num_nodes)

    def forward(self, past):
        return self.left @ self.right, self.readout(past)
"""


@pytest.fixture
def config(write_config):
    def config(data=(), trainer=(), **model):
        sizes = {"window": 200, "batch_size": 3} | dict(data)
        quick = {"max_epochs": 2, "enable_progress_bar": False} | dict(trainer)
        path = Path(write_config(sizes, trainer=quick))
        adam = {"class_path": "Adam", "init_args": {"lr": 0.1}}
        settings = {"p": 0.8, "lam": 0.01, "radius": 1.0, "optimizer": adam} | model
        section = {"class_path": "training.gradient.GradientModule", "init_args": settings}
        path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | {"model": section}))
        return str(path)

    return config


def cosine(epochs):
    return {"class_path": "CosineAnnealingLR", "init_args": {"T_max": epochs}}


def saved(path):
    path = path / "checkpoints" / "last.ckpt" if path.is_dir() else path
    return torch.load(path, weights_only=True)


def distance_to_solver(folder, **options):
    goal = fit_network(load_events(folder / "events.npz"), 0.8, penalty="l1", **options).A
    return (load_network(folder).A - goal).norm() / goal.norm()


def test_it_reaches_the_solver_with_uneven_accumulation_and_covariates(run, config, tmp_path):
    np.save(tmp_path / "rain.npy", rain := np.sin(np.arange(2900) / 5))
    trainer = {"max_epochs": 40, "accumulate_grad_batches": 2}
    options = {"lam": 0.005, "radius": 5.0, "lags": 2}
    model = options | {"scheduler": cosine(40), "covariates": "rain.npy"}
    adam = {"class_path": "Adam", "init_args": {"lr": 0.2, "betas": [0.8, 0.999]}}
    folder = run(
        config({"batch_size": 5, "start": 0, "end": 2900}, trainer, optimizer=adam, **model)
    )
    assert distance_to_solver(folder, covariates=rain, **options) < 0.02


def test_the_shipped_config_leaves_a_run_that_the_other_commands_open(run, capsys):
    folder = run("gradient", "--trainer.max_epochs", 2, "--model.lam", 0.003)
    curves = EventAccumulator(str(folder)).Reload().Tags()["scalars"]
    assert {"loss/train", "loss/validation", "edges", "squared_error"} <= set(curves)
    model = GradientModule.load_from_checkpoint(folder / "checkpoints" / "last.ckpt")
    assert torch.equal(model.module.process.A.double(), load_network(folder).A)
    assert model.hparams["lam"] == 0.003 and (folder / "edges.csv").exists()
    predict.main(["--run", str(folder), "--missed", "0"])
    assert "test neither convergence nor any edge" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags",
    [
        "--trainer.precision bf16-mixed --trainer.gradient_clip_val 0.5",
        "--trainer.precision bf16-true --model.loss particles --data.window 20 "
        "--data.batch_size 40",
        "--trainer.precision 64-true --trainer.limit_train_batches 3 --trainer.accelerator auto",
        "--model.optimizer LBFGS --model.optimizer.max_iter 2 --model.q 2",
        "--model.scheduler torch.optim.lr_scheduler.ReduceLROnPlateau",
    ],
)
def test_every_checkpoint_is_sparse_and_in_the_ball(run, config, flags):
    every = {"every_n_train_steps": 1, "save_top_k": -1}
    callbacks = [{"class_path": "ModelCheckpoint", "init_args": every}]
    folder = run(config(trainer={"callbacks": callbacks}, radius=0.03, lam=0.02), *flags.split())
    weights = [saved(path)["state_dict"]["module.process.A"] for path in folder.glob("*/*.ckpt")]
    norms = [A.double().abs().sum(1).max() for A in (*weights, load_network(folder).A)]
    assert len(weights) > 6 and 0.029 < max(norms) <= 0.03 and all((A == 0).any() for A in weights)


@pytest.mark.parametrize("loss", ["unbiased", "particles"])
def test_resuming_ends_in_the_same_place(run, config, loss):
    every = {"every_n_train_steps": 2, "save_top_k": -1, "filename": "{step}"}
    trainer = {
        "max_epochs": 3,
        "callbacks": [{"class_path": "ModelCheckpoint", "init_args": every}],
    }
    path = config(
        {"window": 10, "batch_size": 25, "end": 700}, trainer, loss=loss, scheduler=cosine(3)
    )
    whole, short = run(path), run(path, "--trainer.max_epochs", 1)
    for checkpoint in (whole / "checkpoints/step=4.ckpt", short / "checkpoints/last.ckpt"):
        assert torch.equal(
            load_network(run(path, "--ckpt_path", checkpoint)).A, load_network(whole).A
        )


def test_another_run_is_refused(run, config, write_config):
    ours, newton = (run(path) / "checkpoints/last.ckpt" for path in (config(), write_config()))
    for path, checkpoint, message in (
        (config(p=0.9), ours, "p = 0.8"),
        (config(optimizer={"class_path": "SGD"}), ours, "optimizer = 'Adam"),
        (config({"end": 2000}), ours, "other data"),
        (config(), newton, "each other's"),
        (write_config(), ours, "each other's"),
    ):
        with pytest.raises(SystemExit, match=message):
            run(path, "--ckpt_path", checkpoint)


def test_early_stopping(run, config):
    stop = {"monitor": "loss/validation", "min_delta": 10, "patience": 2}
    trainer = {"max_epochs": 50, "callbacks": [{"class_path": "EarlyStopping", "init_args": stop}]}
    assert saved(run(config({"validation": 0.2}, trainer)))["epoch"] == 2


@pytest.mark.parametrize("where", ["loss", "gradient"])
def test_a_nan_stops_the_run_and_is_never_saved(run, config, monkeypatch, tmp_path, where):
    def spoil(self, *_):
        nu = self.module.process.nu
        if self.global_step == 7:
            (nu.data if where == "loss" else nu.grad).fill_(torch.nan)

    hook = "on_train_batch_start" if where == "loss" else "on_after_backward"
    monkeypatch.setattr(GradientModule, hook, spoil)
    with pytest.raises(SystemExit, match="NaN or infinite in epoch 2"):
        run(config())
    checkpoint = saved(tmp_path / "lightning_logs/version_0")
    assert checkpoint["global_step"] == 5 and not list(tmp_path.rglob("network.npz"))
    assert all(x.isfinite().all() for x in checkpoint["state_dict"].values())


def test_the_example_trains_and_opens_only_with_its_class(run):
    folder = run(
        ROOT / "examples/own_model.yaml", "--trainer.max_epochs", 1, "--data.simulate.steps", 999
    )
    path = folder / "checkpoints/last.ckpt"
    with pytest.raises(InputError, match="module=MyModel"):
        GradientModule.load_from_checkpoint(path)
    opened = GradientModule.load_from_checkpoint(path, module=Recurrent).module.state_dict()
    torch.testing.assert_close(opened, torch.load(folder / "weights.pt", weights_only=True))


def test_opening_a_run_imports_nothing_that_it_names(run, config, tmp_path, monkeypatch):
    folder = run(config())
    (tmp_path / "trap.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    text = (folder / "config.yaml").read_text()
    (folder / "config.yaml").write_text(text.replace("training.gradient.", "trap."))
    checkpoint = saved(folder)
    checkpoint["hyper_parameters"]["_instantiator"] = "trap.make"
    torch.save(checkpoint, tmp_path / "named.ckpt")
    inspect.main(["--config", str(folder / "config.yaml")])
    predict.main(["--run", str(folder), "--missed", "0", "--data.path", "log.csv"])
    GradientModule.load_from_checkpoint(tmp_path / "named.ckpt")


def test_gaps_that_starve_a_row_are_reported(run, config, tmp_path, capsys):
    z = np.random.default_rng(0).choice([0, 1, np.nan], (600, 4), p=[0.5, 0.2, 0.3])
    np.save(tmp_path / "z.npy", z)
    data = {"path": "z.npy", "time": None, "node": None, "bin_width": None}
    run(config(data, lam=0.0))
    assert "Most steps of '0'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"constrained": ["B"]}, "it names 'B'. The model has 'process.A'"),
        ({"module": {"class_path": "examples.own_model.Recurrent"}}, "it names none"),
        (
            {"module": {"class_path": "examples.own_model.Recurrent"}, "loss": "unbiased"},
            "Set loss to",
        ),
        ({"module": {"class_path": "nowhere.Model"}}, "nowhere"),
        (
            {"optimizer": {"class_path": "Adam", "init_args": {"rate": 1}}},
            r"model.optimizer: .*rate",
        ),
        ({"radius": 0}, "radius above 0"),
        ({"lags": 5000}, "nothing to fit"),
    ],
)
def test_mistakes_are_named(run, config, model, message):
    with pytest.raises(SystemExit, match=message):
        run(config(**model))


@pytest.mark.slow
def test_two_processes_train_a_module_from_the_current_folder(run, config, tmp_path, monkeypatch):
    """A batch of each rank makes up a batch of the single process, so the weights agree."""
    (tmp_path / "mine.py").write_text(OWN)
    (tmp_path / "training").mkdir()
    (tmp_path / "training" / "__init__.py").write_text("raise SystemExit('the wrong one')")
    module = {"class_path": "mine.LowRank", "init_args": {"rank": 2}}
    data = {"window": 180, "validation": 100, "batch_size": 6}
    path = config(data, module=module, constrained=["r*t"], radius=0.5)
    flags = "--trainer.devices 2 --trainer.strategy ddp --data.batch_size 3 --data.num_workers 1"
    command = [Path(sys.executable).with_name("torchbar"), "fit", "--config", path, *flags.split()]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=150)

    monkeypatch.setattr(sys, "path", [*sys.path])
    folders = tmp_path / "lightning_logs/version_0", run(path)
    both, alone = (torch.load(folder / "weights.pt", weights_only=True) for folder in folders)
    torch.testing.assert_close(both, alone, atol=1e-4, rtol=0)
    assert both["right"].abs().sum(1).max() <= 0.5 < both["left"].abs().max()
