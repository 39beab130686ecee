import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests import oldest
from torchbar import load_network

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("torchbar", "training", "configs"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    install = "-m pip install --quiet --no-deps --no-index --no-build-isolation --target"
    subprocess.run([sys.executable, *install.split(), site, source], check=True)
    # Compiling takes a minute, and the other tests have done it.
    for compiled in (ROOT / "torchbar").rglob("*.nb[ci]"):
        with suppress(FileNotFoundError):
            shutil.copy(compiled, site / compiled.relative_to(ROOT))

    demo = [sys.executable, "-m", "training.fit", "--config", "configs/demo.yaml"]
    subprocess.run(demo, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}, check=True)
    run = tmp_path / "lightning_logs" / "version_0"
    assert load_network(run).converged and (run / "report.html").exists()
    # The development install would stand in for any file that the wheel lacks.
    for name in ("torchbar", "training"):
        files = (path for path in (source / name).rglob("*.*") if "__pycache__" not in path.parts)
        assert all((site / path.relative_to(source)).exists() for path in files)
    assert (site / "training" / "configs" / "demo.yaml").exists()


def test_every_dependency_has_an_oldest_version_to_test():
    pinned = dict(pin.split("==") for pin in oldest.pins())
    assert len(pinned) == len(oldest.REQUIREMENTS) and {"h5py", "jinja2"} <= pinned.keys()
