"""The fit of counts with its tests, beside hhh4 and tick, and at ten times the events."""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchbar import HawkesProcess, read_events

from .common import DATA, best_time, data_or_skip, markdown, quiet_fit, seeded
from .count_data import alarm_log
from .speed import peers_python

HERE = Path(__file__).parent
GRID, WEEKS, TURNS = (14, 10), 416, 3


def fit_and_test(data: Any, p: float = 1.0, **options: Any) -> None:
    network: Any = quiet_fit(data, p, family="counts", **options)
    network.edges(0.05), network.reproduction()


def seconds_of(command: list[Any]) -> float:
    """A peer prints the seconds of each turn, with its loading left out."""
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return min(json.loads(output.splitlines()[-1]))


def table_race() -> list[Any]:
    """Regions on a grid, with weights that fall as a power of the distance, and a season."""
    places = np.indices(GRID).reshape(2, -1)
    order = abs(places[:, None] - places[..., None]).sum(0)
    spread = np.where(order > 0, order.clip(1) ** -2.0, 0)
    A = 0.4 * np.eye(len(order)) + 0.2 * spread / spread.sum(0)
    season = torch.cos(2 * torch.pi * torch.arange(WEEKS) / 52)[:, None].expand(-1, len(A))
    nu = np.random.default_rng(0).lognormal(0, 0.7, len(A))
    x = HawkesProcess.from_parameters(A, nu, 0.2).sample(WEEKS, seeded(40), offset=season).numpy()

    weeks = np.datetime64("2001-01-01") + 7 * np.arange(WEEKS)
    events = read_events({"week": weeks} | {f"r{j}": x[:, j] for j in range(len(A))}, "week")
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("counts", x), ("order", order)):
            np.savetxt(Path(folder, name), values, "%d")
        theirs = seconds_of(["Rscript", HERE / "hhh4.R", folder, str(TURNS)])
    ours = best_time(lambda: fit_and_test(events, neighbours=order == 1), TURNS)
    return ["140 regions, 416 weeks", "hhh4", theirs, ours, theirs / ours]


def cascade_race(path: Path, python: Path) -> list[Any]:
    theirs, events = seconds_of([python, HERE / "adm4.py", path, str(TURNS)]), alarm_log(path)[0]
    ours = best_time(lambda: fit_and_test(events), TURNS)
    return ["cascades/neurips", "tick's ADM4", theirs, ours, theirs / ours]


def growth() -> str:
    """Memory is the peak of what NumPy allocates in a fit."""
    delays, rows = np.exp(-np.arange(150) / 30), []
    A = np.kron(delays / delays.sum(), 0.5 * np.eye(20, k=-1))
    process = HawkesProcess.from_parameters(A, 1e-3)
    for steps in (500_000, 5_000_000):
        x = process.sample(steps, seeded(41), dtype=torch.uint8)
        events = read_events(x.numpy()).thin(0.6, seeded(42))
        seconds = best_time(lambda events=events: fit_and_test(events, 0.6), 1)
        tracemalloc.start()
        fit_and_test(events, 0.6)
        rows.append([steps, len(events.cells), seconds, tracemalloc.get_traced_memory()[1] / 1e6])
        tracemalloc.stop()
    return markdown(["steps", "occupied cells", "s", "MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=Path, default=Path("results", "tick"))
    parser.add_argument("--data", type=Path, default=DATA)
    arguments, rows = parser.parse_args(), []
    if shutil.which("Rscript"):
        rows.append(table_race())
    else:
        print("Skipped: hhh4 needs R and its package surveillance.\n", file=sys.stderr)
    if path := data_or_skip(arguments.data, "cascades/neurips/Alarm.csv"):
        rows.append(cascade_race(path, peers_python(arguments.peers, "tick.txt")))
    print(markdown(["data", "peer", "its s", "our s", "ratio"], rows), growth(), sep="\n")


if __name__ == "__main__":
    main()
