"""HDF5 files: NWB's table of units, MATLAB 7.3, or any groups of arrays."""

from typing import Any

import numpy as np

from ...checks import InputError
from . import matlab
from .file import File, Lazy
from .spikes import Spikes


def read_hdf5(file: File) -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{file} is an HDF5 file (NWB, MATLAB 7.3 or other), which needs h5py: "
            "pip install 'torchbar[hdf5]'."
        ) from None

    def load(address: str) -> Any:
        with h5py.File(file.path, "r") as root:
            node = root[address]
            if file.head().startswith(b"MATLAB") and address != "/":
                return matlab.from_hdf5(node)
            if "pandas_type" in node.attrs:
                raise InputError(
                    f"{file} was written by pandas and may hold pickles. If you trust it, pass "
                    f"pandas.read_hdf({file.name!r}) to read_events."
                )
            if isinstance(node, h5py.Dataset):
                return _values(node)
            if "spike_times" in node and "spike_times_index" in node:
                return _units(node, file)
            if "nwb_version" in node.attrs and file.request.key is None:
                if "units/spike_times" not in node:
                    raise InputError(f"{file} has no sorted units. Name other data with key.")
                return _units(node["units"], file)
            names = [name for name in node if not name.startswith("#")]
        return Lazy(file, names, lambda name: load(f"{address.rstrip('/')}/{name}"))

    return load("/")


def _values(dataset: Any) -> np.ndarray:
    import h5py

    text = h5py.check_string_dtype(dataset.dtype)
    return np.array(dataset.asstr("utf-8")[()], str) if text else np.asarray(dataset[()])


def _units(table: Any, file: File) -> Spikes:
    """NWB keeps a ragged column as its values end to end, and where each row's values end."""

    def ragged(name: str) -> list[np.ndarray]:
        values, ends = table[name][()], table[f"{name}_index"][()].astype(np.int64)
        if len(ends) != len(ids) or (np.diff(ends, prepend=0) < 0).any() or ends[-1] != len(values):
            raise InputError(f"{file} is damaged: {name}_index does not fit {name}.")
        return np.split(values, ends[:-1])

    ids = table["id"][()].tolist()
    labels = {
        name: _values(column).tolist()
        for name, column in table.items()
        if getattr(column, "shape", ()) == (len(ids),)
        and not (name.endswith("_index") or f"{name}_index" in table)
    }
    watched = ragged("obs_intervals") if "obs_intervals_index" in table else []
    spoilt = table.file.get("intervals/invalid_times", {})
    periods = np.c_[tuple(spoilt.get(name, ()) for name in ("start_time", "stop_time"))]
    invalid = periods[periods[:, 0] < periods[:, 1]].tolist()
    return Spikes.of_trains(ids, ragged("spike_times"), "s", labels, watched, invalid)
