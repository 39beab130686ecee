"""A user's program for torchbar 0.4.0, which uses what that added to 0.3.0. Never edit it.

Run in an empty folder, it leaves there the pickle that lies beside this file.
"""

import pickle
from pathlib import Path

import numpy as np
import torch

import torchbar as tb

random = np.random.default_rng(0)
day = random.integers(100, size=1500)
log = {"day": day, "told": day + random.poisson(2, 1500), "who": random.choice(["a", "b"], 1500)}
events = tb.read_events(log, "day", "who", 1, reported="told", as_of=90)
counts = tb.fit_network(events, 0.9, family="counts")
assert 80 < tb.nowcast_totals(counts, events, 0.9, steps=7, level=0.8, samples=100).overall[0] < 160
table = tb.forecast_quantiles(
    counts, events, 0.9, horizon=2, levels=[0.5], recorded=True, samples=100
)
assert table.columns == ["time", "horizon", "node", "level", "value"]
scores = tb.backtest(
    events,
    0.9,
    start=88,
    horizon=2,
    refit_every=5,
    every=2,
    samples=20,
    progress=False,
    family="counts",
)
assert {"origin", "horizon", "time", "node", "model", "observed", "expected"} <= {*scores.columns}
assert {"log_score", "wis", "low", "high", "covered"} <= {*scores.columns}
assert {*scores["model"]} == {"network", "no edges", "constant rates", "last value"}

seed = torch.Generator().manual_seed(0)
z = tb.thin(
    tb.BARProcess.from_parameters(-5.0 * torch.eye(2).repeat(1, 5), -1.5).sample(1500, seed),
    0.8,
    seed,
)
network = tb.fit_network(z, 0.8)
answers = {
    "z": z[:50].clone(),
    "predicted": tb.filter_events(network, z[:50], 0.8).predicted,
    "forecast": tb.forecast_events(counts, events, 0.9, 2),
}
objects = {"network": network, "counts": counts, "events": events, "answers": answers}
Path("objects.pickle").write_bytes(pickle.dumps(objects))
