"""Models in event time, trained on thinned sequences and scored on complete ones."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.metrics import average_precision_score
from torch import Tensor, nn

from examples.easytpp import RECIPES, make_model, own_loss
from torchbar import (
    EventTimeLoss,
    KernelProcess,
    RecurrentProcess,
    TorchbarWarning,
    UnbiasedKernelLoss,
    WholeHistory,
    impute_events,
    read_sequences,
)
from torchbar.continuous.simulate import random_kernels

from .common import DATA, best_time, data_or_skip, markdown, seeded

Loss = Callable[[Any, Any], Tensor]


def mean_loss(model: nn.Module, loss: Loss, sequences: Any) -> float:
    model.eval()
    with torch.no_grad(), torch.random.fork_rng():
        torch.manual_seed(0)
        batches = sequences.loader(256, shuffle=False)
        total = sum(loss(model, batch).item() * batch.scored.sum().item() for batch in batches)
    model.train()
    return total / sequences.counts().sum()


def train(model: nn.Module, loss: Loss, loader: Any, epochs: int, rate: float) -> nn.Module:
    """Adam, at a rate that falls to 0 along a cosine. The last weights are kept."""
    optimizer = torch.optim.Adam(model.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(loader))
    for _ in range(epochs):
        for batch in loader:
            optimizer.zero_grad()
            loss(model, batch).backward()
            optimizer.step()
            schedule.step()
    return model


class Scaled(nn.Module):
    """A model with its rates divided by p."""

    def __init__(self, model: Any, p: float) -> None:
        super().__init__()
        self.model, self.p, self.advance = model, p, model.advance
        if along := getattr(model, "intensities_along", None):
            self.intensities_along = lambda *arguments: along(*arguments) / p

    def intensity(self, state: Any, gaps: Tensor) -> Tensor:
        return self.model.intensity(state, gaps) / self.p


def gaps(
    folder: Path, name: str, kind: str, fractions: list[float], epochs: int, seeds: list[int]
) -> Iterator[list[Any]]:
    """Log-likelihoods an event on the complete test file, and the share of the gap closed."""
    if not (path := data_or_skip(folder, f"sequences/{name}")):
        return
    complete, test = (read_sequences(path / f"{part}.json.gz") for part in ("train", "test"))

    def fit(sequences: Any, p: float, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        size, loader = len(complete.nodes), partial(sequences.loader, seed=seed)
        if kind == "RecurrentProcess":
            return train(RecurrentProcess(size), EventTimeLoss(p), loader(128), epochs, 0.03)
        model = WholeHistory(make_model(kind, size), memory=4)
        rate, plain, corrected = RECIPES[kind]
        if plain:
            train(model, partial(own_loss, p=1.0), loader(64), plain, rate)
        more = corrected if p < 1 else epochs - plain
        return train(model, partial(own_loss, p=p), loader(64), more, rate)

    def score(model: nn.Module) -> float:
        return -mean_loss(model, EventTimeLoss(1.0), test)

    def outcome(p: float, seed: int) -> list[float]:
        thinned = complete.thin(p, seeded(7, seed))
        naive, ours = fit(thinned, 1.0, seed), fit(thinned, p, seed)
        filled = sum(impute_events(ours, batch, p).mask.sum() for batch in thinned.loader(256))
        return [score(naive), score(Scaled(naive, p)), score(ours), filled / len(complete.times)]

    best = np.mean([score(fit(complete, 1.0, seed)) for seed in seeds])
    for p in fractions:
        naive, scaled, ours, filled = np.mean([outcome(p, seed) for seed in seeds], 0)
        rival = max(naive, scaled)
        closed = (ours - rival) / (best - rival) if best > rival else "no gap"
        yield [name, kind, p, *(f"{x:.3f}" for x in (best, naive, scaled, ours)), closed, filled]


def gap_table(*case: Any) -> Callable[[Path, list[int]], str]:
    def table(folder: Path, seeds: list[int]) -> str:
        if case[1] != "RecurrentProcess" and not find_spec("easy_tpp"):
            return "Skipped: run pip install easy-tpp.\n"
        scores = "all events", "uncorrected", "its rates over p", "corrected"
        header = ["data", "model", "p", *scores, "gap closed", "filled / true"]
        return markdown(header, gaps(folder, *case, seeds))

    return table


def kernels(folder: Path, seeds: list[int]) -> str:
    def errors(seed: int) -> Iterator[float]:
        truth = random_kernels(5, 6, 5.0, 0.1, generator := seeded(8, seed))
        loader = truth.sample(100.0, 400, generator).thin(0.4, generator).loader(16)
        for p in (0.4, 1.0):
            model = train(KernelProcess(5, 5.0), UnbiasedKernelLoss(p), loader, 20, 0.01)
            yield ((model.A - truth.A).norm() / truth.A.norm()).item()

    rows = [["simulated: error of A", *np.mean([[*errors(seed)] for seed in seeds], 0)]]
    if path := data_or_skip(folder, "cascades/neurips"):
        log = read_sequences(next(path.glob("*.csv")), "start_timestamp", "alarm_id")
        ids, pairs = [*map(int, log.nodes)], ~np.eye(len(log.nodes), dtype=bool)
        graph = np.load(path / "DAG.npy")[np.ix_(ids, ids)].T > 0

        def precision(p: float, seed: int) -> float:
            loader = log.thin(0.6, seeded(9, seed)).loader(8, seed=seed)
            model = train(KernelProcess(len(ids), 100.0), UnbiasedKernelLoss(p), loader, 20, 0.01)
            return average_precision_score(graph[pairs], model.A.detach().numpy()[pairs])

        scores = [np.mean([precision(p, seed) for seed in seeds]) for p in (0.6, 1.0)]
        rows.append(["neurips: average precision", *scores])
    return markdown(["case", "corrected", "ignoring p"], rows)


def cost(folder: Path, seeds: list[int]) -> str:
    """Of a step on Taxi thinned to 0.5, over that of a step on its complete events."""
    if not (path := data_or_skip(folder, "sequences/taxi/train.json.gz")):
        return ""
    complete, rows = read_sequences(path), []
    for hidden in (16, 128):
        torch.manual_seed(seeds[0])
        model = RecurrentProcess(len(complete.nodes), hidden)
        train(model, EventTimeLoss(1.0), complete.loader(64), 5, 0.01)
        rows.append([hidden])
        for size in (32, 128, 512):
            loaders = {p: [next(iter(complete.thin(p, 0).loader(size)))] for p in (0.5, 1.0)}
            steps = [partial(train, model, EventTimeLoss(p), x, 1, 0) for p, x in loaders.items()]
            ours, plain = np.min([[best_time(step, 1) for step in steps] for _ in range(4)], 0)
            rows[-1].append(ours / plain)
    return markdown(["hidden units", "32 sequences", "128", "512"], rows)


def memory(folder: Path, seeds: list[int]) -> str:
    """The most that tensors take during a step, on 16 sequences thinned to 0.5."""
    model, rows = RecurrentProcess(10), []
    for duration in (50, 100, 200):
        (batch,) = model.sample(duration, 16, seeded(*seeds)).thin(0.5, 0).loader(length=10**6)
        with torch.profiler.profile(profile_memory=True) as profile:
            EventTimeLoss(0.5)(model, batch).backward()
        events = profile.profiler.kineto_results.events()
        changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
        peak, records = np.cumsum([size for _, size in changes]).max(), int(batch.mask.sum())
        rows.append([records, peak / 1e6, peak / 1e3 / records])
    return markdown(["records", "MB", "kB a record"], rows)


PARTS = {
    "taxi": gap_table("taxi", "RecurrentProcess", [0.5, 0.3], 30),
    "taobao": gap_table("taobao", "RecurrentProcess", [0.5], 15),
    "nhp": gap_table("taxi", "NHP", [0.5], 20),
    "thp": gap_table("taxi", "THP", [0.5], 20),
    "kernels": kernels,
    "cost": cost,
    "memory": memory,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(PARTS), help="All by default.")
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TorchbarWarning)
    for name in [arguments.part] if arguments.part else PARTS:
        print(PARTS[name](arguments.data, arguments.seeds), flush=True)


if __name__ == "__main__":
    main()
