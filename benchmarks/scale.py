"""Time and memory as the data grows. Each memory figure comes from a fresh process."""

import argparse
import contextlib
import io
import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from torchbar import Events
from torchbar.events import from_raster, load_events, save_events

from .common import (
    best_time,
    markdown,
    peak_megabytes,
    quiet_fit,
    rare_case,
    seeded,
)


def recorded(nodes: int, steps: int, nu: float) -> Events:
    return from_raster(rare_case(steps, seeded(30), nodes, nu)[1]).thin(0.6, seeded(31))


def in_fresh_process(*arguments: Any) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.scale", "--measure", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))


def measure_call(path: str) -> list[float]:
    events, start = load_events(path), time.perf_counter()
    network = quiet_fit(events, 0.6)
    fitted = time.perf_counter()
    network.edges()
    return [fitted - start, time.perf_counter() - start, peak_megabytes()]


def measure_command(path: str) -> list[float]:
    from training import fit

    data = json.dumps({"path": path, "time": "step", "node": "node", "bin_width": 1})
    start, folder = time.perf_counter(), str(Path(path).parent)
    with contextlib.redirect_stdout(io.StringIO()):
        fit.main(["--data", data, "--model.p", "0.6", "--trainer.default_root_dir", folder])
    return [time.perf_counter() - start, peak_megabytes()]


def large(folder: Path) -> str:
    events = recorded(1000, 1_000_000, -5.3)
    save_events(events, folder / "large.npz")
    fit, with_tests, memory = in_fresh_process("call", folder / "large.npz")
    one_pass = 0.0
    for start in range(0, len(events), 50_000):
        z, began = events[start : start + 50_000].to_dense(), time.perf_counter()
        z.T @ z
        one_pass += time.perf_counter() - began
    header = [
        "M = 1,000, T = 1,000,000: fit, s",
        "with p-values, s",
        "10 x one pass of Z'Z, s",
        "ratio",
        "peak MB",
    ]
    return markdown(header, [[fit, with_tests, 10 * one_pass, with_tests / 10 / one_pass, memory]])


def longer(folder: Path) -> str:
    whole, rows = recorded(100, 2_000_000, -4), []
    for events in (whole[:200_000], whole):
        steps, nodes = np.divmod(events.cells, 100)
        pl.DataFrame({"step": steps, "node": nodes}).write_csv(folder / "log.csv")
        call = best_time(partial(quiet_fit, events, 0.6), 2)
        rows.append([len(events), call, *in_fresh_process("command", folder / "log.csv")])
    rows.append(["ratio", *np.divide(rows[1][1:], rows[0][1:])])
    return markdown(["M = 100: T", "fit_network, s", "the command, s", "its peak MB"], rows)


def main() -> None:
    parts = {"large": large, "longer": longer}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(parts), help="All by default.")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        kind, path = arguments.measure
        print(json.dumps({"call": measure_call, "command": measure_command}[kind](path)))
        return
    for name in [arguments.part] if arguments.part else parts:
        with tempfile.TemporaryDirectory() as folder:
            print(parts[name](Path(folder)), flush=True)


if __name__ == "__main__":
    main()
