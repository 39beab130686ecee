"""Edges found in public data whose true graph is known."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from sklearn.metrics import average_precision_score
from tqdm import tqdm

from torchbar import Events, Network, read_events

from .common import DATA, data_or_skip, markdown, quiet_fit, seeded

SPIKE_SETTINGS = [(2, 3), (2, 2), (2, 10), (1, 4), (1, 6), (5, 1)]  # ms a bin, lags
ALARM_SETTINGS = [  # seconds a bin, lags, blocks of lags, trial column
    (60, 1, None, None),
    (60, 3, None, None),
    (10, 6, None, None),
    (60, 1, None, "device_id"),
    (10, 6, 1, "device_id"),
    (10, 6, 2, "device_id"),
    (5, 12, 2, "device_id"),
]
FDR = 0.05


def thinnings(events: Events, p: float, count: int) -> list[Events]:
    return [events] if p == 1 else [events.thin(p, seeded(4, seed)) for seed in range(count)]


def spike_precision(network: Network, marked: np.ndarray) -> list[float]:
    """With pairs ranked by their best lag's p-value, weight, and lower confidence limit."""
    size, position = len(network.nodes), {int(name): j for j, name in enumerate(network.nodes)}
    pre, post = ([position[node] for node in column] for column in marked[:, :2].T)
    rankings = -network.p_values, network.A, network.intervals()[0]
    scores = (ranking.view(size, -1, size).amax(1)[post, pre] for ranking in rankings)
    return [average_precision_score(marked[:, 2] != 0, score) for score in scores]


def spikes(path: Path, trials: int) -> str:
    archive, rows = np.load(path), []
    log = {"times": archive["times"], "ids": archive["ids"]}
    for (width, lags), p in tqdm(list(product(SPIKE_SETTINGS, (1, 0.6))), "spikes", leave=False):
        events = read_events(log, "times", "ids", width / 1000, start=0)
        fits = (quiet_fit(z, p, lags=lags) for z in thinnings(events, p, trials))
        precision = np.median(
            [spike_precision(fit, archive["marked_edges"]) for fit in fits], axis=0
        )
        rows.append([f"{width} ms", lags, p, *precision])
    return markdown(["bin", "lags", "p", "by p-value", "by weight", "by lower limit"], rows)


def alarm_score(network: Network, graph: np.ndarray) -> list[float]:
    """F1 of the positive edges between different nodes, and of each pair's stronger direction."""
    strength = np.zeros(graph.shape)
    for source, target, weight in network.edges(FDR).select("source", "target", "weight").rows():
        strength[int(source), int(target)] += max(weight, 0) * (source != target)
    guesses = strength > 0, strength > strength.T  # the graph is published as acyclic
    return [2 * graph[found].sum() / (found.sum() + graph.sum()) for found in guesses]


def alarms(folder: Path, trials: int) -> str:
    graph, rows = np.load(folder / "DAG.npy"), []
    for width, lags, blocks, trial in tqdm(ALARM_SETTINGS, "alarms", leave=False):
        options = {"trial": trial, "max_steps": 10**9}
        events = read_events(
            folder / "Alarm.csv", "start_timestamp", "alarm_id", width, 0, **options
        )
        row = [f"{width} s", lags, blocks or "-", trial or "-"]
        for p in (1, 0.6):
            fits = (
                quiet_fit(z, p, lags=lags, lag_basis=blocks) for z in thinnings(events, p, trials)
            )
            row += np.median([alarm_score(fit, graph) for fit in fits], axis=0).tolist()
        rows.append(row)
    scores = ["complete", "one direction", "thinned to 0.6", "one direction"]
    return markdown(["bin", "lags", "blocks", "trial", *scores], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--trials", type=int, default=20)
    arguments = parser.parse_args()
    for name, measure in (("spikes/spikes.npz", spikes), ("alarms", alarms)):
        if path := data_or_skip(arguments.data, name):
            print(measure(path, arguments.trials))


if __name__ == "__main__":
    main()
