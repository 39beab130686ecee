"""Containers, spike files, and the objects of other libraries."""

import bz2
import gzip
import json
import lzma
import sys
import zipfile
from dataclasses import dataclass
from types import SimpleNamespace

import h5py
import numpy as np
import polars as pl
import pytest
from scipy.io import savemat

from torchbar import InputError, TorchbarWarning, read_events

pytestmark = pytest.mark.filterwarnings("error")
LOG = pl.DataFrame({"t": [0, 1, 2], "n": ["a", "bé", "a"]})
TRAINS = [np.array([0.5, 2.5]), np.array([]), np.array([1.5])]


def check_log(path, time="t", node="n", **options):
    events = read_events(path, time, node, 1, **options)
    assert events.nodes == ["a", "bé"] and events.to_dense().T.tolist() == [[1, 0, 1], [0, 1, 0]]


def check_trains(source, nodes=("0", "1", "2"), width=1, **options):
    events = read_events(source, bin_width=width, **options)
    assert events.nodes == list(nodes)
    assert events.to_dense().T.tolist() == [[1, 0, 1], [0, 0, 0], [0, 1, 0]]
    return events


def cells(items):
    return np.fromiter(items, object)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_any_format_may_be_compressed(tmp_path, module):
    with module.open(tmp_path / "x.npy.gz", "wb") as file:
        np.save(file, np.eye(3))
    assert read_events(tmp_path / "x.npy.gz").to_dense().tolist() == np.eye(3).tolist()
    (tmp_path / "log").write_bytes(module.compress(LOG.write_ipc(None).getvalue()))
    check_log(tmp_path / "log")


