"""Forecasts: their gain on public logs, how often their intervals hold, and a nowcast."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch

from torchbar import Events, backtest, filter_events, forecast_totals, nowcast_totals, read_events

from . import count_worlds, random_worlds
from .common import data_or_skip, markdown, quiet_fit, seeded
from .real_data import SYNAPSE_LAGS, run_parts

EBOLA = {"time": "Date of symptom onset", "node": "District", "bin_width": "1d"}
LOGS: dict[str, dict[str, Any]] = {
    "chicago/homicides.csv": {
        "time": "Date",
        "node": "Community Area",
        "bin_width": "7d",
        "start": "2001-01-01",
    },
    "quakes/all_month.csv": {"time": "time", "node": "net", "bin_width": "1h"},
    "ebola/cases.csv": EBOLA,
    "alarms/Alarm.csv": {
        "time": "start_timestamp",
        "node": "alarm_id",
        "bin_width": 60,
        "start": 0,
    },
    "culture/TC89_DIV15_A.nexTimestamps": {"bin_width": 0.01, "start": 0},
    "synapses/twenty.mat": {"key": "data.spk", "bin_width": 2},
}
HORIZONS, ORIGINS, FIRST_SEED = (1, 7, 28), 10, 7000


def gain(events: Events, z: Events, p: float, **options: Any) -> tuple[float, float]:
    """Nats an event over constant rates, on the last fifth; and the predictor's share of time."""
    split, started = int(0.8 * len(events)), time.perf_counter()
    network, fitted = quiet_fit(z[:split], p, **options), time.perf_counter()
    network.settled("predictor")
    cost, x = (time.perf_counter() - fitted) / (fitted - started), events.to_dense(torch.float64)
    chances, rates = (
        filter_events(network, z, p).predicted[split:],
        (x[:split].sum(0) + 0.5) / (split + 1),
    )
    ours, theirs = (
        torch.where(x[split:] > 0, c, 1 - c).clamp(1e-12).log().sum() for c in (chances, rates)
    )
    return ((ours - theirs) / x[split:].sum()).item(), cost


def gains(folder: Path, trials: int) -> str:
    rows = []
    for name, reading in LOGS.items():
        if path := data_or_skip(folder, name):
            events, options = read_events(path, **reading), {}
            if "synapses" in name:
                events, options = events[:200_000], SYNAPSE_LAGS
            thinned = [events.thin(0.6, seeded(6, seed)) for seed in range(trials)]
            others = (
                np.mean([gain(events, z, p, **options)[0] for z in thinned]) for p in (0.6, 1)
            )
            others, (whole, cost) = list(others), gain(events, events, 1, **options)
            rows.append([name, whole, *others, cost])
    return markdown(
        ["file", "gain", "thinned to 0.6", "ignoring p", "predictor / fit, in time"], rows
    )


def covered(world: Any, seed: int, **options: Any) -> Iterator[tuple[str, bool]]:
    """A burst has just ended if the hidden term, averaged over nodes, fell by 1 in five steps."""
    trials, length, _ = world.z.shape
    events = read_events([each.numpy() for each in world.z])
    split, x, random = int(0.8 * len(events)), world.x.double(), np.random.default_rng(seed)
    network = quiet_fit(
        events[: split - split % length if trials > 1 else split], world.p, **options
    )
    steps, level = np.arange(split, len(events)), world.hidden.mean(1)
    steps = steps[(steps % length > 5) & (steps % length <= length - max(HORIZONS))]
    ended = steps[level[steps - 6] - level[steps - 1] > 1] if "spells" in world.sizes else steps[:0]
    for kind, chosen in (("all", steps), ("after a burst", ended)):
        for origin in random.choice(chosen, ORIGINS).tolist() if len(chosen) else ():
            z = events[max(origin - origin % length, origin - 4000) : origin]
            for horizon in HORIZONS:
                _, low, high = forecast_totals(network, z, world.p, horizon, samples=200).overall
                yield f"{kind} {horizon}", bool(low <= x[origin : origin + horizon].sum() <= high)


def coverage(folder: Path, trials: int) -> str:
    """On 20 worlds of each family for each of `trials`."""
    rows = []
    for family, draw in (("binary", random_worlds.draw), ("counts", count_worlds.draw)):
        seeds = range(FIRST_SEED, FIRST_SEED + 20 * trials)
        found = [each for seed in seeds for each in covered(draw(seed), seed, family=family)]
        for kind in ("all", "after a burst"):
            hits = [[hit for key, hit in found if key == f"{kind} {h}"] for h in HORIZONS]
            rows.append([family, kind, len(hits[0]), *map(np.mean, hits)])
    return markdown(["family", "origins", "number", *(f"{h} step(s)" for h in HORIZONS)], rows)


def berlin(folder: Path, trials: int) -> str:
    if not (path := data_or_skip(folder, "berlin/counts.csv")):
        return ""
    table = backtest(read_events(path, "week"), 1, 208, 4, 13, family="counts")
    means = table.group_by("model", "horizon", maintain_order=True).agg(
        pl.col("log_score", "wis", "covered").mean()
    )
    return markdown(means.columns, means.sort("model", "horizon").rows())


def nowcast(folder: Path, trials: int) -> str:
    if not (path := data_or_skip(folder, "ebola/tested.csv")):
        return ""
    final, rows = read_events(path, **EBOLA), []
    for day in range(100, 297, 7):
        then = read_events(
            path, **EBOLA, reported="Date of sample tested", as_of=str(final.times()[day])[:10]
        )
        raw, truth = (
            each[day - 6 : day + 1].to_dense(counts=True).sum().item() for each in (then, final)
        )
        mean, low, high = nowcast_totals(
            quiet_fit(then, 1, family="counts"), then, 1, 7
        ).overall.tolist()
        rows.append([abs(raw / truth - 1), abs(mean / truth - 1), low <= truth <= high])
    return markdown(
        ["dates", "error of the raw count", "of the nowcast", "covered"],
        [[len(rows), *np.mean(rows, 0)]],
    )


if __name__ == "__main__":
    run_parts({"gains": gains, "coverage": coverage, "berlin": berlin, "nowcast": nowcast}, __doc__)
