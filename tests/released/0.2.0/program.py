"""A user's program for torchbar 0.2.0, which calls what that added to 0.1.0. Never edit it.

Run in an empty folder, it leaves there the pickle that lies beside this file.
"""

import pickle
from pathlib import Path

import numpy as np
import torch

import torchbar as tb
from training.__main__ import main
from training.gradient import GradientModule, WindowData

seed = torch.Generator().manual_seed(0)
drive = torch.sin(torch.arange(3000) / 100)[:, None].expand(-1, 3)
truth = tb.BARProcess.from_parameters(2.0 * torch.eye(3).roll(1, 0).tril(), -2.0)
z = tb.thin(truth.sample(3000, seed, offset=drive), 0.8, seed)

rules = [{"p": 0.8}, {"p": 0.7, "start": 2000, "end": 3000, "nodes": ["0"]}]
network = tb.fit_network(z, rules, background="auto", missing="events", progress=False)
assert network.A[1, 0] > 1 and np.corrcoef(network.baseline()[:, 0], drive[:, 0])[0, 1] > 0.5
flat = tb.fit_network(z, 0.8, background=None, missing="cells")
changes = tb.compare_networks(before=network, after=flat, fdr=None)
assert changes.columns == ["source", "target", "lag", "difference", "p_value", "q_value"]
estimate = tb.estimate_p(data=z[:600], lags=1, background=None)
assert estimate.low <= estimate.p <= estimate.high and estimate.profile.shape[1] == 2
assert isinstance(estimate.warnings, list)

windows = tb.EventWindows(z, length=16, history=1, covariates=None, calendar=None, span=slice(None))
batch = next(iter(windows.loader(batch_size=2)))
assert batch.z.shape[::2] == (2, 3) and batch.steps.shape == batch.mask.shape == batch.scored.shape
unbiased = tb.UnbiasedMissingLoss(p=0.8, missing="events")
assert unbiased(batch.z, truth.A, truth.nu, mask=batch.scored[:, 1:], p=0.7).isfinite()
linear = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(6, 3))
particles = tb.ParticleMissingLoss(p=0.8, particles=4, reduction="batchmean")
step = tb.SequenceStep(model=linear, context=2)
particles(step=step, z=batch.z, mask=batch.mask, scored=batch.scored, generator=seed).backward()
assert linear[1].weight.grad.any() and batch.covariates.shape[2] == 0

Path("totals.csv").write_text("t,node,total\n0,a,1\n1,a,3\n2,a,3\n0,b,0\n1,b,0\n2,b,1\n")
totals = tb.read_events("totals.csv", "t", "node", 1, count="total", cumulative=True)
assert totals.to_dense()[-1].tolist() == [0, 1]
assert len(totals.thin(0.5, seed, missing="cells")) == 3

np.save("z.npy", z.numpy())
main(
    [
        "fit",
        "--data.path",
        "z.npy",
        "--model.p",
        "0.8",
        "--model.background",
        "null",
        "--report",
        "false",
    ]
)
main(["fit", "--config", "gradient", "--trainer.max_epochs", "1"])
last = "lightning_logs/version_1/checkpoints/last.ckpt"
trained = GradientModule.load_from_checkpoint(last)
assert isinstance(trained, GradientModule) and WindowData(path="z.npy", window=32, batch_size=4)

answers = {
    "z": z[:200].clone(),
    "edges": network.edges().to_dicts(),
    "baseline": network.baseline()[::50].clone(),
    "predicted": tb.filter_events(network, z[:200], 0.8).predicted,
}
objects = {"network": network, "estimate": estimate, "particles": particles, "answers": answers}
Path("objects.pickle").write_bytes(pickle.dumps(objects))