def test_zip_archives(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        for name in ("data/log.csv", "__MACOSX/._log.csv", "README.txt"):
            archive.writestr(name, LOG.write_csv())
    check_log(path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("other.csv", "x\n1\n")
    with pytest.raises(InputError, match=r"'other.csv'. Choose one with key"):
        check_log(path)
    check_log(path, key="data/log.csv")


def test_json_as_programs_write_it(tmp_path):
    path, rows = tmp_path / "a.json", LOG.to_dicts()
    path.write_text("\n".join(json.dumps(row | {"score": float("nan")}) for row in rows))
    check_log(path)
    path.write_text("\n".join(json.dumps({"t": r["t"], "by": {"n": r["n"]}}) for r in rows))
    check_log(path, node="by.n")
    path.write_text(
        json.dumps({"result": {"rows": [row | {"tags": [1, 2]} for row in rows], "size": 3}})
    )
    check_log(path, key="result.rows")
    with pytest.raises(InputError, match=r"'result.rows'.*set key"):
        check_log(path)
    features = [{"type": "Feature", "geometry": None, "properties": row} for row in rows]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    check_log(path)


def test_matlab_structs_and_cells(tmp_path):
    units = np.array([(train, 1) for train in TRAINS], [("times", object), ("depth", object)])
    log = {"t": LOG["t"].to_numpy(), "n": cells(LOG["n"])}
    variables = {
        "data": {"spk": cells(TRAINS), "units": units, "log": log},
        "boxed": cells({"times": train} for train in TRAINS),
        "grid": cells(TRAINS * 2).reshape(2, 3),
    }
    savemat(path := tmp_path / "a.mat", variables | log)
    for key in ("data.spk", "data.units.times", "boxed.times"):
        check_trains(path, key=key)
    check_log(path)
    check_log(path, key="data.log")
    check_log(path, "data.log.t", "data.log.n")
    for key, message in ((None, "'data.spk'"), ("data.x", "no 'x'"), ("grid", "trials by nodes")):
        with pytest.raises(InputError, match=message):
            check_trains(path, key=key)


def test_nodes_picks_vectors_from_among_other_things(tmp_path):
    vectors = {"cell_a": TRAINS[0], "cell_b": TRAINS[1], "cell_c": TRAINS[2], "rate": 30_000.0}
    names = list(vectors)[:3]
    savemat(path := tmp_path / "a.mat", vectors | {"note": "made up"})
    with pytest.warns(TorchbarWarning, match="left out: 'rate', 'note'"):
        check_trains(path, names)
    savemat(path, vectors | {"setup": {"gain": 2.0}, "image": np.eye(9), "lfp": np.arange(99.0)})
    assert read_events(path, bin_width=1, nodes=names).shape == (3, 3)
    with pytest.raises(InputError, match="list them in nodes"):
        read_events(path, bin_width=1)
    with pytest.raises(InputError, match=r"nodes: .* has no 'cell_x'"):
        read_events(path, bin_width=1, nodes=["cell_a", "cell_x"])
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update({"units/a": TRAINS[0], "b": TRAINS[2], "image": np.eye(9)})
    assert read_events(path, bin_width=1, nodes=["units.a", "b"]).shape == (3, 2)


def test_cells_within_cells(tmp_path):
    groups = [cells({"time": train} for train in part) for part in (TRAINS[:2], TRAINS[2:])]
    savemat(path := tmp_path / "a.mat", {"spikes": cells(groups)})
    with pytest.raises(InputError, match=r"holds 'time'.*in key"):
        check_trains(path)
    check_trains(path, key="spikes.time")
    savemat(path, {"spikes": cells([cells(TRAINS), cells(TRAINS[:2])])})
    with pytest.raises(InputError, match="cells within cells"):
        check_trains(path)
    check_trains(path, key="spikes.0")


def test_matlab_7_3(tmp_path):
    def put(name, values, kind="double", **attributes):
        file[name] = values
        file[name].attrs.update(MATLAB_class=np.bytes_(kind), **attributes)
        return file[name].ref

    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        trains = [put("#refs#/a", [TRAINS[0]]), put("#refs#/b", [0, 0], MATLAB_empty=1)]
        trains.append(put("#refs#/c", [TRAINS[2]]))
        put("data/spk", np.array([trains], h5py.ref_dtype), "cell")
        names = [put(f"#refs#/{j}", [[ord(c)] for c in n], "char") for j, n in enumerate(LOG["n"])]
        put("n", np.array([names], h5py.ref_dtype), "cell")
        put("t", [[0.0, 1, 2]])
        put("raster", [[1, 0, 1], [0, 1, 0]])
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file")
    check_trains(path, key="data.spk")
    check_log(path)
    assert read_events(path, key="raster").to_dense().tolist() == [[1, 0], [0, 1], [1, 0]]


def test_nwb_units(tmp_path, monkeypatch):
    with h5py.File(path := tmp_path / "a.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.4.0"
        units = file.create_group("units")
        units.update(id=[7, 3, 9, 4], quality=["good", "good", "good", "noise"])
        units.update(spike_times=[0.5, 2.5, 1.5, 9], spike_times_index=np.uint8([2, 2, 3, 4]))
        units.update(
            obs_intervals=[[0, 9], [0, 9], [0, 2], [0, 9]], obs_intervals_index=[1, 2, 3, 4]
        )
    with pytest.warns(TorchbarWarning, match="noise were left out: '4'"):
        events = check_trains(path, "739", "1s")
    assert (~events.watched()).nonzero().tolist() == [[2, 2]]
    check_trains(path, "739", where={"quality": "good"})
    with h5py.File(path, "a") as file:
        file.create_group("intervals/invalid_times").update(start_time=[1.2], stop_time=[1.4])
    events = check_trains(path, "739", where={"quality": "good"})
    assert events.watched().sum(1).tolist() == [3, 0, 2]
    with h5py.File(path, "a") as file:
        file["intervals/invalid_times"]["start_time"][0] = 11
        file["intervals/invalid_times"]["stop_time"][0] = np.inf
    longer = read_events(path, bin_width=1, start=0, end=20, where={"quality": "good"})
    assert longer.watched().sum(0).tolist() == [9, 9, 2]
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"torchbar\[hdf5\]"):
        check_trains(path)


def test_phy_labels(tmp_path):
    np.save(tmp_path / "spike_times.npy", np.arange(4))
    np.save(tmp_path / "spike_clusters.npy", [2, 5, 7, 11])
    (tmp_path / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n5\tgood\n7\tmua\n")
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n2\tgood\n5\tnoise\n")
    options = {"bin_width": 1, "sampling_rate": 1}
    with pytest.warns(TorchbarWarning, match="'5'. For the good ones alone, set where"):
        events = read_events(tmp_path, **options)
    assert events.nodes == ["2", "7", "11"] and events.summary["rows_dropped"] == {"noise": 1}
    assert read_events(tmp_path, **options, where={"group": "good"}).nodes == ["2"]
    assert read_events(tmp_path, **options, nodes=[5]).nodes == ["5"]


@dataclass
class Quantity:
    magnitude: np.ndarray
    dimensionality: str

    def rescale(self, unit):
        sizes = {"s": 1000, "ms": 1}
        return Quantity(self.magnitude * sizes[self.dimensionality] / sizes[unit], unit)


def test_neo_trains_keep_their_units():
    trains = [Quantity(1000 * TRAINS[0], "ms"), *(Quantity(train, "s") for train in TRAINS[1:])]
    check_trains(trains, width="1s")
    check_trains(SimpleNamespace(spiketrains=trains), width=1000)


def test_pynapple_groups_are_not_watched_between_epochs():
    class Group(dict):
        time_support = SimpleNamespace(start=[0, 2.2], end=[2, 3])

    group = Group({3 * j: SimpleNamespace(t=train) for j, train in enumerate(TRAINS)})
    assert check_trains(group, "036", "1s").watched().all(1).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"<stata_dta><header>", "Stata.*read_stata"),
        (b"r\x02\x01\x00\x02", "Stata"),
        (b"$FL2@(#) SPSS", "SPSS.*read_spss"),
        (gzip.compress(b"RDX3\nX\n"), "RData.*read_r"),
        (lzma.compress(b"X\n\0\0\0\3"), "RDS.*read_r"),
    ],
    ids=["dta", "old dta", "sav", "RData", "rds"],
)
def test_other_programs_formats_are_named(read, start, message):
    with pytest.raises(InputError, match=message):
        read(start)
