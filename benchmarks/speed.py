"""Speed beside tools that ignore missing events. The peers get an environment of their own."""

import argparse
import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import venv
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchbar import UnbiasedMissingLoss, filter_events, read_events, smooth_events, thin
from torchbar.loss.kernel import Kernel, Patterns
from torchbar.loss.subsets import by_subsets
from torchbar.loss.waves import curved_part
from torchbar.simulate import random_process

from .common import (
    DATA,
    best_time,
    data_or_skip,
    dense_case,
    markdown,
    quiet_fit,
    rare_case,
    seeded,
)

HERE = Path(__file__).parent
PEERS = "adelie", "skglm", "liblinear"
MOST_SECONDS = 150  # for all of a peer's turns on one data set
# How to read each, and the levels on adelie's path: with 10 or fewer it diverges on the culture.
RECORDINGS = {
    "culture/TC89_DIV15_A.nexTimestamps": ({"bin_width": 0.01, "start": 0}, 20),
    "synapses/twenty.mat": ({"key": "data.spk", "bin_width": 2}, 1),
}


def peers_python(folder: Path, requirements: str = "peers.txt") -> Path:
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "-q", "-r", HERE / requirements], check=True)
    return python


def time_peer(python: Path, *settings: Any) -> dict[str, Any]:
    """Its best turn, or the last that it finished."""
    command = [python, HERE / "peers.py", json.dumps(settings)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as peer:
        try:
            output = peer.communicate(timeout=MOST_SECONDS)[0]
        except subprocess.TimeoutExpired:
            os.killpg(peer.pid, signal.SIGKILL)
            output = peer.communicate()[0]
    turns = [json.loads(line) for line in output.splitlines() if line.startswith("{")]
    return (
        turns[-1] if turns else {"seconds": math.inf, "objective": math.nan, "setting": "no turn"}
    )


def race(python: Path, title: str, x: Tensor, simulated: bool = True, levels: int = 1) -> str:
    """The recordings go to the peers as sparse matrices only: dense ones take longer."""
    # Three standard errors of a score: the paper's 0.75 / sqrt(T) when half the cells are full.
    lam = 3 * x.float().var(0).median().item() / math.sqrt(len(x))
    complete = partial(quiet_fit, x, 1, penalty="l1", lam=lam, radius=math.inf)
    network = complete()
    goal = (UnbiasedMissingLoss(1)(x, network.A, network.nu) + lam * network.A.abs().sum()).item()
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "x.npy"), x.numpy())
        settings = str(path), lam, goal, levels, simulated
        # Ours is timed straight after each peer, since the machine's speed drifts.
        turns = [(name, time_peer(python, name, *settings), best_time(complete)) for name in PEERS]

    # A peer that ran out of time short of the objective counts with its last, looser turn.
    rows: list[list[Any]] = []
    for name, peer, ours in turns:
        seconds, excess = peer["seconds"], f"{peer['objective'] / goal - 1:.0e}"
        rows.append([f"{name} ({peer['setting']})", seconds, ours, seconds / ours, excess])
    if simulated:
        z = thin(x, 0.6, seeded(21))
        works = {
            "default fit, thinned to 0.6": lambda: quiet_fit(z, 0.6),
            "the same, with p-values": lambda: quiet_fit(z, 0.6).p_values,
        }
        rows += [[name, "-", best_time(work), "-", "-"] for name, work in works.items()]
    header = [f"{title}, lam = {lam:.2g}", "peer, s", "torchbar, s", "ratio", "peer's excess loss"]
    return markdown(header, rows)


def fits(environment: Path) -> str:
    python = peers_python(environment)
    dense = race(python, "M = 50, T = 8,000, nu = 0", dense_case(8000, seeded(20))[1])
    rare = race(python, "M = 200, T = 50,000, nu = -4", rare_case(50_000, seeded(20), 200)[1])
    return f"{dense}\n{rare}"


def recordings(environment: Path, folder: Path) -> str:
    python, tables = peers_python(environment), []
    for name, (options, levels) in RECORDINGS.items():
        if path := data_or_skip(folder, name):
            x = read_events(path, **options).to_dense(torch.bool)
            tables.append(race(python, name, x, simulated=False, levels=levels))
            print(tables[-1], file=sys.stderr)  # each takes minutes
    return "\n".join(tables)


