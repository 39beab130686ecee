"""A user's program for torchbar 0.3.0, which uses what that added to 0.2.0. Never edit it.

Run in an empty folder, it leaves there the pickle that lies beside this file.
"""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import torchbar as tb

seed = torch.Generator().manual_seed(0)
response = 2.5 * torch.exp(-((torch.arange(30.0)[:, None] - 10 - 3 * torch.arange(3)) ** 2) / 2)
truth = tb.BARProcess.from_parameters(2.0 * torch.eye(3).roll(1, 0).tril(), -2.5)
z = tb.thin(truth.sample(30, seed, batch_shape=[100], offset=response), 0.8, seed)

network = tb.fit_network(z, [{"p": 0.8}, {"p": 0.8, "nodes": "0"}])
assert network.A[1, 0] > 1 and np.corrcoef(network.baseline()[:30, 0], response[:, 0])[0, 1] > 0.8
part = replace(network, A=network.A[:2, :2], nu=network.nu[:2], nodes=network.nodes[:2])
assert tb.filter_events(part, z[0, :, :2], 0.8).predicted.shape == (30, 2)

answers = {
    "z": z[:3].clone(),
    "edges": network.edges().to_dicts(),
    "baseline": network.baseline()[::50].clone(),
    "predicted": tb.filter_events(network, z[:3], 0.8).predicted,
}
objects = {
    "network": network,
    "events": tb.read_events({"day": ["2024-01-01"], "who": ["a"]}, "day", "who", "1d"),
    "estimate": tb.estimate_p(z[:20], background=None),
    "particles": tb.ParticleMissingLoss(p=0.8, particles=4),
    "answers": answers,
}
Path("objects.pickle").write_bytes(pickle.dumps(objects))
