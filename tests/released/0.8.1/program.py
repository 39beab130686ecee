"""Version 0.8.1 added no name. This keeps what a fit with copied nodes gives, and each command."""

import pickle
from pathlib import Path

import numpy as np
import polars as pl
import torch

from torchbar import BARProcess, filter_events, fit_network, read_events, thin
from training import backtest, fit, inspect, predict

seed = torch.Generator().manual_seed(0)
x = BARProcess.from_parameters(2 * torch.eye(3).roll(1, 0), -3.0).sample(3000, seed)
z = thin(torch.cat([x, x[:, :1]], 1), 0.8, seed)
pl.DataFrame(z.int().numpy(), [*"abc", "again"]).write_csv("raster.csv")

events = read_events("raster.csv")
network = fit_network(events, p=0.8)
assert any("'again'" in warning for warning in network.warnings)
assert network.edges(fdr=0.01).height == 3

data = ["--data.path", "raster.csv", "--data.exclude", "again"]
inspect.main(data)
fit.main([*data, "--model.p", "0.8", "--report", "false"])
predict.main(["--run", "lightning_logs/version_0", "--horizon", "2"])
backtest.main([*data, "--model.p", "0.8"])

answers = {
    "p_values": np.asarray(network.p_values),
    "log_likelihood": float(filter_events(network, events, 0.8).log_likelihood),
}
objects = {"network": network, "events": events, "answers": answers}
Path("objects.pickle").write_bytes(pickle.dumps(objects))
