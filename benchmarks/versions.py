"""Time and memory of a default fit with p-values, beside another version of torchbar.

Each case runs once in a fresh process for each version, after a small fit that warms it up. Both
get the same occupied cells, since their readers may differ.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchbar import Events, TorchbarWarning, read_events, thin
from torchbar.data.sources import as_events
from torchbar.events import counts_of

from .common import DATA, data_or_skip, dense_case, markdown, rare_case, seeded

# This has to run on any version, so it builds Events from the fields that all of them share.
PROGRAM = """
import json, sys, time, warnings
import numpy as np, torch
from torchbar import Events, fit_network

warnings.simplefilter("ignore")
arrays, options = np.load(sys.argv[1]), json.loads(sys.argv[2])
counted = hasattr(Events, "counts") and arrays["counts"].max() > 1
counts = {"counts": arrays["counts"]} if counted else {}
nodes = [str(j) for j in range(arrays["shape"][1])]
events = Events(arrays["cells"], int(arrays["shape"][0]), nodes, arrays["trials"], **counts)
fit_network(torch.rand(300, 3) < 0.3, 0.8).p_values
times = []
while sum(map(sum, times)) < 2:
    start = time.perf_counter()
    network = fit_network(events, **options)
    middle = time.perf_counter()
    network.p_values
    times.append((middle - start, time.perf_counter() - start))
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1000
print(json.dumps([*np.min(times, 0), peak]))
"""


def cases(folder: Path) -> Iterator[tuple[str, Events, dict[str, Any]]]:
    for name, (_, x) in (
        ("dense", dense_case(8000, seeded(20))),
        ("rare", rare_case(50_000, seeded(20), 200)),
    ):
        yield f"simulated, {name}", as_events(thin(x, 0.6, seeded(21))), {"p": 0.6}
    if path := data_or_skip(folder, "culture/TC89_DIV15_A.nexTimestamps"):
        for p in (1, 0.8):
            yield f"culture, p = {p}", read_events(path, bin_width=0.01, start=0), {"p": p}
    if path := data_or_skip(folder, "alarms/Alarm.csv"):
        for width, lags, blocks, p in ((5, 12, 2, 1), (1, 60, 3, 0.6)):
            events = read_events(
                path, "start_timestamp", "alarm_id", width, 0, trial="device_id", max_steps=10**10
            )
            yield (
                f"alarms, {width} s, p = {p}",
                events.thin(p, seeded(27)),
                {"p": p, "lags": lags, "lag_basis": blocks},
            )
    if path := data_or_skip(folder, "synapses/twenty.mat"):
        yield (
            "twenty.mat",
            read_events(path, key="data.spk", bin_width=2),
            {"p": 1, "lags": 3, "lag_basis": 1},
        )


def measure(python: str, file: Path, options: dict[str, Any], limit: float) -> list[float | str]:
    command = [python, "-c", PROGRAM, str(file), json.dumps(options)]
    try:
        return json.loads(subprocess.check_output(command, cwd=file.parent, timeout=limit))
    except (subprocess.TimeoutExpired, subprocess.CalledProcessError):
        return ["-", f"not in {limit:g}", "-"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="The interpreter of an environment with the other version.")
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--limit", type=float, default=60, help="Seconds for a case.")
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", TorchbarWarning)
    with tempfile.TemporaryDirectory() as folder:
        for name, events, options in cases(arguments.data):
            arrays = {"cells": events.cells, "counts": counts_of(events), "trials": events.origins}
            np.savez(file := Path(folder, "events.npz"), shape=events.shape, **arrays)
            both = (
                measure(python, file, options, arguments.limit)
                for python in (arguments.python, sys.executable)
            )
            rows.append([name, *(value for figures in both for value in figures)])
    columns = [
        f"{version}: {what}"
        for version in ("other", "this")
        for what in ("fit, s", "with p-values", "MB")
    ]
    print(markdown(["case", *columns], rows))


if __name__ == "__main__":
    main()
