"""A user's program for torchbar 0.6.0, which uses what that added to 0.5.0. Never edit it.

Run in an empty folder, it leaves there the pickle that lies beside this file.
"""

import pickle
from pathlib import Path

import torch

import torchbar as tb
from training.__main__ import main

rows = (f"{t},{t % 2},{'-' if t % 3 else 1}\n" for t in range(200))
Path("table.csv").write_text("step,a,b\n" + "".join(rows))
events = tb.read_events("table.csv", "step", marks={"-": 0, "": None, "absent": None})
z = events.to_dense()
assert events.watched().all() and z.sum() == 167

step, loss = tb.SequenceStep(torch.nn.Linear(2, 2), 1), tb.MeanFieldLoss(0.8, reduction="mean")
value = loss(step, z, torch.ones(200), p=0.9, scored=torch.arange(200) > 1, covariates=None)
value.backward()
objects = {"loss": loss, "step": step, "z": z, "answers": {"loss": loss(step, z).item()}}
Path("objects.pickle").write_bytes(pickle.dumps(objects))

Path("released_model.py").write_text("""
import torch

class Layer(torch.nn.Module):
    def __init__(self, num_nodes: int):
        super().__init__()
        self.layer = torch.nn.Linear(num_nodes, num_nodes)

    def forward(self, x, state):
        return self.layer(x), None
""")
Path("own.yaml").write_text("""
data: {path: table.csv, time: step, marks: {"-": 0}, validation: 0.2}
model:
  class_path: training.gradient.GradientModule
  init_args: {p: 0.9, loss: mean_field, module: {class_path: released_model.Layer}}
trainer: {max_epochs: 1, enable_progress_bar: false}
""")
main(["fit", "--config", "own.yaml"])
main(["predict", "--run", "lightning_logs/version_0", "--module", "released_model.Layer"])
main(["backtest", "--config", "own.yaml", "--horizon", "1"])
assert Path("lightning_logs/version_0/report.html").exists()
assert "your model" in Path("backtest/scores.csv").read_text()
