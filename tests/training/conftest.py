import itertools
from pathlib import Path

import pytest
import yaml

from tests.simulation import chain, simulate
from training import fit


@pytest.fixture
def write_config(tmp_path):
    """A config for a log in which a drives b, and b drives c."""
    z = simulate(chain(3, 2.0), -2.0, 3000, 0.8)
    rows = (f"{step},{'abc'[node]}\n" for step, node in z.nonzero().tolist())
    (tmp_path / "log.csv").write_text("t,who\n" + "".join(rows))
    numbers = itertools.count()

    def write(data=(), model=(), **top):
        reading = {"path": str(tmp_path / "log.csv"), "time": "t", "node": "who", "bin_width": 1}
        config = {"data": reading | dict(data), "model": {"p": 0.8} | dict(model)} | top
        path = tmp_path / f"config_{next(numbers)}.yaml"
        path.write_text(yaml.safe_dump(config))
        return str(path)

    return write


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the fit command in this process, and returns the run's folder."""
    monkeypatch.chdir(tmp_path)

    def run(config, *arguments, report=False):
        fit.main(["--config", str(config), "--report", str(report).lower(), *map(str, arguments)])
        runs = Path(tmp_path, "lightning_logs").iterdir()
        return max(runs, key=lambda folder: int(folder.name.split("_")[1]))

    return run
