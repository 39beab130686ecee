"""Whatever Lightning's flags, a run keeps to its own folder, and works or says why not."""

import errno
import os
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

import pytest
import torch
from torch.utils.tensorboard import SummaryWriter

from torchbar import load_network
from training import __main__ as command
from training import fit
from training.commands import help
from training.commands.cli import NetworkCLI


@pytest.mark.parametrize(
    "flags",
    [
        "--trainer.fast_dev_run true",
        "--trainer.fast_dev_run true --data.window 500",
        "--trainer.logger false",
        "--trainer.logger CSVLogger --trainer.logger.save_dir .",
        "--trainer.logger TensorBoardLogger --trainer.logger.save_dir . --trainer.logger.version 0",
    ],
)
def test_a_run_claims_its_own_folder(run, write_config, tmp_path, flags):
    for name in ("config.yaml", "edges.csv"):
        (tmp_path / name).write_text("mine")
    folders = [run(write_config(), *flags.split()) for _ in range(2)]
    assert [folder.name for folder in folders] == ["version_0", "version_1"]
    assert all((f / name).exists() for f in folders for name in ("config.yaml", "edges.csv"))
    assert {(tmp_path / name).read_text() for name in ("config.yaml", "edges.csv")} == {"mine"}


@pytest.mark.parametrize(
    "flags",
    [
        "--trainer.min_steps 40",
        "--trainer.min_epochs 40",
        "--trainer.callbacks LearningRateMonitor",
    ],
)
def test_flags_that_change_nothing(run, write_config, flags):
    network = load_network(run(write_config(), "--trainer.max_epochs", 60, *flags.split()))
    saved = torch.load("lightning_logs/version_0/checkpoints/last.ckpt", weights_only=True)
    assert saved["epoch"] <= 40 and torch.equal(network.A, load_network(run(write_config())).A)


@pytest.mark.parametrize("strategy", ["ddp_spawn", "ddp_fork"])
def test_strategies_that_would_lose_the_results_are_refused(run, write_config, strategy):
    with pytest.raises(SystemExit, match="Use 'ddp'"):
        run(write_config(), "--trainer.strategy", strategy)


def test_a_tilde_is_the_home_folder(write_config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    fit.main(["-c", write_config(report=False), "--trainer.default_root_dir", "~/runs"])
    load_network("~/runs/lightning_logs/version_0").save("~/copy.npz")
    assert (tmp_path / "home/copy.npz").exists() and not Path("~").exists()


def test_a_failed_write_names_its_file(run, write_config, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    for owner, name, place in (
        (tempfile, "TemporaryFile", "TMPDIR"),
        (SummaryWriter, "add_scalar", "version_0.events.out.tfevents"),
        (SummaryWriter, "add_figure", "version_1"),
    ):
        with monkeypatch.context() as patch, pytest.raises(SystemExit, match=f"{place}.*No space"):
            patch.setattr(owner, name, full)
            run(write_config())


@pytest.mark.slow
def test_the_command_ignores_a_folder_named_training_and_the_locale(write_config, tmp_path):
    (tmp_path / "training").mkdir()
    (tmp_path / "training" / "__init__.py").write_text("raise SystemExit('the wrong one')")
    write_config()
    log = tmp_path / "log.csv"
    log.write_bytes(log.read_bytes().replace(b"a", "Zürich".encode()))
    reading = "{path: log.csv, time: t, node: who, bin_width: 1, nodes: [Zürich, b]}"
    (tmp_path / "data.yaml").write_bytes(reading.encode())
    (tmp_path / "study.yaml").write_bytes(
        "data: data.yaml\nmodel: {p: {Zürich: 0.8, b: 0.8}}".encode()
    )
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    script = Path(sys.executable).with_name("torchbar")
    arguments = [script, "fit", "--config", "study.yaml", "--report", "false"]
    subprocess.run(arguments, cwd=tmp_path, env=os.environ | ascii_only, check=True)
    assert load_network(tmp_path / "lightning_logs/version_0").nodes == ["Zürich", "b"]


def test_the_help_lists_every_option_that_the_parser_has():
    cli = NetworkCLI(["--config", "demo"], "fit", "")
    keys = set(cli.config.keys()) - {"seed_everything"}
    assert keys == set(help.options()) - {"print_config", "data.simulate"}
    assert all(help.options().values())


@pytest.mark.slow
def test_the_help_and_inspect_load_no_torch(write_config):
    program = (
        "import contextlib, sys; from training import fit, inspect\n"
        "with contextlib.suppress(SystemExit): fit.main(['--help'])\n"
        f"inspect.main(['--config', {write_config(model={'family': 'counts'})!r}])\n"
        "assert 'torch' not in sys.modules"
    )
    shown = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert "--trainer.max_epochs" in shown and "Counts lose no event" in shown


def test_help_starts_with_what_a_first_fit_needs(capsys):
    command.main(["--version"])
    assert capsys.readouterr().out == f"torchbar {metadata.version('torchbar')}\n"
    with pytest.raises(SystemExit, match="no command 'fti'"):
        command.main(["fti"])
    with pytest.raises(SystemExit):
        command.main(["fit", "--help"])
    text = capsys.readouterr().out
    assert "\n  --data.path FILE" in text[:300] and text.startswith("usage: torchbar fit")
    assert text.index("--model.strictness") < text.index("--trainer.accelerator")