def losses() -> str:
    def cross_entropy(z: Tensor) -> None:
        F.binary_cross_entropy_with_logits(F.linear(z[:-1], A, nu), z[1:]).backward()

    def unbiased(loss: UnbiasedMissingLoss, z: Tensor) -> None:
        loss(z, A, nu).backward()

    generator, rows = seeded(22), []
    A = (torch.randn(500, 500, generator=generator) / 100).requires_grad_()  # rows of l1 norm 4
    for q, rate in ((2, 0.3), (4, 0.3), (8, 0.3), ("exact", 0.3), ("exact", 0.01)):
        z = (torch.rand(4097, 500, generator=generator) < rate).float()
        nu = torch.full((500,), rate / 0.6).logit().requires_grad_()
        loss = UnbiasedMissingLoss(0.6, q)
        works = partial(cross_entropy, z), partial(unbiased, loss, z)
        # In turns, so that both meet the same load on the machine.
        plain, ours = np.min([[best_time(work, 2) for work in works] for _ in range(8)], axis=0)
        rows.append([q, f"{rate:.0%}", 1000 * ours, 1000 * plain, ours / plain])
    return markdown(["q", "cells with a record", "ms", "linear + cross-entropy, ms", "ratio"], rows)


def twins() -> str:
    """What the solver would pay for one row's derivatives, were they left to autograd."""
    rows = []
    for route, events in (("subsets", 3), ("waves", 12)):
        bits = (torch.rand(200, events, generator=seeded(26)) < 0.7).double()
        p, theta, ones = np.full(events, 0.6), np.full(events + 1, 0.3), np.ones(len(bits))
        steps, columns = bits.numpy().nonzero()
        entries = (
            np.searchsorted(steps, np.arange(len(bits) + 1)),
            columns.astype(np.int32),
            1 / p[columns],
        )
        kernel = Kernel(
            Patterns(ones, 0 * ones, 0 * ones, ones[:, None].copy(), *entries, events), "exact"
        )
        gradient_only = partial(_by_autograd, route, bits, torch.tensor(theta), torch.tensor(p))
        times = best_time(partial(kernel.estimate, theta, False), 50), best_time(gradient_only, 50)
        rows.append([route, *(1e6 * each for each in times), times[1] / times[0]])
    return markdown(["route", "kernel with Hessian, us", "autograd without, us", "ratio"], rows)


def _by_autograd(route: str, bits: Tensor, theta: Tensor, p: Tensor) -> None:
    theta = theta.clone().requires_grad_()
    row = bits, theta[None, 1:], theta[:1], p
    value = by_subsets(F.softplus, *row) if route == "subsets" else curved_part(*row, True)
    value.sum().backward()


def inference() -> str:
    rows = []
    for nodes, steps, nu in (
        (9, 10_000, -1),
        (20, 2000, -1),
        (50, 8000, 0),
        (200, 50_000, -4),
        (500, 10_000, -3),
    ):
        process = random_process(nodes, None, (1, 2), nu, generator=seeded(23))
        z = thin(process.sample(steps, seeded(24), dtype=torch.bool), 0.6, seeded(25))
        works = [partial(process.sample, steps), partial(quiet_fit, z, 0.6)]
        works += [partial(function, process, z, 0.6) for function in (filter_events, smooth_events)]
        rows.append([nodes, steps, works[2]().method, *(best_time(work, 1) for work in works)])
    return markdown(["M", "T", "filter", "sample, s", "fit, s", "filter, s", "smooth, s"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part",
        nargs="?",
        choices=["fits", "recordings", "losses", "twins", "inference"],
        help="All by default.",
    )
    parser.add_argument(
        "--peers", type=Path, default=Path("results", "peers"), help="Their environment."
    )
    parser.add_argument("--data", type=Path, default=DATA)
    arguments = parser.parse_args()
    parts = {
        "fits": partial(fits, arguments.peers),
        "recordings": partial(recordings, arguments.peers, arguments.data),
        "losses": losses,
        "twins": twins,
        "inference": inference,
    }
    for name in [arguments.part] if arguments.part else parts:
        print(parts[name](), flush=True)


if __name__ == "__main__":
    main()
