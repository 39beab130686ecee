"""Uses what version 0.7.0 added: event time."""

import pickle
from pathlib import Path

import torch

from torchbar import (
    EventTimeLoss,
    KernelProcess,
    RecurrentProcess,
    SequenceBatch,
    UnbiasedKernelLoss,
    WholeHistory,
    impute_events,
    influence,
    read_sequences,
)
from training.__main__ import main

torch.manual_seed(0)
truth = KernelProcess(2, 2.0, kernel=lambda delays: torch.full((4, 2, 2), 0.1), nu=0.5, steps=4)
drawn = truth.sample(duration=8.0, sequences=4, generator=torch.Generator())
Path("log.csv").write_text("t,who\n" + "".join(f"{t**1.1},{t % 2}\n" for t in range(30)))
log = read_sequences("log.csv", time="t", node="who", trial=None, unit=1, end=50).thin(0.8, 0)
earlier, later = log.split(5)
assert len(drawn[:2]) == 2 and log.nodes == ["0", "1"] and log.counts().sum() < log.duration()
batch = next(iter(earlier.loader(batch_size=8, length=4, history=2, shuffle=False, seed=0)))

models = RecurrentProcess(2, hidden=4, knots=5), KernelProcess(2, reach=2.0)
losses = EventTimeLoss(p=1.0, particles=4, reduction="sum"), UnbiasedKernelLoss(p=[0.8, 0.7])
answers = [loss(model, batch).item() for loss, model in zip(losses, models, strict=True)]
filled = impute_events(models[0], batch, 0.8, particles=4, generator=torch.Generator())
assert filled.recorded.sum() == batch.mask.sum()
assert influence(models[0], drawn, reach=1.0, p=0.8, samples=5).shape == models[1].A.shape


class Flat(torch.nn.Module):
    def compute_intensities_at_sample_times(self, times, gaps, nodes, offsets, **options):
        return torch.ones(*offsets.shape, 2)


whole = SequenceBatch(batch.times, batch.nodes, batch.mask, batch.end)
assert len(WholeHistory(Flat(), memory=3).inputs(whole)) == 5
objects = {"models": models, "losses": losses, "log": earlier, "batch": batch, "answers": answers}
Path("objects.pickle").write_bytes(pickle.dumps(objects))

Path("config.yaml").write_text("""
version: 1
data: {path: log.csv, time: t, node: who, unit: 1, window: 4, history: 2, batch_size: 4}
model:
  class_path: training.gradient.SequenceModule
  init_args:
    p: 0.8
    particles: 4
    reach: 2.0
    module: {class_path: torchbar.RecurrentProcess, init_args: {hidden: 4}}
trainer: {max_epochs: 2, enable_progress_bar: false}
report: false
""")
main(["fit", "--config", "config.yaml"])
assert Path("lightning_logs/version_0/edges.csv").exists()
