"""Time and memory of a default fit with p-values, alone or beside another version of torchbar.

Each case runs in a fresh process for each version, after a small fit that warms it up. Both get the
same occupied cells, since their readers may differ. The time is the best turn's, and the memory the
first turn's. Run it twice after an edit, since the first run compiles.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchbar import Events, TorchbarWarning, read_events, thin
from torchbar.data.sources import as_events
from torchbar.events import counts_of

from .common import DATA, data_or_skip, dense_case, markdown, rare_case, seeded
from .real_data import SYNAPSE_LAGS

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
fit_network(events[:3000], **options).p_values
times, peak = [], None
while not times or sum(total for _, total in times) < float(sys.argv[3]):
    start = time.perf_counter()
    network = fit_network(events, **options)
    middle = time.perf_counter()
    network.p_values
    times.append((middle - start, time.perf_counter() - start))
    peak = peak or int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1000
print(json.dumps([*np.min(times, 0), peak]))
"""


def widened(events: Events, nodes: int, steps: int) -> Events:
    """A recording of more nodes: copies of it side by side, each a fifth later than the last."""
    size = len(events.nodes)
    times, own = np.divmod(events.cells, size)
    copies = np.arange(-(-nodes // size))[:, None]
    times, own = (times + copies * len(events) // 5) % len(events), own + copies * size
    cells = (times * nodes + own)[(own < nodes) & (times < steps)]
    return Events(np.sort(cells), steps, [str(j) for j in range(nodes)])


def cases(folder: Path) -> Iterator[tuple[str, Events, dict[str, Any], bool]]:
    """The last item says whether 0.1.0 can finish it in a minute or two."""
    for name, (_, x) in (
        ("dense", dense_case(8000, seeded(20))),
        ("rare", rare_case(50_000, seeded(20), 200)),
    ):
        yield f"simulated, {name}", as_events(thin(x, 0.6, seeded(21))), {"p": 0.6}, True
    if path := data_or_skip(folder, "culture/TC89_DIV15_A.nexTimestamps"):
        events = read_events(path, bin_width=0.01, start=0)
        for name, each in (("culture", events), ("200 units", widened(events, 200, 12_000))):
            for p in (1, 0.8):
                yield f"{name}, p = {p}", each, {"p": p}, p == 1
    if path := data_or_skip(folder, "alarms/Alarm.csv"):
        for width, lags, blocks, p in ((5, 12, 2, 1), (1, 60, 3, 0.6)):
            events = read_events(
                path, "start_timestamp", "alarm_id", width, 0, trial="device_id", max_steps=10**10
            )
            options = {"p": p, "lags": lags, "lag_basis": blocks}
            yield f"alarms, {width} s, p = {p}", events.thin(p, seeded(27)), options, p == 1
    if path := data_or_skip(folder, "synapses/twenty.mat"):
        events, options = read_events(path, key="data.spk", bin_width=2), {"p": 1} | SYNAPSE_LAGS
        yield "twenty.mat", events, options, True
        events = widened(events, 50, len(events))
        yield "50 neurons, p = 0.8", events, options | {"p": 0.8}, False
        yield "50 neurons, every edge fitted", events, options | {"lam": 0}, False
    if path := data_or_skip(folder, "delays/spikes.csv.gz"):
        events = read_events(path, "time_ms", "neuron", 2, 0)
        yield "delays, in blocks", events, {"p": 1, "lags": 12, "lag_basis": 3}, False


def store(events: Events, folder: Path) -> Path:
    arrays = {"cells": events.cells, "counts": counts_of(events), "trials": events.origins}
    np.savez(folder / "events.npz", shape=events.shape, **arrays)
    return folder / "events.npz"


def measure(
    python: str, file: Path, options: dict[str, Any], limit: float, repeat_for: float = 15
) -> list[float | str]:
    """Turns go on until they have taken `repeat_for` seconds in all."""
    command = [python, "-c", PROGRAM, str(file), json.dumps(options), str(repeat_for)]
    try:
        return json.loads(subprocess.check_output(command, cwd=file.parent, timeout=limit))
    except (subprocess.TimeoutExpired, subprocess.CalledProcessError):
        return ["-", f"not in {limit:g}", "-"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", nargs="?", help="The interpreter of another version, to compare.")
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--limit", type=float, default=150, help="Seconds for a case.")
    parser.add_argument("--all", action="store_true", help="Try the other version on every case.")
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", TorchbarWarning)
    with tempfile.TemporaryDirectory() as folder:
        for name, events, options, compared in cases(arguments.data):
            file = store(events, Path(folder))
            run = partial(measure, file=file, options=options, limit=arguments.limit)
            compared = arguments.python and (compared or arguments.all)
            other = run(arguments.python) if compared else ["-"] * 3
            rows.append([name, *other, *run(sys.executable)])
            print(*rows[-1], file=sys.stderr)
    columns = [
        f"{version}: {what}"
        for version in ("other", "this")
        for what in ("fit, s", "with p-values", "MB")
    ]
    print(markdown(["case", *columns], rows))


if __name__ == "__main__":
    main()
