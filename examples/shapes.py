"""Writes one simulated record in every shape of docs/data.md: python examples/shapes.py"""

import json
from datetime import datetime, timedelta
from importlib.util import find_spec
from itertools import zip_longest
from pathlib import Path

import numpy as np
import polars as pl
import torch
from scipy.io import savemat

from torchbar import BARProcess, thin

NODES = ["east", "north", "west"]
STEPS, TRIAL_STEPS = 2000, 400


def recorded_raster() -> np.ndarray:
    """East drives north, north drives west, and 80% of the events are recorded."""
    generator = torch.Generator().manual_seed(0)
    process = BARProcess.from_parameters([[0, 0, 0], [2.0, 0, 0], [0, 2.0, 0]], -2.0)
    return thin(process.sample(STEPS, generator), 0.8, generator).numpy().astype(int)


def write_dated(folder: Path, raster: np.ndarray) -> None:
    """One step is a day."""
    days = pl.Series([datetime(2020, 1, 1) + timedelta(day) for day in range(STEPS)])
    steps, nodes = raster.nonzero()
    moments, names = days[steps] + timedelta(hours=15), pl.Series(NODES)[nodes]

    log = pl.DataFrame({"Date": moments.dt.strftime("%m/%d/%Y %I:%M:%S %p"), "Area": names})
    kinds = [log.with_columns(Type=pl.lit("BURGLARY")), log[::3].with_columns(Type=pl.lit("THEFT"))]
    pl.concat(kinds).write_csv(folder / "incidents.csv")

    points = {"when": moments, "lon": -87.65 + nodes / 10, "lat": np.full(len(nodes), 41.85)}
    pl.DataFrame(points).write_parquet(folder / "points.parquet")

    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [lon, lat]},
            "properties": {"when": str(when)},
        }
        for when, lon, lat in pl.DataFrame(points).rows()
    ]
    collection = {"type": "FeatureCollection", "features": features}
    (folder / "points.geojson").write_text(json.dumps(collection))

    wide = pl.DataFrame(raster, NODES).insert_column(0, days.dt.date().alias("date"))
    wide.write_csv(folder / "daily.csv", separator=";", date_format="%d.%m.%Y")

    date = pl.col("date").dt
    counts = wide.unpivot(index="date", variable_name="ward", value_name="cases")
    counts = counts.select("ward", "cases", year=date.year(), month=date.month(), day=date.day())
    for (year,), part in counts.group_by("year"):
        part.write_ndjson(folder / f"cases-{year}.jsonl")


def write_surveillance(folder: Path, raster: np.ndarray) -> None:
    """One step is a week, or a day of running totals that are split between two districts."""
    mondays = pl.Series([datetime(1986, 1, 6) + timedelta(weeks=week) for week in range(STEPS)])
    weekly = pl.DataFrame(raster, NODES).with_columns(
        year=mondays.dt.iso_year(), week=mondays.dt.week()
    )
    weekly = weekly.unpivot(index=["year", "week"], variable_name="region", value_name="cases")
    weekly.write_csv(folder / "weekly.csv")

    days = [datetime(2020, 1, 1) + timedelta(day) for day in range(STEPS)]
    lines = [["district", "region", *(f"{day:%m/%d/%y}" for day in days)]]
    for node, totals in zip(NODES, raster.cumsum(0).T, strict=True):
        lines += [["town", node, *totals // 2], ["country", node, *totals - totals // 2]]
    (folder / "totals.csv").write_text("".join(",".join(map(str, line)) + "\n" for line in lines))


def write_units(folder: Path, raster: np.ndarray) -> None:
    """One step is 5 ms, or a frame of video."""
    trains = [(5 * np.flatnonzero(column) + 2) / 1000 for column in raster.T]
    cells = np.fromiter((1000 * train for train in trains), object)
    savemat(folder / "session.mat", {"data": {"spk": cells, "animal": "A7"}})

    steps, ids = raster.nonzero()
    pl.DataFrame({"seconds": steps / 30, "animal": ids}).write_ipc(folder / "video.feather")

    if find_spec("h5py"):
        import h5py

        with h5py.File(folder / "units.nwb", "w") as file:  # only the part that torchbar reads
            file.attrs["nwb_version"] = "2.4.0"
            file["units/id"] = np.arange(len(trains))
            file["units/spike_times"] = np.concatenate(trains)
            file["units/spike_times_index"] = np.cumsum([len(train) for train in trains])


def write_timed(folder: Path, raster: np.ndarray) -> None:
    """One step is 5 ms."""
    steps, ids = raster.nonzero()
    seconds = (5 * steps + 2) / 1000
    np.savez(folder / "spikes.npz", times=seconds, ids=ids)

    (folder / "sorted").mkdir(exist_ok=True)
    np.save(folder / "sorted" / "spike_times.npy", 150 * steps + 60)
    np.save(folder / "sorted" / "spike_clusters.npy", ids)
    labels = pl.DataFrame({"cluster_id": range(len(NODES)), "group": "good"})
    labels.write_csv(folder / "sorted" / "cluster_group.tsv", separator="\t")

    columns = zip_longest(*(seconds[ids == node].tolist() for node in range(len(NODES))))
    pl.DataFrame(list(columns), NODES, orient="row").write_csv(folder / "times.csv")

    trials, within = np.divmod(steps, TRIAL_STEPS)
    rows = np.c_[trials, ids, (5 * within + 2) / 1000]
    np.savetxt(folder / "trials.txt", rows, "%g")
    sequences = [
        {"time_since_start": rows[trials == n, 2].tolist(), "type_event": ids[trials == n].tolist()}
        for n in range(STEPS // TRIAL_STEPS)
    ]
    (folder / "sequences.json").write_text(json.dumps(sequences))


def write_rasters(folder: Path, raster: np.ndarray) -> None:
    savemat(folder / "raster.mat", {"spikes": raster, "stimulus": np.ones((STEPS, 2))})
    rows = (" ".join([f'"{n}"', *map(str, row)]) for n, row in enumerate(raster, start=1))
    header = " ".join(f'"{node}"' for node in NODES)
    (folder / "from_r.txt").write_text("\n".join([header, *rows, ""]))


WRITERS = write_dated, write_surveillance, write_units, write_timed, write_rasters


def main() -> None:
    folder, raster = Path("samples"), recorded_raster()
    folder.mkdir(exist_ok=True)
    for write in WRITERS:
        write(folder, raster)
    print(f"The sample files are in {folder}/")


if __name__ == "__main__":
    main()
