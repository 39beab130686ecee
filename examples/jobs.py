"""Writes the README's three simulated files to samples/. From the folder above this one:

python -m examples.jobs
"""

from pathlib import Path

import polars as pl
import torch

from torchbar import BARProcess, HawkesProcess

from .weekly import write_table

ALARMS = ["power", "link", "packet loss", "overheating", "fan"]


def write_log(x: torch.Tensor, p: float, names: list[str], columns: list[str], path: str) -> None:
    """A row for each event that is recorded."""
    x, seed = x.float(), torch.Generator().manual_seed(1)
    z = torch.binomial(x, torch.full_like(x, p), seed).long()
    steps, nodes = z.nonzero().repeat_interleave(z[z > 0], 0).numpy().T
    pl.DataFrame([steps, pl.Series(names).gather(nodes)], columns).write_csv(Path("samples", path))


def write_alarms() -> None:
    """Power brings on link, link packet loss, and fan overheating, each within 20 seconds."""
    A = torch.zeros(5, 20, 5)  # target, lag, source
    A[1, :, 0] = A[2, :, 1] = A[3, :, 4] = 0.7 / 20
    x = HawkesProcess.from_parameters(A.flatten(1), 0.003).sample(
        100_000, torch.Generator().manual_seed(0)
    )
    write_log(x, 0.8, ALARMS, ["second", "alarm"], "alarms.csv")


def write_spikes() -> None:
    """Neuron 1 drives 2 after 4 ms, and 2 drives 3 after 11."""
    A = torch.zeros(4, 12, 4)
    A[1, 3:5, 0], A[2, 10, 1] = 2.0, 2.5
    x = BARProcess.from_parameters(A.flatten(1), -4.5).sample(
        100_000, torch.Generator().manual_seed(0)
    )
    write_log(x, 0.7, ["1", "2", "3", "4"], ["ms", "neuron"], "neurons.csv")


def main() -> None:
    write_table()
    write_alarms()
    write_spikes()


if __name__ == "__main__":
    main()
