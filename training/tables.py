"""Tables that the commands write and read."""

from pathlib import Path

import polars as pl

from torchbar.storage import write_text


def write_csv(table: pl.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = pl.col(pl.String)
    risky = text.str.contains(r"^\s*[=+\-@]|^[\t\r]") & ~text.str.contains(r"^-\d+(\.\d+)?$")
    safe = pl.when(risky).then(text.str.replace("^", "'")).otherwise(text)
    write_text(path, table.with_columns(safe).write_csv())
