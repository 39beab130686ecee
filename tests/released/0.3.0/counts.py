"""A user's program for the family of counts in torchbar 0.3.0. Never edit it.

Run in an empty folder, it leaves there the pickle that lies beside this file.
"""

import pickle
from pathlib import Path

import torch

import torchbar as tb
from torchbar import plots

seed = torch.Generator().manual_seed(0)
truth = tb.HawkesProcess.from_parameters(0.5 * torch.eye(3).roll(1, 0), 3.0, dispersion=0.1)
x = truth.sample(600, seed)
z = torch.binomial(x, torch.full_like(x, 0.6), generator=seed)

network = tb.fit_network(z, 0.6, family="counts", neighbours=[("0", "2")])
assert isinstance(network, tb.CountNetwork) and network.A[1, 0] > 0.3
assert network.delay(share=0.5) == 1 and len(network.dispersion) == 3 and network.delays[0] > 0.5
assert plots.plot_delays(network).axes and plots.plot_shares(network, most=2).axes

model, loss = tb.HawkesProcess(num_nodes=3, lags=2), tb.UnbiasedCountLoss(p=0.6, reduction="mean")
loss(z, model.A, model.nu, mask=torch.ones(600, dtype=torch.bool), p=0.6).backward()

answers = {
    "z": z[:20].clone(),
    "shares": network.shares(level=0.9).to_dicts(),
    "reproduction": network.reproduction(level=0.9),
    "predicted": tb.filter_events(network, z[:20], 0.6).predicted,
    "loss": loss(z[:20], truth.A, truth.nu).item(),
}
objects = {"network": network, "process": truth, "loss": loss, "answers": answers}
Path("counts.pickle").write_bytes(pickle.dumps(objects))
