"""JSON, JSON Lines and GeoJSON. Nested fields become columns with dotted names."""

import json
import shutil
from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np
import polars as pl

from ...checks import InputError
from .file import File
from .tables import Table, from_columns
from .text import find_encoding, open_text

LINES_FOR_NAMES = 10_000
TPP_TIME, TPP_NODE = "time_since_start", "type_event"  # the fields of EasyTPP's event sequences


def read_json(file: File) -> Any:
    encoding, guessed = find_encoding(file, whole=True)
    with open_text(file, encoding) as text:
        lines = (line for line in text if line.strip())
        first, second = next(lines, ""), next(lines, "")
        try:
            try:
                content = json.loads(first)
            except json.JSONDecodeError:
                text.seek(0)
                content, second = json.load(text), ""
            if second and not holds_sequences([content]):
                return _read_lines(file, encoding, guessed)
            if second:
                content = [content, json.loads(second), *map(json.loads, lines)]
        except json.JSONDecodeError as error:
            raise InputError(f"{file} is not valid JSON: {error}.") from None

    if not isinstance(content, dict):
        return content
    if content.get("type") == "FeatureCollection" and file.request.key is None:
        return content["features"]
    lone_record = not any(isinstance(value, list) for value in flatten(content).values())
    return [content] if lone_record and file.request.key is None else content


def holds_sequences(content: Any) -> bool:
    """Whether JSON content is in one of EasyTPP's forms."""
    if isinstance(content, list):
        first = next((item for item in content if isinstance(item, list | dict) and item), None)
        if isinstance(first, list):
            return isinstance(first[0], Mapping) and TPP_TIME in first[0]
        return isinstance(first, dict) and isinstance(first.get(TPP_TIME), list)
    return isinstance(content, dict) and any(map(holds_sequences, [[content], *content.values()]))


def flatten(record: Mapping[str, Any]) -> dict[str, Any]:
    if "geometry" in record and isinstance(record.get("properties"), Mapping):
        shape = record["geometry"] if isinstance(record["geometry"], Mapping) else {}
        point = shape.get("coordinates") or () if shape.get("type") == "Point" else ()
        place = dict(zip(("lon", "lat"), point, strict=False))
        record = {"id": record.get("id"), "lon": None, "lat": None, **place, **record["properties"]}
    flat: dict[str, Any] = {}
    for name, value in record.items():
        if isinstance(value, dict):
            flat |= {f"{name}.{inner}": each for inner, each in flatten(value).items()}
        else:
            flat[name] = value
    return flat


def from_records(source: str, records: list[Any]) -> Table:
    for number, record in enumerate(records):
        if not isinstance(record, Mapping):
            raise InputError(f"{source}: item {number} is {record!r:.40}, not a record.")
    rows = list(map(flatten, records))
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {name: np.fromiter((row.get(name) for row in rows), object) for name in names}
    return from_columns(source, columns)


def _record(file: File, number: int, line: str) -> dict[str, Any]:
    try:
        record = json.loads(line, parse_constant=lambda _: None) if line.strip() else {}
    except json.JSONDecodeError as error:
        raise InputError(f"{file}, line {number} is not valid JSON: {error.msg}.") from None
    if not isinstance(record, dict):
        raise InputError(f"{file}, line {number} is no record of names and values.")
    return record


def _read_lines(file: File, encoding: str, guessed: bool) -> Table:
    """polars takes flat, strict JSON as it is. Anything else is rewritten line by line."""
    copy, names, rewrite = file.spare_path(), dict[str, None](), file.careful
    with open_text(file, encoding) as text, copy.open("w", encoding="utf-8") as plain:
        for number, line in enumerate(islice(text, LINES_FOR_NAMES), 1):
            record = _record(file, number, line)
            names |= dict.fromkeys(record)
            rewrite |= any(isinstance(value, dict) for value in record.values())
        text.seek(0)
        if rewrite or not set(file.request.named_columns) <= set(names):
            names.clear()
            for number, line in enumerate(text, 1):
                record = flatten(_record(file, number, line))
                names |= dict.fromkeys(record)
                plain.write(json.dumps(record) + "\n")
        else:
            shutil.copyfileobj(text, plain)
    table = from_columns(file.name, pl.scan_ndjson(copy, schema=dict.fromkeys(names, pl.String)))
    table.first_row, table.guessed_encoding = 1, guessed
    return table
