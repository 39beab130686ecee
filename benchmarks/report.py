"""What the report adds to `torchbar fit`, on each public file at p = 0.8."""

import argparse
import contextlib
import io
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from training import fit
from training.report import binary as report

from .common import DATA, best_time, data_or_skip, markdown
from .real_data import SYNAPSE_LAGS

FILES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "ebola/cases.csv": (
        {"time": "Date of symptom onset", "node": "District", "bin_width": "1d"},
        {},
    ),
    "chicago/homicides.csv": ({"time": "Date", "node": "Community Area", "bin_width": "7d"}, {}),
    "quakes/all_month.csv": ({"time": "time", "node": "net", "bin_width": "1h"}, {}),
    "chickenpox/hungary_chickenpox.csv": ({}, {}),
    "ilinet/ILINet.csv": (
        {"time": ["YEAR", "WEEK"], "node": "REGION", "count": "ILITOTAL"}
        | {"bin_width": "1w", "weeks": "mmwr"},
        {},
    ),
    "nwb/units.nwb": ({"bin_width": "10ms"}, {}),
    "alarms/Alarm.csv": ({"time": "start_timestamp", "node": "alarm_id", "bin_width": 60}, {}),
    "spikes/spikes.npz": ({"time": "times", "node": "ids", "bin_width": 0.002}, SYNAPSE_LAGS),
    "synapses/twenty.mat": ({"key": "data.spk", "bin_width": 2}, SYNAPSE_LAGS),
    "culture/TC89_DIV15_A.nexTimestamps": ({"bin_width": 0.01}, {}),
}


def arguments_for(path: Path, data: dict, model: dict, folder: Path | str) -> list[str]:
    sections = json.dumps(data | {"path": str(path)}), json.dumps(model | {"p": 0.8})
    return ["--data", sections[0], "--model", sections[1], f"--trainer.default_root_dir={folder}"]


def measure(arguments: list[str]) -> list[float]:
    """Seconds for all that comes before the report, for the report, and for its profile of p."""
    seconds: dict[str, float] = Counter()  # type: ignore[assignment]

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*inputs: Any) -> Any:
            start, result = time.perf_counter(), function(*inputs)
            seconds[name] += time.perf_counter() - start
            return result

        return call

    with (
        mock.patch.object(report, "write_report", timed("page", report.write_report)),
        mock.patch.object(report, "profile_p", timed("profile", report.profile_p)),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        timed("whole", fit.main)(arguments)
    whole, page, profile = (seconds[name] for name in ("whole", "page", "profile"))
    return [whole - page, page - profile, profile]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    data, rows = parser.parse_args().data, []
    command = [sys.executable, "-c", "import training.commands.fit"]
    imports = best_time(lambda: subprocess.run(command, check=True), 1)
    with tempfile.TemporaryDirectory() as folder:
        measure(["--config", "demo", "--trainer.default_root_dir", folder])
        for name, options in FILES.items():
            if path := data_or_skip(data, name):
                fitting, page, profile = measure(arguments_for(path, *options, folder))
                ratios = page / fitting, page / (fitting + imports)
                rows.append([name, fitting, page, *ratios, profile])
    header = ["file", "fit, s", "report, s", "ratio", f"with {imports:.1f} s of imports", "p, s"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
