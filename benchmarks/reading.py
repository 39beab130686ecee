"""Time and memory to bin a large export, beside polars parsing the same two columns."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from torchbar import read_events

from .common import best_time, markdown, peak_megabytes

DATE_FORMAT = "%m/%d/%Y %I:%M:%S %p"


def write_export(path: Path, rows: int) -> None:
    """Thirty columns like a city portal's, with twenty years of events in no order."""
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        for start in range(0, rows, 500_000):
            size = min(500_000, rows - start)
            moments = np.datetime64("2001-01-01", "ms") + 1000 * random.integers(
                630_000_000, size=size
            )
            columns = {
                "ID": np.arange(start, start + size),
                "Date": pl.Series(moments).dt.strftime(DATE_FORMAT),
            }
            columns |= {f"Code {j}": random.integers(10_000, size=size) for j in range(12)}
            columns |= {"Area": random.integers(1, 78, size=size)}
            words = pl.Series(["THEFT", "STREET", "FORGERY, OTHER", "false"])
            columns |= {f"Text {j}": words.gather(random.integers(4, size=size)) for j in range(15)}
            pl.DataFrame(columns).write_csv(file, include_header=start == 0)


def parse_with_polars(path: Path) -> None:
    columns = pl.col("Date").str.to_datetime(DATE_FORMAT), "Area"
    pl.scan_csv(path).select(*columns).collect(engine="streaming")


def measure(path: Path) -> dict[str, float]:
    ours = best_time(lambda: read_events(path, "Date", "Area", "1h"), repeats=2)
    memory = peak_megabytes()
    return {"ours": ours, "memory": memory, "polars": best_time(lambda: parse_with_polars(path), 2)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(arguments.measure)))
        return

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (arguments.rows // 10, arguments.rows):
            write_export(path := Path(folder, "export.csv"), count)
            command = [sys.executable, "-m", "benchmarks.reading", "--measure", str(path)]
            found = json.loads(subprocess.check_output(command))  # a fresh process, for its memory
            ratio, size = found["ours"] / found["polars"], path.stat().st_size / 1e6
            rows.append([count, size, found["ours"], found["polars"], ratio, found["memory"]])
    print(markdown(["rows", "file, MB", "read_events, s", "polars, s", "ratio", "peak MB"], rows))
    print(f"Ten times the rows take {rows[1][2] / rows[0][2]:.1f} times the time.")


if __name__ == "__main__":
    main()
