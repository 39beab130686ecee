"""MATLAB's variables: a struct becomes a mapping, and a cell array an array of objects."""

from typing import Any

import numpy as np

from ...support.lazy import scipy
from .file import File, Lazy
from .matlab_check import check_tags
from .numpy_files import checked_sparse


def read_matlab(file: File) -> Lazy:
    """Versions 4 to 7. Version 7.3 is HDF5."""
    check_tags(file.path)
    variables = scipy.io.loadmat(file.path, appendmat=False)
    names = [name for name in variables if not name.startswith("__")]
    return Lazy(file, names, lambda name: _plain(variables[name]))


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return checked_sparse(value)
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        return None
    if fields := value.dtype.names:
        if value.size == 1:
            return {name: _plain(value[name].flat[0]) for name in fields}
        return {name: _plain(value[name]) for name in fields}
    if value.dtype == object:
        return as_cells([_plain(cell) for cell in value.flat], value.shape)
    return value


def as_cells(cells: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    """A cell array of strings becomes a column of labels."""
    texts = [getattr(cell, "dtype", np.dtype(object)).kind == "U" for cell in cells]
    if any(texts) and all(np.size(cell) <= text for cell, text in zip(cells, texts, strict=True)):
        return np.array([cell.item() if cell.size else "" for cell in cells])
    return np.fromiter(cells, object, len(cells)).reshape(shape)


def from_hdf5(node: Any) -> Any:
    """A variable of a 7.3 file, whose arrays lie transposed and whose cells are references."""
    kind = node.attrs.get("MATLAB_class", b"")
    if "MATLAB_object_decode" in node.attrs:
        return None
    if "MATLAB_sparse" in node.attrs:
        parts: list[Any] = [node[name][()] if name in node else [] for name in ("data", "ir", "jc")]
        shape = int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1
        return checked_sparse(scipy.sparse.csc_array(tuple(parts), shape))
    if hasattr(node, "keys"):
        # In MATLAB's order, where HDF5 would sort them.
        fields = [b"".join(letters).decode() for letters in node.attrs.get("MATLAB_fields", [])]
        return {name: from_hdf5(node[name]) for name in fields or node}
    text = kind in (b"char", "char")
    if node.attrs.get("MATLAB_empty"):
        return np.zeros(0, str if text else float)
    array = node[()].T
    if array.dtype == object:
        return as_cells([from_hdf5(node.file[cell]) for cell in array.flat], array.shape)
    return np.array(["".join(map(chr, row)) for row in array]) if text else array
