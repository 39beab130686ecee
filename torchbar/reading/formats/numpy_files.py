"""npy and npz files, dense or sparse."""

from typing import Any

import numpy as np

from ...support.lazy import scipy
from .file import File, Lazy, pickle_error


def read_npy(file: File) -> np.ndarray:
    try:
        return np.load(file.path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "Python objects" in str(error):
            raise pickle_error(file) from None
        raise


def read_npz(file: File) -> Any:
    def load(name: str) -> np.ndarray:
        with np.load(file.path, allow_pickle=False) as archive:
            try:
                return archive[name]
            except ValueError as error:
                if "allow_pickle" in str(error):
                    raise pickle_error(f"{file}, array {name!r},") from None
                raise

    with np.load(file.path, allow_pickle=False) as archive:
        names = list(archive.files)
    if {"format", "shape", "data"} <= set(names):
        return checked_sparse(scipy.sparse.load_npz(file.path))
    return Lazy(file, names, load)


def checked_sparse(matrix: Any) -> Any:
    """SciPy trusts the indices, and would write outside the array for a damaged one."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any():  # unchecked if the last one is 0
            raise ValueError("a sparse array has impossible indices")
    return matrix
