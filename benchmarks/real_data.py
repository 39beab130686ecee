"""Edges found in public data whose true graph is known."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from torchbar import Events, Network, TorchbarWarning, estimate_p, read_events

from .common import DATA, data_or_skip, markdown, quiet_fit, seeded

ALARM_SETTINGS = [  # seconds a bin, lags, blocks of lags, trial column
    (60, 1, None, None),
    (60, 1, None, "device_id"),
    (5, 12, 2, "device_id"),
]
SYNAPSE_LAGS = {"lags": 3, "lag_basis": 1}
FDR = 0.05


def spike_files(folder: Path, width: int = 2) -> Iterator[tuple[str, Events, np.ndarray]]:
    """Each in bins of so many milliseconds, with its synapses as `[source, target]`."""
    if path := data_or_skip(folder, "spikes/spikes.npz"):
        events = read_events(path, "times", "ids", width / 1000, start=0)
        graph = np.zeros((len(events.nodes),) * 2, bool)
        for source, target, synapse in np.load(path)["marked_edges"]:
            graph[events.nodes.index(f"{source:.0f}"), events.nodes.index(f"{target:.0f}")] = (
                synapse
            )
        yield path.name, events, graph
    if path := data_or_skip(folder, "synapses/twenty.mat"):
        graph = loadmat(path, simplify_cells=True)["data"]["syn"]["w_syn"] != 0
        yield path.name, read_events(path, key="data.spk", bin_width=width), graph


def findings(network: Network) -> np.ndarray:
    """The sum of each pair's weights that pass, as `[source, target]`, without self-edges."""
    total = np.zeros((len(network.nodes),) * 2)
    for source, target, weight in network.edges(FDR).select("source", "target", "weight").rows():
        total[network.nodes.index(source), network.nodes.index(target)] += weight * (
            source != target
        )
    return total


def thinnings(events: Events, p: float, count: int) -> list[Events]:
    return [events] if p == 1 else [events.thin(p, seeded(4, seed)) for seed in range(count)]


def synapses(folder: Path, trials: int) -> str:
    rows = []
    for name, events, graph in spike_files(folder):
        pairs = ~np.eye(len(graph), dtype=bool)
        for p in (1, 0.6):
            masks = [
                findings(quiet_fit(z, p, **SYNAPSE_LAGS))[pairs] != 0
                for z in thinnings(events, p, trials)
            ]
            scores = [
                [np.corrcoef(m, graph[pairs])[0, 1], m.sum(), (m & ~graph[pairs]).sum()]
                for m in masks
            ]
            rows.append([name, int(graph.sum()), p, *np.mean(scores, 0)])
    return markdown(["file", "synapses", "p", "Matthews correlation", "findings", "false"], rows)


def alarms(folder: Path, trials: int) -> str:
    if not (path := data_or_skip(folder, "alarms/Alarm.csv")):
        return ""
    graph, rows = np.load(path.with_name("DAG.npy")), []
    for width, lags, blocks, trial in ALARM_SETTINGS:
        events = read_events(
            path, "start_timestamp", "alarm_id", width, 0, trial=trial, max_steps=10**9
        )
        rows.append([f"{width} s", lags, blocks or "-", trial or "-"])
        for p, background in ((1, "auto"), (0.6, "auto"), (1, None)):
            options = {"lags": lags, "lag_basis": blocks, "background": background}
            masks = (findings(quiet_fit(z, p, **options)) > 0 for z in thinnings(events, p, trials))
            rows[-1].append(np.mean([2 * graph[m].sum() / (m.sum() + graph.sum()) for m in masks]))
    every = 2 * graph.sum() / (graph.size - len(graph) + graph.sum())
    header = ["bin", "lags", "blocks", "trial", "F1", "thinned to 0.6", "background=None"]
    return markdown(header, rows) + f"\nCalling every pair an edge scores {every:.2f}.\n"


def learned_p(folder: Path, trials: int) -> str:
    rows = []
    for name, events, _ in spike_files(folder):
        for p in (0.5, 0.8):
            found = estimate_p(events.thin(p, seeded(5)), **SYNAPSE_LAGS)
            rows.append([name, p, found.p, found.low, found.high, bool(found.warnings)])
    return markdown(
        ["file", "p", "estimate", "low", "high", "warns"], [[*r[:-1], str(r[-1])] for r in rows]
    )


def run_parts(parts: dict[str, Callable[[Path, int], str]], description: str | None) -> None:
    """A command whose parts each make a table from the data folder and the number of thinnings."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("part", nargs="?", choices=list(parts), help="All by default.")
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--trials", type=int, default=3, help="How many thinnings.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TorchbarWarning)
    for name in [arguments.part] if arguments.part else parts:
        print(parts[name](arguments.data, arguments.trials), flush=True)


def main() -> None:
    run_parts({"synapses": synapses, "alarms": alarms, "p": learned_p}, __doc__)


if __name__ == "__main__":
    main()
