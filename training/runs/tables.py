"""Tables and figures that the commands write."""

import math
from pathlib import Path
from typing import Any

import polars as pl

from torchbar.support.storage import replacing, write_text


def write_csv(table: pl.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = pl.col(pl.String)
    risky = text.str.contains(r"^\s*[=+\-@]|^[\t\r]") & ~text.str.contains(r"^-\d+(\.\d+)?$")
    safe = pl.when(risky).then(text.str.replace("^", "'")).otherwise(text)
    write_text(path, table.with_columns(safe).write_csv())


def write_figure(figure: Any, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png")


def interval_in_words(edge: dict[str, Any]) -> str:
    low, high = edge["low"], edge["high"]
    if math.isinf(low) != math.isinf(high):
        return f"above {low:+.2f}" if math.isinf(high) else f"below {high:+.2f}"
    return f"{low:+.2f} to {high:+.2f}"


def share_on_itself(edges: list[dict[str, Any]]) -> str:
    """A clause to follow their number."""
    if not (count := sum(edge["source"] == edge["target"] for edge in edges)):
        return ""
    return f" ({'all' if count == len(edges) > 1 else f'{count:,}'} from a node to itself)"
