"""A damaged file is read or refused, and nothing but `InputError` comes out."""

import gzip
import re
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml
from scipy import io, sparse

from examples import shapes
from torchbar import InputError, read_events

MANUAL = (Path(__file__).parents[3] / "docs" / "data.md").read_text()
LOG = {"time": "Date", "node": "Area", "bin_width": "1d"}
CALLS = [
    *(yaml.safe_load(text)["data"] for text in re.findall(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)),
    *({"path": f"samples/log.{suffix}"} | LOG for suffix in ("xlsx", "zip", "gz")),
    *({"path": f"samples/{name}"} for name in ("x.npy", "sparse.npz", "sparse.mat")),
]
TRIES = 12


def write_samples(folder):
    raster = shapes.recorded_raster()[:40]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shapes, "STEPS", 40)
        patch.setattr(shapes, "TRIAL_STEPS", 20)
        for write in shapes.WRITERS:
            write(folder, raster)
    log = folder / "incidents.csv"
    pl.read_csv(log).write_excel(folder / "log.xlsx")
    (folder / "log.gz").write_bytes(gzip.compress(log.read_bytes(), mtime=0))
    with zipfile.ZipFile(folder / "log.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(log, log.name)
    np.save(folder / "x.npy", raster)
    sparse.save_npz(folder / "sparse.npz", sparse.csr_array(raster), compressed=False)
    io.savemat(folder / "sparse.mat", {"x": sparse.csc_array(raster * 1.0)})


def damaged(content, seed):
    random = np.random.default_rng(seed)
    if seed % 3 == 0:
        return content[: random.integers(len(content))]
    changed = np.frombuffer(content, np.uint8).copy()
    places = random.integers(len(content), size=random.integers(1, 6))
    changed[places] = (
        random.integers(256, size=len(places))
        if seed % 3 == 1
        else random.choice(changed, len(places))
    )
    return changed.tobytes()


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("damage")
    (home / "samples").mkdir()
    write_samples(home / "samples")
    return home


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("call", CALLS, ids=lambda call: call["path"])
def test_only_input_errors_come_out(home, call, monkeypatch):
    monkeypatch.chdir(home)
    read_events(**call)
    found = min(home.glob(call["path"]))
    for path in sorted(found.iterdir()) if found.is_dir() else [found]:
        content = path.read_bytes()
        # Few changes hit the tags of a mat file, but those that do can crash SciPy.
        for seed in range(170 if path.suffix == ".mat" else TRIES):
            path.write_bytes(damaged(content, seed))
            with suppress(InputError):
                read_events(**call)
        path.write_bytes(content)
