"""The family of counts on public tables and alarm logs, with its defaults."""

from pathlib import Path
from typing import Any

import numpy as np

from torchbar import Events, filter_events, read_events

from .common import data_or_skip, markdown, quiet_fit
from .real_data import findings, run_parts, thinnings

TABLES = {
    "berlin": ("berlin/counts.csv", "week"),
    "measles": ("measles/counts.csv", "week"),
    "chickenpox": ("chickenpox/hungary_chickenpox.csv", "Date"),
}
CASCADES = "neurips", "pcic-a", "pcic-b", "pcic-c"
SCORED = [("berlin", False, 207, 364), ("berlin", True, 207, 364), ("measles", False, 65, 78)]
REFIT_EVERY = 13


def table(folder: Path, name: str) -> Events | None:
    file, time = TABLES[name]
    return read_events(path, time) if (path := data_or_skip(folder, file)) else None


def alarm_log(path: Path, trial: str | None = None) -> tuple[Events, np.ndarray]:
    """In bins of 1 s, with its graph as `[source, target]`."""
    events = read_events(path, "start_timestamp", "alarm_id", 1, 0, trial=trial, max_steps=10**10)
    graph, ids = np.load(path.with_name("DAG.npy")) > 0, [*map(int, events.nodes)]
    return events, graph[np.ix_(ids, ids)]


def own_weights(folder: Path, trials: int) -> str:
    def own(z: Events, p: float) -> float:
        return quiet_fit(z, p, family="counts").A.diagonal().mean().item()

    rows = []
    for name in ("berlin", "chickenpox"):
        for p in (1, 0.5, 0.2) if (events := table(folder, name)) else ():
            fits = np.array([[own(z, p), own(z, 1)] for z in thinnings(events, p, trials)])
            spread = f"{fits[:, 0].min():.2f} to {fits[:, 0].max():.2f}"
            rows.append([name, p, fits[:, 0].mean(), spread, fits[:, 1].mean()])
    return markdown(["table", "p", "mean own weight", "range", "ignoring the thinning"], rows)


def log_score(events: Events, start: int, stop: int, **options: Any) -> float:
    """For each cell, one step ahead, from fits to earlier steps alone."""
    total = 0.0
    for split in range(start, stop, REFIT_EVERY):
        network = quiet_fit(events[:split], 1.0, family="counts", **options)
        result = filter_events(network, events[: min(split + REFIT_EVERY, stop)], 1.0)
        total -= result.step_log_likelihood[split:].sum().item()
    return total / (stop - start) / len(events.nodes)


def log_scores(folder: Path, trials: int) -> str:
    rows = []
    for name, mapped, start, stop in SCORED:
        if events := table(folder, name):
            score = log_score(
                events, start, stop, neighbours=folder / name / "adjacency.csv" if mapped else None
            )
            rows.append([name, "yes" if mapped else "no", f"{start + 1} to {stop}", f"{score:.3f}"])
    return markdown(["table", "map", "weeks", "log score"], rows)


def f1(events: Events, graph: np.ndarray, p: float, assumed: float, trials: int) -> float:
    masks = (
        findings(quiet_fit(z, assumed, family="counts")) > 0 for z in thinnings(events, p, trials)
    )
    return float(np.mean([2 * graph[m].sum() / (m.sum() + graph.sum()) for m in masks]))


def cascades(folder: Path, trials: int) -> str:
    rows: list[list[Any]] = []
    for name in CASCADES:
        if path := data_or_skip(folder, f"cascades/{name}"):
            log = alarm_log(next(path.glob("*.csv")))
            rows.append([name, *(f1(*log, *p, trials) for p in ((1, 1), (0.6, 0.6), (0.6, 1)))])
    rows += [["mean", *np.mean([row[1:] for row in rows], 0)]] if rows else []
    return markdown(["file", "F1", "thinned to 0.6", "ignoring the thinning"], rows)


def alarms(folder: Path, trials: int) -> str:
    if not (path := data_or_skip(folder, "alarms/Alarm.csv")):
        return ""
    logs = {"pooled": alarm_log(path), "as trials": alarm_log(path, "device_id")}
    rows = [[name, *(f1(*log, p, p, trials) for p in (1, 0.6))] for name, log in logs.items()]
    return markdown(["devices", "F1", "thinned to 0.6"], rows)


def main() -> None:
    parts = {"own": own_weights, "scores": log_scores, "cascades": cascades, "alarms": alarms}
    run_parts(parts, __doc__)


if __name__ == "__main__":
    main()
