"""Writes the table and the map of docs/weekly.md: python examples/weekly.py"""

from pathlib import Path

import numpy as np
import polars as pl
import torch

from torchbar import HawkesProcess

TABLE, BORDERS = Path("samples", "weekly_cases.csv"), Path("samples", "borders.csv")
COUNTIES = ["Alder", "Birch", "Cedar", "Elm", "Hazel", "Larch", "Maple", "Rowan"]  # along a coast
WEEKS = 520


def write_table() -> None:
    """Ten years with a winter season and a ferry from Alder to Rowan. Half the cases are known."""
    generator, size = torch.Generator().manual_seed(0), len(COUNTIES)
    A = 0.4 * np.eye(size) + 0.1 * (np.eye(size, k=1) + np.eye(size, k=-1))
    A[-1, 0] = 0.8
    winter = 0.7 * torch.cos(2 * torch.pi * torch.arange(WEEKS) / 52.18)[:, None].expand(-1, size)
    process = HawkesProcess.from_parameters(np.kron([0.7, 0.3], A), 8.0, dispersion=0.05)
    cases = process.sample(WEEKS, generator, offset=winter)
    known = torch.binomial(cases, torch.full_like(cases, 0.5), generator=generator)

    TABLE.parent.mkdir(exist_ok=True)
    weeks = {"week": np.datetime64("2014-01-06") + 7 * np.arange(WEEKS)}
    pl.DataFrame(weeks | dict(zip(COUNTIES, known.long().numpy().T, strict=True))).write_csv(TABLE)
    pl.DataFrame({"county": COUNTIES[:-1], "borders": COUNTIES[1:]}).write_csv(BORDERS)


if __name__ == "__main__":
    write_table()
    print(f"The table is in {TABLE}, and the map in {BORDERS}")
