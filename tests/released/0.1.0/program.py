"""A user's program for torchbar 0.1.0, which calls all of its public interface. Never edit it.

Run in an empty folder, it leaves there the pickles that lie beside this file.
"""

import pickle
from pathlib import Path

import numpy as np
import torch

import torchbar as tb
from torchbar import plots
from torchbar.estimator import NetworkEstimator
from training import fit, inspect, predict

seed = torch.Generator().manual_seed(0)
truth = tb.BARProcess.from_parameters(A=[[0.0, 0.0], [2.0, 0.0]], nu=-1.5)
x = truth.sample(num_steps=1500, generator=seed, offset=torch.zeros(1500, 2), dtype=torch.float32)
z = tb.thin(x=x, p=0.8, generator=seed)
assert truth(x).shape == (1499, 2) and truth.log_prob(x) < 0
assert truth.sample(3, batch_shape=(4,)).shape == (4, 3, 2)

model = tb.BARProcess(num_nodes=2, lags=1)
loss = tb.UnbiasedMissingLoss(p=[0.8, 0.8], q="exact", reduction="batchmean")
loss(z=z, A=model.A, nu=model.nu, mask=torch.ones(1500, dtype=torch.bool)).backward()
assert model.A.grad[1, 0] < model.A.grad[0, 1] and (model.num_nodes, model.lags) == (2, 1)
assert tb.baseline_inputs(z=z, lags=1).shape == (1499, 2)
assert tb.project_l1_ball(A=truth.A, radius=1.0, metric=torch.ones(2, 2)).max() == 1

rows = (f"{np.datetime64('2020-01-01') + t},{'ab'[j]},x\n" for t, j in z.nonzero().tolist())
Path("log.csv").write_text("day,area,kind\n" + "".join(rows))
events = tb.read_events(
    path="log.csv", time="day", node="area", bin_width="1d", start="2020-01-01", end="2024-02-09",
    nodes=["a", "b"], top=None, count=None, trial=None, where={"kind": "x"}, cell_size=None,
    unwatched={"a": [["2020-02-01", "2020-02-05"]]}, layout="log", time_format="%Y-%m-%d",
    time_unit=None, time_zone=None, sampling_rate=None, sheet=None, key=None, header=True,
    delimiter=",", decimal=".", encoding="utf-8", max_steps=10_000, max_nodes=10,
)  # fmt: skip
assert isinstance(events, tb.Events) and len(events) == events.num_steps == 1500
assert torch.equal(events.to_dense(dtype=torch.float32), z) and (~events.watched()).sum() == 4
assert events.nodes == ["a", "b"] and events.summary["rows_read"] == z.sum()
assert len(events[100:].trials()) == 1 and events.times()[1] == np.datetime64("2020-01-02")
assert events.thin(p={"a": 0.5, "b": 1}, generator=seed).to_dense().sum() < z.sum()

rain = {"rain": np.cos(np.arange(1500.0))}
network = tb.fit_network(
    data=events, p={"a": 0.8, "b": 0.8}, q="exact", lags=2, penalty="auto", lam="auto",
    radius="auto", strictness=1.0, lag_basis=2, covariates=rain, calendar=["season"],
    allowed=[("a", "b"), ("b", "a")], forbidden=[("b", "a")], self_edges=False, nu=None,
    tolerance=1e-6, max_passes=100,
)  # fmt: skip
assert isinstance(network, tb.Network) and network.converged and network.lags == 2
assert network.edges(fdr=0.01).select("source", "target", "lag").rows() == [("a", "b", 1)]
assert network.edges().columns[3:] == [
    "weight",
    "standard_error",
    "low",
    "high",
    "p_value",
    "q_value",
]
low, high = network.intervals(level=0.999)
assert low[1, 0] < 2 < high[1, 0] and network.p_values[1, 0] < 1e-9 < network.standard_errors[1, 0]
assert network.nu.shape == network.p.shape == (2,) and network.covariate_weights.shape == (2, 3)
assert (network.covariates[0], network.calendar) == ("rain", ["season"]) and network.warnings
assert network.to_networkx(fdr=0.01).has_edge("a", "b", 1)
network.save(path="saved.npz")
assert torch.equal(tb.load_network(path="saved.npz").A, network.process.A)

