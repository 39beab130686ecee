"""The folder that Kilosort writes and Phy curates."""

import re
from pathlib import Path

import numpy as np
import polars as pl

from ...checks import InputError
from .file import File, parsing
from .numpy_files import read_npy
from .spikes import Spikes
from .text import read_text

TIMES, IDS = "spike_times.npy", ("spike_clusters.npy", "spike_templates.npy")
# Phy's verdicts come last, and so overrule Kilosort's.
LABELS = ("cluster_KSLabel.tsv", "cluster_info.tsv", "cluster_groups.csv", "cluster_group.tsv")


def find_files(paths: list[Path]) -> list[Path] | None:
    """The times, the ids and any tables of labels, if the paths point to such a folder."""
    folder = paths[0] if paths[0].is_dir() else paths[0].parent
    names = {path.name for path in paths if not path.is_dir()}
    if not (folder / TIMES).exists() or not names <= {TIMES, *IDS}:
        return None
    if any(path != folder and path.parent != folder for path in paths):
        return None
    present = [name for name in IDS if (folder / name).exists()]
    if not present:
        raise InputError(f"{folder} has {TIMES}, but no {IDS[0]} to say whose they are.")
    ids = next((name for name in IDS if name in names), present[0])
    labels = LABELS if ids == present[0] else ()  # they are of clusters, not templates
    return [folder / name for name in (TIMES, ids, *labels) if (folder / name).exists()]


def read_sorted(files: list[File]) -> Spikes:
    groups: dict[str, str] = {}
    for file in files[2:]:
        with parsing(file):
            groups |= _groups(file)
    with parsing(f"{files[0]} or {files[1]}"):
        times, ids = (read_npy(file).reshape(-1) for file in files[:2])
        if len(times) != len(ids):
            raise InputError(f"{files[0]} has {len(times):,} spikes, and {files[1]} {len(ids):,}.")
        distinct = pl.Series(ids).unique().sort().to_numpy()
    names = distinct.tolist()
    labels = {"group": [groups.get(str(name), "unsorted") for name in names]} if files[2:] else {}
    return Spikes(times, np.searchsorted(distinct, ids).astype(np.int32), names, labels=labels)


def _groups(file: File) -> dict[str, str]:
    table = read_text(file)
    verdicts = [j for j, name in enumerate(table.columns) if name in ("KSLabel", "group")]
    frame = table.frame.collect()
    pairs = (pair for j in verdicts for pair in frame.select("0", str(j)).drop_nulls().rows())
    return {cluster.strip(): group.strip() for cluster, group in pairs}


def sampling_rate_in(folder: Path) -> float:
    """From params.py, which is searched and never run."""
    path = folder / "params.py"
    text = path.read_text(errors="replace") if path.exists() else ""
    if found := re.search(r"(?m)^sample_rate\s*=\s*(\d+\.?\d*(e\+?\d+)?)\s*(#.*)?$", text):
        return float(found[1])
    raise InputError(
        f"The spike times in {folder} are sample numbers. Set sampling_rate, such as 30000."
    )
