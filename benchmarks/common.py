"""Set-ups, tables and timing that the benchmarks share."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbar import Network, TorchbarWarning, fit_network
from torchbar.simulate import random_process

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def seeded(*numbers: float) -> torch.Generator:
    return torch.Generator().manual_seed(hash(numbers) % 2**63)


def dense_case(steps: int, generator: torch.Generator, nodes: int = 50) -> tuple[Tensor, Tensor]:
    """The paper's set-up: the true A, and the complete events."""
    process = random_process(nodes, nodes, generator=generator)
    return process.A.detach(), process.sample(steps, generator, dtype=torch.bool)


def rare_case(
    steps: int, generator: torch.Generator, nodes: int = 20, nu: float = -4
) -> tuple[Tensor, Tensor]:
    """One parent a node, with a weight between 1 and 2."""
    process = random_process(nodes, None, (1, 2), nu, generator=generator)
    return process.A.detach(), process.sample(steps, generator, dtype=torch.bool)


def quiet_fit(*arguments: Any, **options: Any) -> Network:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TorchbarWarning)
        return fit_network(*arguments, **options)


def paper_fit(data: Tensor, p: float, q: Any = 2, **options: Any) -> Network:
    """The paper's recipe."""
    settings = {"penalty": "l1", "lam": 0.75 / math.sqrt(len(data)), "radius": 5.0}
    return quiet_fit(data, p, q, **settings | options)


def error(network: Network, truth: Tensor) -> float:
    return (network.A - truth).square().sum().item()


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"


def best_time(work: Callable[[], Any], repeats: int = 5) -> float:
    """Seconds for the fastest of several runs, after one to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times[1:])


def data_or_skip(folder: Path, name: str) -> Path | None:
    if not (folder / name).exists():
        print(f"Skipped: {folder / name} is not there. docs/benchmarks.md says where it is from.\n")
        return None
    return folder / name


def peak_megabytes() -> float:
    """The most memory this process has held, mapped files included. Linux only."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