how = {"p": 0.8, "covariates": None, "generator": seed}
filtered = tb.filter_events(process=truth, z=z[:50], method="particle", particles=100, **how)
assert filtered.predicted.shape == filtered.filtered.shape == (50, 2)
assert filtered.log_likelihood == filtered.step_log_likelihood.sum() and filtered.method
assert tb.smooth_events(network, events, 0.8, covariates=rain, method="exact").shape == (1500, 2)
assert tb.forecast_events(truth, z, horizon=3, method="marginal", particles=9, **how).max() < 1
totals = tb.forecast_totals(truth, z, horizon=3, level=0.8, samples=100, **how)
assert (totals.by_node.shape, totals.by_step.shape, totals.overall.shape) == ((2, 3), (3, 3), (3,))

path = tb.fit_path(data=z, p=0.8, strictness=[1.0, 0.5], folds=2, lags=1)
assert path.best in path.networks and path.table.columns == ["strictness", "edges", "held_out_loss"]
sweep = tb.sweep_p(data=z, p=[0.7, 0.9], fdr=0.01, lags=1)
assert sweep.filter("holds", "reported")["source"].to_list() == ["0", "0"]
estimator = NetworkEstimator(
    p=0.8, q="exact", lags=1, penalty="l1", lam=0.01, radius=5.0, strictness=1.0, lag_basis=None,
    allowed=None, forbidden=None, self_edges=True,
).fit(X=z.numpy())  # fmt: skip
assert estimator.score(z.numpy()) < 0 and estimator.predict_proba(z.numpy()).shape == (1500, 2)
assert estimator.network_.A[1, 0] > 1 and estimator.n_features_in_ == 2

figures = [
    plots.plot_graph(network=network, fdr=0.1, most=5),
    plots.plot_heat_map(network=network),
    plots.plot_intervals(network=network, most=5),
    plots.plot_sweep(sweep=sweep, most=5),
    plots.plot_calibration(chances=filtered.predicted, outcomes=x[:50], groups=3),
]
assert all(figure.axes for figure in figures)
assert issubclass(tb.InputError, ValueError) and issubclass(tb.TorchbarWarning, UserWarning)

Path("study.yaml").write_text("""version: 1
data: {path: log.csv, time: day, node: area, bin_width: 1d, thin: 0.9, seed: 1, validation: 0.2,
       window: 500, batch_size: 2, num_workers: 0, simulate: null}
model: {p: 0.72, lags: 1, calendar: weekday, max_passes: 50}
""")
inspect.main(["--config", "study.yaml"])
fit.main(
    [
        "--config",
        "study.yaml",
        "--version",
        "1",
        "--report",
        "false",
        "--trainer.default_root_dir",
        "runs",
    ]
)
run = "runs/lightning_logs/version_0"
fit.main(f"-c {run}/config.yaml --ckpt_path {run}/checkpoints/last.ckpt --report true".split())
newer = "--data.path log.csv --data.end 2024-02-09 --p 0.8 --output out.csv"
predict.main(f"--run {run} --horizon 2 --missed 3 {newer}".split())
assert len(Path("out.csv").read_text().splitlines()) == 8
assert Path("runs/lightning_logs/version_1/report.html").exists()

objects = {
    "process": truth, "loss": loss, "events": events, "network": network, "estimator": estimator,
    "filtered": filtered, "totals": totals, "path": path, "rain": rain,
    "answers": {
        "z": z,
        "loss": loss(z, truth.A, truth.nu).item(),
        "edges": network.edges().to_dicts(),
        "predicted": tb.filter_events(network, events, 0.8, covariates=rain).predicted[:20].clone(),
        "score": estimator.score(z.numpy()),
    },
}  # fmt: skip
Path("objects.pickle").write_bytes(pickle.dumps(objects))
torch.save({"process": truth, "loss": loss}, "modules.pt")
