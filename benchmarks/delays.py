"""A window of lags for each pair: on recordings with known synapses, and in random worlds."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np
import polars as pl

from torchbar import Events, read_events
from torchbar.events import select_nodes

from .common import best_time, data_or_skip, markdown, quiet_fit
from .neurons import spiking_network
from .random_worlds import draw
from .real_data import FDR, findings, run_parts, spike_files, thinnings
from .speed import HERE, peers_python
from .versions import measure, store

AUTO = {"lags": 25, "lag_basis": "auto"}
BLOCKS = {"lags": 12, "lag_basis": 3}
WORLDS = range(1000, 1200)


def recordings(
    folder: Path, names: Sequence[str] = ("delays", "bursts", "others", "retina"), width: int = 1
) -> Iterator[tuple[str, Events, np.ndarray]]:
    """In bins of so many milliseconds, with the synapses as `[source, target]`."""
    for name in ("delays", "bursts"):
        if name in names and (path := data_or_skip(folder, f"{name}/spikes.csv.gz")):
            events = read_events(path, "time_ms", "neuron", width, 0)
            graph, truth = np.zeros((len(events.nodes),) * 2, bool), path.with_name("truth.csv")
            for ends in pl.read_csv(truth, infer_schema=False)["source", "target"].rows():
                graph[*map(events.nodes.index, ends)] = True
            yield name, events, graph
    if "others" in names:
        yield from spike_files(folder, width)
    if "retina" in names and (path := data_or_skip(folder, "retina/pair.mat")):
        with h5py.File(path) as file:
            times = {name: file[name][()].ravel() for name in ("retina", "lgn")}
        log = {"t": np.concatenate([*times.values()]), "cell": [n for n in times for _ in times[n]]}
        events = read_events(log, "t", "cell", width / 1000, 0, nodes=list(times))
        yield "retina", events, np.array([[False, True], [False, False]])


def agreement(found: np.ndarray, graph: np.ndarray) -> list[float]:
    """The Matthews correlation between nodes, the findings, and the false ones."""
    found, graph = (each[~np.eye(len(graph), dtype=bool)] for each in (found != 0, graph))
    return [np.corrcoef(found, graph)[0, 1], found.sum(), (found & ~graph).sum()]


def files(folder: Path, trials: int) -> str:
    rows = []
    for name, events, graph in recordings(folder):
        for p in (1, 0.6):
            networks = (quiet_fit(z, p, **AUTO) for z in thinnings(events, p, trials))
            scores = np.array([agreement(findings(each), graph) for each in networks])
            rows.append([name, int(graph.sum()), p, scores[:, 0].min(), *scores.mean(0)])
    return markdown(["file", "synapses", "p", "lowest", "correlation", "findings", "false"], rows)


def worlds(folder: Path, trials: int) -> str:
    shares, edges, planted = [], [], 0
    for world in (draw(seed, lags=AUTO["lags"]) for seed in WORLDS):
        A = world.A.reshape(len(world.A), -1, len(world.A))
        found = quiet_fit(world.z, world.p, **AUTO).edges(FDR).to_dicts()
        pairs = [(edge, A[int(edge["target"]), :, int(edge["source"])]) for edge in found]
        true = [
            (edge["lag"] - 1 - a.nonzero()[0][0], edge["weight"] * edge["width"] / a.sum())
            for edge, a in pairs
            if a.any()
        ]
        shares.append(1 - len(true) / len(found) if found else 0)
        edges, planted = edges + true, planted + A.any(1).sum()
    errors, weights = np.array(edges).T
    row = [np.mean(shares), len(edges) / planted, (abs(errors) <= 1).mean(), np.median(weights)]
    return markdown(["false share", "edges found", "delays right to a step", "weights"], [row])


def neurons(folder: Path, trials: int) -> str:
    rows = []
    for seed in range(10, 16):
        events, graph = spiking_network(seed)
        rows.append([len(graph), int(graph.sum())])
        for p in (1, 0.6):
            rows[-1] += agreement(findings(quiet_fit(thinnings(events, p, 1)[0], p, **AUTO)), graph)
    scores = ["correlation", "findings", "false"]
    return markdown(["neurons", "synapses", *scores, *(f"{name} at 0.6" for name in scores)], rows)


def race(folder: Path, trials: int) -> str:
    """Each turn is in a fresh process, and ours is straight after the peer's."""
    python, rows = peers_python(Path("results", "tspe"), "tspe.txt"), []
    for _, events, graph in recordings(folder, ["delays"]):
        with tempfile.TemporaryDirectory() as scratch:
            spikes, scores = Path(scratch, "spikes.npy"), Path(scratch, "scores.npy")
            np.save(spikes, np.divmod(events.cells, len(graph)))
            for p in [1] * trials + [0.6]:
                theirs = float(subprocess.check_output([python, HERE / "tspe.py", spikes, scores]))
                file = store(thinnings(events, p, 1)[0], Path(scratch))
                _, ours, memory = measure(sys.executable, file, AUTO | {"p": p}, 600, repeat_for=0)
                rows.append([p, theirs, ours, ours / theirs, memory])
    return markdown(["p", "TSPE, s", "torchbar, s", "ratio", "torchbar, MB"], rows)


def pairs(folder: Path, trials: int) -> str:
    """Seconds for the first two neurons of each file, with p-values, at best."""
    settings = [{}, {"lags": 3, "lag_basis": 1}, BLOCKS, AUTO, {"lags": 10}]
    rows = []
    for name, events, _ in recordings(folder):
        two = select_nodes(events, events.nodes[:2])
        works = (lambda o=options, z=two: quiet_fit(z, 1, **o).p_values for options in settings)
        rows.append([name, *(best_time(work, trials) for work in works)])
    return markdown(["file", *map(str, settings)], rows)


if __name__ == "__main__":
    run_parts(
        {"files": files, "worlds": worlds, "neurons": neurons, "race": race, "pairs": pairs},
        __doc__,
    )
