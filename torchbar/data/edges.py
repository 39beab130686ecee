"""Sets of edges that a user gives, as pairs, a matrix, a table or a file."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..checks import InputError, listing

CELL_AS_NUMBER = {"": "0", "false": "0", "true": "1"}


class Edges:
    """The value of `allowed` or `forbidden`. It is read once, and then serves every refit."""

    needs_names = False  # whether a table has to name the nodes

    def __init__(self, name: str, given: Any) -> None:
        self.name, self.given = name, list(given) if isinstance(given, Iterator) else given
        self._matrices: dict[tuple[str, ...], np.ndarray] = {}

    def matrix(self, nodes: list[str]) -> np.ndarray:
        """Indexed like `A`: `(M, M)`, or `(M, B*M)` if it was given for each lag."""
        if (key := tuple(nodes)) not in self._matrices:
            self._matrices[key] = self._checked(*self._read(nodes))
        return self._matrices[key]

    def _checked(self, matrix: np.ndarray, from_pairs: bool) -> np.ndarray:
        if not np.isin(matrix, (0, 1)).all():
            raise self.misshapen(len(matrix))
        return matrix.astype(bool)

    def misshapen(self, size: int) -> InputError:
        return InputError(
            f"{self.name} must be a list of (source, target) pairs, or a boolean ({size}, {size}) "
            "array indexed [target, source]."
        )

    def _is_plain_matrix(self, table: Any, nodes: list[str]) -> bool:
        """Whether a table is read by position, since its labels say nothing of the nodes."""
        named = set(map(str, table.columns)) & set(nodes)
        return not self.needs_names and not named and _is_matrix(np.asarray(table), len(nodes))

    def _read(self, nodes: list[str]) -> tuple[np.ndarray, bool]:
        """The matrix, and whether it came from pairs."""
        given, size = self.given, len(nodes)
        if isinstance(given, str | os.PathLike):
            from ..reading.sources import read_text_columns

            if not os.path.exists(os.path.expanduser(given)):
                raise InputError(f"{self.misshapen(size)} There is no file {os.fspath(given)!r}.")
            given = _from_table(read_text_columns(os.fspath(given)), nodes, self.name)
        elif hasattr(given, "columns") and not self._is_plain_matrix(given, nodes):
            given = _from_table(_columns_of(given), nodes, self.name)
        elif hasattr(given, "toarray"):
            given = given.toarray()
        is_array = hasattr(given, "shape")
        try:
            table = np.asarray(given) if is_array else np.array(list(given), object)
        except (TypeError, ValueError):
            raise self.misshapen(size) from None
        if _is_matrix(table, size) and (is_array or table.shape[1] != 2):  # or they are pairs
            return table.astype(float), False
        if table.size and table.shape[1:] != (2,):
            raise self.misshapen(size)
        position = {node: index for index, node in enumerate(nodes)}
        if unknown := sorted(set(map(str, table.flat)) - set(nodes)):
            raise InputError(
                f"{self.name} names {listing(unknown)}, but the nodes are {listing(nodes)}."
            )
        matrix = np.zeros((size, size))
        for source, target in table:
            matrix[position[str(target)], position[str(source)]] = 1
        return matrix, True


class Map(Edges):
    """The value of `neighbours`: weights with none on the diagonal. A pair counts both ways."""

    needs_names = True  # or a map of other places would pass for one of these

    def _checked(self, matrix: np.ndarray, from_pairs: bool) -> np.ndarray:
        if matrix.shape[1] != len(matrix):
            raise self.misshapen(len(matrix))
        if not (np.isfinite(matrix) & (matrix >= 0)).all():
            raise InputError(
                "neighbours must be 1 for a border and 0 for none, or else weights above 0."
            )
        np.fill_diagonal(matrix, 0)
        if not matrix.any():
            raise InputError("neighbours has no pair of two different nodes. Leave it out.")
        return np.maximum(matrix, matrix.T) if from_pairs else matrix

    def misshapen(self, size: int) -> InputError:
        return InputError(
            f"neighbours must be pairs of nodes, a ({size}, {size}) matrix, or a table or file of "
            "either, with the nodes' names."
        )


def _is_matrix(table: np.ndarray, size: int) -> bool:
    """Whether it is numeric and shaped like `A`."""
    shaped = table.ndim == 2 and len(table) == size and table.shape[1] % size == 0
    return shaped and np.array(table.tolist()).dtype.kind in "biuf"


def _columns_of(table: Any) -> list[tuple[str, list]]:
    """With the index of a square pandas table as a first column."""
    columns = [(str(name), list(table[name])) for name in table.columns]
    index = getattr(table, "index", ())
    labelled = len(columns) == len(index) > 2 and set(index) == set(table.columns)
    return [("", list(index))] * labelled + columns


def _from_table(columns: list[tuple[str, list]], nodes: list[str], option: str) -> Any:
    """Pairs in two columns, or a matrix. Its rows go as its columns, unless they are named."""
    names = [name.strip() for name, _ in columns]
    texts = [["" if x is None else str(x).strip() for x in each] for _, each in columns]
    cells = np.array(texts, str)
    cells = cells[:, (cells != "").any(0)]
    used = [j for j, column in enumerate(cells) if (column != "").any() or names[j] in nodes]
    names, values = [names[j] for j in used], cells[used].tolist()
    ends = [j for j, column in enumerate(values) if set(column) & set(nodes)][:2]
    if len(names) == 2 or (len(ends) == 2 and not set(nodes) <= set(names)):
        ends = ends if len(ends) == 2 else [0, 1]
        header = [names[j] for j in ends]  # which may be a pair too
        pairs = list(zip(*(values[j] for j in ends), strict=True))
        return [header] * (set(header) <= set(nodes)) + pairs
    if not values:
        return []
    labelled = len(names) > len(values[0])
    rows = {name: j for j, name in enumerate(values[0] if labelled else names)}
    if missing := [node for node in nodes if node not in names[labelled:] or node not in rows]:
        raise InputError(f"{option} has no row or no column for {listing(missing)}.")
    try:
        by_name = dict(zip(names[labelled:], values[labelled:], strict=True))
        table = [[by_name[source][rows[target]] for source in nodes] for target in nodes]
        numbers = [[float(CELL_AS_NUMBER.get(cell.lower(), cell)) for cell in row] for row in table]
        return np.array(numbers)
    except (ValueError, IndexError):
        raise InputError(
            f"{option} must have a number for every pair of nodes, in a square table."
        ) from None
