"""Real processes: several ranks, signals, and runs side by side."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

from torchbar import load_network

pytestmark = pytest.mark.slow

ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3]), "OMP_NUM_THREADS": "1"}
# Five windows, so two ranks have unequal shares; the validation block leaves one rank none.
UNEVEN = {"window": 590, "num_workers": 2, "validation": 100}


@pytest.fixture
def start(tmp_path):
    started = []

    def start(config, *arguments, launcher=()):
        command = [
            sys.executable,
            *launcher,
            "-m",
            "training.fit",
            "--config",
            config,
            "--report",
            "false",
        ]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        # A shell's background job hands down an ignored SIGINT.
        pipes["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        started.append(
            subprocess.Popen(
                [*command, *arguments],
                cwd=tmp_path,
                env=ENVIRONMENT,
                start_new_session=True,
                **pipes,
            )
        )
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


def output_of(process, code=0):
    output = process.communicate(timeout=150)[0]
    assert process.returncode == code and "Traceback" not in output, output
    return output


def runs(tmp_path):
    return sorted((tmp_path / "lightning_logs").iterdir())


def assert_same(folder, expected):
    assert expected.A.any()
    np.testing.assert_allclose(load_network(folder).A, expected.A, atol=1e-9)
    np.testing.assert_allclose(load_network(folder).nu, expected.nu, atol=1e-9)


def test_two_ranks_give_the_single_process_network(run, start, write_config, tmp_path):
    config = write_config(UNEVEN)
    process = start(config, "--trainer.devices", "2", "--trainer.strategy", "ddp")
    assert output_of(process).count("Results are in") == 1
    (folder,) = runs(tmp_path)
    assert_same(folder, load_network(run(config)))


def test_two_nodes_under_torchrun_fit_counts(run, start, write_config, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    config = write_config(UNEVEN | {"num_workers": 0}, {"family": "counts"})
    meeting = f"--nnodes 2 --master_addr 127.0.0.1 --master_port {port}"
    launcher = f"-m torch.distributed.run {meeting} --node_rank"
    options = "--trainer.num_nodes", "2", "--trainer.strategy", "ddp"
    nodes = [start(config, *options, launcher=[*launcher.split(), rank]) for rank in "01"]
    assert [output_of(node).count("Results are in") for node in nodes] == [1, 0]
    (folder,) = runs(tmp_path)
    assert_same(folder, load_network(run(config)))


def test_interrupted_runs_have_their_own_folders_and_resume(run, start, write_config, tmp_path):
    config = write_config()
    codes = {signal.SIGKILL: -9, signal.SIGTERM: 143, signal.SIGINT: 130}
    processes = [start(config, "--data.window", "3") for _ in codes]

    def passes():
        saved = (tmp_path / "lightning_logs").glob("*/checkpoints/last.ckpt")
        return [torch.load(path, weights_only=True)["global_step"] for path in saved]

    deadline = time.monotonic() + 150
    while len(passes()) < 3 or min(passes()) < 1:
        assert time.monotonic() < deadline and all(p.poll() is None for p in processes)
        time.sleep(0.1)
    for process, number in zip(processes, codes, strict=True):
        process.send_signal(number)
    outputs = [output_of(p, code) for p, code in zip(processes, codes.values(), strict=True)]
    assert ["--ckpt_path" in output for output in outputs] == [False, True, True]

    interrupted, expected = runs(tmp_path), load_network(run(config))
    for folder in interrupted:
        assert not (folder / "network.npz").exists()
        assert_same(run(config, "--ckpt_path", folder / "checkpoints/last.ckpt"), expected)
