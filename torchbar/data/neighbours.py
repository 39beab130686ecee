"""A known map of the nodes, from pairs, a matrix, a table or a file."""

import os
from typing import Any

import numpy as np

from ..checks import InputError, listing

TRUTHS = {"": "0", "false": "0", "true": "1"}


def as_map(given: Any, nodes: list[str]) -> np.ndarray:
    """`[target, source]`, with nothing on the diagonal. A pair counts both ways."""
    if given is None:
        return np.zeros((len(nodes), len(nodes)))
    if isinstance(given, str | os.PathLike):
        from ..reading.sources import read_text_columns

        given = _from_table(read_text_columns(os.fspath(given)), nodes)
    elif hasattr(given, "columns"):
        columns = [(str(name), list(given[name])) for name in given.columns]
        index = getattr(given, "index", ())
        if len(columns) == len(index) > 2 and set(index) == set(given.columns):
            columns.insert(0, ("", list(index)))
        given = _from_table(columns, nodes)
    elif hasattr(given, "toarray"):
        given = given.toarray()
    try:
        table = np.asarray(given if hasattr(given, "shape") else list(given))
    except (TypeError, ValueError):
        table = np.zeros(())
    square = table.shape == (len(nodes),) * 2 and table.dtype.kind in "biuf"
    square &= len(nodes) != 2 or hasattr(given, "shape")  # two pairs look like a matrix
    matrix = table.astype(float) if square else _from_pairs(table, nodes)
    if not (np.isfinite(matrix) & (matrix >= 0)).all():
        raise InputError(
            "neighbours must be 1 for a border and 0 for none, or else weights above 0."
        )
    np.fill_diagonal(matrix, 0)
    if not matrix.any():
        raise InputError("neighbours has no pair of two different nodes. Leave it out.")
    return matrix


def _from_pairs(pairs: np.ndarray, nodes: list[str]) -> np.ndarray:
    size, position = len(nodes), {node: index for index, node in enumerate(nodes)}
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise InputError(
            f"neighbours must be pairs of nodes, a ({size}, {size}) matrix, or a table or file of "
            "either, with the nodes' names."
        )
    if unknown := sorted(set(map(str, pairs.flat)) - set(nodes)):
        raise InputError(
            f"neighbours names {listing(unknown)}, but the nodes are {listing(nodes)}."
        )
    first, second = ([position[str(node)] for node in side] for side in pairs.T)
    matrix = np.zeros((size, size))
    matrix[first, second] = matrix[second, first] = 1
    return matrix


def _from_table(columns: list[tuple[str, list]], nodes: list[str]) -> Any:
    """Pairs in two columns, or a matrix. Its rows go as its columns, unless they are named."""
    names = [name.strip() for name, _ in columns]
    cells = np.array(
        [["" if x is None else str(x).strip() for x in each] for _, each in columns], str
    )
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
        raise InputError(f"neighbours has no row or no column for {listing(missing)}.")
    try:
        by_name = dict(zip(names[labelled:], values[labelled:], strict=True))
        table = [[by_name[source][rows[target]] for source in nodes] for target in nodes]
        return np.array([[float(TRUTHS.get(cell.lower(), cell)) for cell in row] for row in table])
    except (ValueError, IndexError):
        raise InputError(
            "neighbours must have a number for every pair of nodes, in a square table."
        ) from None
