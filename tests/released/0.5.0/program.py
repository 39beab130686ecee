"""A user's program for torchbar 0.5.0, which uses what that added to 0.4.0. Never edit it.

Run in an empty folder, it leaves there the pickle that lies beside this file.
"""

import pickle
from pathlib import Path

import torch

import torchbar as tb

seed, A = torch.Generator().manual_seed(0), torch.zeros(2, 8, 2)
A[1, 3:5, 0] = 2.0
z = tb.thin(tb.BARProcess.from_parameters(A.flatten(1), -3.0).sample(6000, seed), 0.8, seed)
network = tb.fit_network(z, 0.8, lags=8, lag_basis="auto")
edges = network.edges(fdr=0.01)
assert edges.select("source", "target", "lag", "width").row(0) == ("0", "1", 4, 2)
assert tb.compare_networks(network, network)["difference"].abs().max() == 0

objects = {"network": network, "answers": {"edges": network.edges().to_dict(as_series=False)}}
Path("objects.pickle").write_bytes(pickle.dumps(objects))
