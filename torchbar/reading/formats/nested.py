"""Finds the part of named or nested content that a request is about."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from ...checks import InputError, listing
from ..request import Account, Request
from ..values import as_label
from ..words import normal
from .spikes import Spikes
from .tables import Table


def is_cells(content: Any) -> bool:
    return isinstance(content, np.ndarray) and content.dtype == object


def leaves(content: Any) -> Iterator[Any]:
    """What cells hold, however deep they lie within others."""
    for cell in content.flat:
        if is_cells(cell):
            yield from leaves(cell)
        elif getattr(cell, "size", 1):
            yield cell


def reach(content: Any, key: str, source: str) -> Any:
    """Follow a dotted key. In a list, a number picks one item, and a name that field of each."""
    if content is None:
        raise InputError(
            f"{source} is empty, or an object that only MATLAB reads, such as a table or a string "
            "array. Save it as plain arrays, with cellstr for text, or as CSV."
        )
    if not key:
        return content
    if isinstance(content, Mapping):
        # A name may itself hold dots, and HDF5 users write slashes.
        fits = [n for n in content if f"{key}.".startswith((f"{n}.", f"{n}/"))]
        if not fits:
            raise InputError(f"key: {source} has no {key!r}; it holds {contents_of(content)}.")
        name = max(fits, key=lambda each: len(str(each)))
        return reach(content[name], key[len(str(name)) + 1 :], f"{source}, {name!r},")
    items = list(content.flat) if is_cells(content) else content
    first, _, rest = key.partition(".")
    if isinstance(items, list) and first.isdecimal() and int(first) < len(items):
        return reach(items[int(first)], rest, source)
    items = list(leaves(content)) if is_cells(content) else items
    if isinstance(items, list) and items and all(isinstance(item, Mapping) for item in items):
        return [reach(item, key, source) for item in items]
    raise InputError(f"key: {source} has no part named {key!r}.")


def contents_of(content: Mapping[Any, Any]) -> str:
    def keys(level: Mapping[Any, Any], depth: int) -> Iterator[str]:
        for name in level:
            try:
                inner = level[name] if depth else None
            except InputError:
                inner = None
            if isinstance(inner, Mapping) and inner:
                yield from (f"{name}.{key}" for key in keys(inner, depth - 1))
            else:
                yield str(name)

    return listing(islice(keys(content, 2), 200), 30) or "nothing"


def no_nodes(names: Iterable[Any]) -> str:
    return (
        f"What describes the recording was left out: {listing(names)}. To keep it, list every "
        "node in the nodes option."
    )


def vectors(content: Mapping[str, Any], request: Request, account: Account) -> Mapping[str, Any]:
    """Of a file's variables, those that `nodes` names, or else all but its settings and notes."""
    wanted = [as_label(node) for node in request.nodes or ()]
    missing = [name for name in wanted if name not in content and name.split(".")[0] not in content]
    if len(missing) < len(wanted):
        if missing:
            held = contents_of(content)
            raise InputError(f"nodes: {account.source} has no {listing(missing)}; it holds {held}.")
        columns = _columns(content, request, account.source) if request.named_columns else {}
        return columns | {name: reach(content, name, account.source) for name in wanted}
    if not all(_is_column(content[name]) for name in content):
        return content
    arrays = {name: np.asarray(content[name]) for name in content}
    # A node with one event is named like the other nodes.
    stems = {name: re.sub(r"\d+\w?|(?<=_)\w$", "", name) for name in content}
    kinds = {stems[name] for name, array in arrays.items() if array.size > 1}
    single = [name for name in arrays if arrays[name].size == 1 and stems[name] not in kinds]
    if not (kinds and single):
        return content
    account.warn(no_nodes(single))
    return {name: content[name] for name in content if name not in single}


def pick(content: Any, layout: str, request: Request, source: str) -> Any:
    """From named arrays, the columns of a log, the series of all nodes, or the one raster."""
    if not isinstance(content, Mapping):
        return content
    if layout == "log":
        return _columns(content, request, source)
    names = [name for name in content if not _is_column(content[name])]
    if not names:
        pair = {"ids", "clusters", "units", "spike_clusters"} & set(content)
        if layout == "times" and request.layout is None and pair:
            raise InputError(
                f"{source} holds {listing(content)}. Name two of them in time and node."
            )
        return content
    if len(names) > 1 or isinstance(content[names[0]], Mapping | None):
        raise InputError(
            f"{source} holds {contents_of(content)}. Choose one with key. For a vector a node, "
            "list them in nodes; for arrays of times and ids, name them in time and node."
        )
    return content[names[0]]


def _columns(content: Mapping[Any, Any], request: Request, source: str) -> dict[Any, Any]:
    if not request.named_columns:
        return dict(content)
    wanted = {normal(name): name for name in request.named_columns}
    found = {
        n: reach(content[n], "", f"{source}, {n!r},") for n in content if normal(str(n)) in wanted
    }
    for name in sorted(set(wanted) - {normal(str(name)) for name in found}):
        if "." not in name:
            raise InputError(
                f"{source} has no {wanted[name]!r}; it holds {contents_of(content)}. If the "
                "events are inside one of these, set key."
            )
        found[wanted[name]] = reach(content, wanted[name], source)
    return found


def _is_column(values: Any) -> bool:
    if isinstance(values, Mapping | Table | Spikes | None):
        return False
    shape = getattr(values, "shape", ())
    nested = isinstance(values, list) and any(isinstance(each, list | dict) for each in values[:1])
    cells = is_cells(values) and len(shape) == 2
    return sum(size > 1 for size in shape) <= 1 and not (nested or cells)
