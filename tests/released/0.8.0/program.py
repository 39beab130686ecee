"""Uses what version 0.8.0 added: sweeps, transmission that moves, and any pair's evidence."""

import pickle
from pathlib import Path

import numpy as np
import polars as pl
import torch

from torchbar import MeanFieldLoss, SequenceStep, fit_network, plots, read_events
from training.__main__ import main

torch.manual_seed(0)
z, step = (torch.rand(2, 20, 3) < 0.2).float(), SequenceStep(torch.nn.Linear(3, 3), sweeps=2)
loss = MeanFieldLoss(0.5)(step, z)

random, cases = np.random.default_rng(0), [np.full(3, 100)]
for week in range(79):
    cases.append(random.poisson(np.exp(0.3 * np.sin(week / 4)) * cases[-1]))
table = pl.DataFrame(np.array(cases), [*"abc"]).with_columns(
    total=pl.sum_horizontal(pl.all()), date=np.datetime64("2020-01-04") + 7 * np.arange(80)
)
table.write_csv("cases.csv")
events = read_events("cases.csv", "date", exclude="total")
network = fit_network(events, 1, family="counts", delays=[1])
course = network.reproduction_over_time(level=0.9)
assert network.is_epidemic() and plots.plot_reproduction(network, nodes=["a"])
triangle = read_events(table.with_columns(at=1), "date", "at", "1w", count=["a", "b"])

data = ["--data.path", "cases.csv", "--data.time", "date", "--data.exclude", "total"]
model = ["--model.family", "counts", "--model.p", "1", "--model.delays", "{mean: 1.2, sd: 0.4}"]
main(["fit", *data, *model, "--model.p_range", "[0.5,1]", "--report", "false"])
main(["inspect", "--run", "lightning_logs/version_0", "--pair", "a", "b"])
assert plots.plot_pair(network, events, source="a", target="b")
hub = ["--quantiles", "--reference_date", "2021-07-17", "--target", "wk inc flu hosp"]
main(["predict", "--run", "lightning_logs/version_0", *hub])

answers = {"loss": loss.item(), "course": course["estimate", "low", "high"].to_numpy()}
objects = {"network": network, "triangle": triangle, "step": step, "z": z, "answers": answers}
Path("objects.pickle").write_bytes(pickle.dumps(objects))
