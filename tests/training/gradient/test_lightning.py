"""What a PyTorch user brings: callbacks, NumPy's numbers, odd modules, and TensorBoard."""

import numpy as np
import polars as pl
import pytest
import pytorch_lightning
import torch
from pytorch_lightning.callbacks import EarlyStopping, EMAWeightAveraging, WeightAveraging
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from torchbar import InputError, load_network
from training import predict
from training.gradient import GradientModule, SequenceData, SequenceModule, WindowData
from training.gradient.board import as_image
from training.gradient.sequence_data import KernelSimulation
from training.newton.module import NetworkModule
from training.runs.checkpoints import read_checkpoint
from training.runs.data import EventData, Simulation

from .test_own_models import config  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
SMALL = Simulation(nodes=3, steps=600, weights=(1, 2), nu=-1)


class Lazy(nn.Module):
    """A causal model of whole sequences."""

    def __init__(self, num_nodes: int):
        super().__init__()
        self.layer, self.note = nn.LazyLinear(num_nodes), {"made": "today"}

    def forward(self, x, mask=None):
        return self.layer(x)

    def get_extra_state(self):
        return self.note

    def set_extra_state(self, state):
        self.note = state


class Factored(nn.Module):
    def __init__(self, num_nodes: int, peeks: bool = False):
        super().__init__()
        self.left, self.right = (nn.Parameter(torch.randn(num_nodes, 3) / 4) for _ in range(2))
        self.nu, self.peeks = nn.Parameter(torch.full((num_nodes,), -2.0)), peeks

    def forward(self, past):
        size = 1 + self.peeks * past.mean((1, 2), keepdim=True)
        return size * (self.left @ self.right.T), self.nu


def own(name, **arguments):
    return {"class_path": f"{__name__}.{name}", "init_args": arguments}


def trainer_with(*callbacks, epochs=3):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing"], False)
    return pytorch_lightning.Trainer(
        max_epochs=epochs, callbacks=[*callbacks], enable_model_summary=False, **quiet
    )


def windows():
    return WindowData(simulate=SMALL, validation=200, window=25, batch_size=4)


def sequences():
    plan = KernelSimulation(2, 1, sequences=8, duration=30)
    return SequenceData(simulate=plan, validation=0.3, batch_size=2)


def board(folder):
    return EventAccumulator(str(folder), {"histograms": 0, "images": 0, "scalars": 0}).Reload()


def values(log, name):
    return [each.value for each in log.Scalars(name)]


@pytest.mark.parametrize("averaging", [WeightAveraging, lambda: EMAWeightAveraging(decay=0.8)])
@pytest.mark.parametrize(("kind", "data"), [(GradientModule, windows), (SequenceModule, sequences)])
def test_the_weights_kept_are_the_averaged_ones_that_were_validated(averaging, kind, data):
    losses = []
    for callbacks in ([], [averaging()]):
        model = kind(p=1.0)
        trainer_with(*callbacks, EarlyStopping("loss/validation")).fit(model, datamodule=data())
        (scores,) = trainer_with().validate(model, datamodule=data(), verbose=False)
        assert scores["loss/validation"] == pytest.approx(model.course.best["loss"], rel=1e-6)
        losses.append(model.course.best["loss"])
    assert abs(losses[0] - losses[1]) > 1e-4


def test_checkpoints_open_after_numpy_has_supplied_the_numbers(tmp_path):
    def model():
        return GradientModule(
            p=np.full(3, 0.9),
            lam=np.float32(0.001),
            seed=np.int64(2),
            optimizer=lambda weights: torch.optim.Adam(weights, np.float64(0.05)),
            scheduler=lambda each: torch.optim.lr_scheduler.LambdaLR(each, lambda n: np.exp(-n)),
        )

    trainer, whole, resumed, path = trainer_with(epochs=2), model(), model(), tmp_path / "a.ckpt"
    trainer.fit(model(), datamodule=windows())
    trainer.save_checkpoint(path)
    assert GradientModule.load_from_checkpoint(path).hparams["p"] == [0.9] * 3
    trainer_with().fit(whole, datamodule=windows())
    trainer_with().fit(resumed, datamodule=windows(), ckpt_path=path, weights_only=True)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())

    trainer = trainer_with(epochs=-1)
    trainer.fit(NetworkModule(p=np.float64(0.9)), datamodule=EventData(simulate=SMALL))
    trainer.save_checkpoint(path)
    assert NetworkModule.load_from_checkpoint(path).hparams["p"] == 0.9
    torch.save({"state": SMALL}, path)
    with pytest.raises(InputError, match=r"holds a \S+Simulation, and torchbar unpickles nothing"):
        read_checkpoint(path)


def test_a_lazy_model_of_sequences_with_extra_state_trains_and_forecasts(run, config):  # noqa: F811
    stop = {"class_path": "EarlyStopping", "init_args": {"monitor": "loss/validation"}}
    folder = run(config(data={"end": 3000}, trainer={"callbacks": [stop]}, module=own("Lazy")))
    saved = torch.load(folder / "weights.pt", weights_only=True)
    assert saved["_extra_state"] == {"made": "today"} and saved["layer.weight"][1, 0] > 1
    model = GradientModule.load_from_checkpoint(folder / "checkpoints/last.ckpt", module=Lazy)
    assert model.hparams["loss"] == "mean_field" and model.objective.wrapped.sweeps == 3
    predict.main(["--run", str(folder), "--module", f"{__name__}.Lazy"])
    assert len(pl.read_csv(next(folder.rglob("predictions.csv"))).filter(kind="forecast")) == 3
    with pytest.raises(SystemExit, match="Set loss to 'mean_field'"):
        run(config(module=own("Lazy"), loss="unbiased"))


def test_a_module_that_returns_A_gets_its_edges_written_and_drawn(run, config, capsys):  # noqa: F811
    folder = run(config(data={"end": 3000, "batch_size": 30}, module=own("Factored")), report=True)
    edges, saved = pl.read_csv(folder / "edges.csv"), torch.load(folder / "weights.pt")
    assert {row[:3] for row in edges.head(2).rows()} == {("a", "b", 1), ("b", "c", 1)}
    assert edges["weight"][0] == pytest.approx(
        (saved["left"] @ saved["right"].T).max().item(), 1e-3
    )
    assert "as a heat map" in (page := (folder / "report.html").read_text())
    assert "could not be scored" not in page and "A" in board(folder).Tags()["images"]
    assert "biased" not in capsys.readouterr().err
    run(config(module=own("Factored", peeks=True)))
    assert "makes A from the window's own events" in capsys.readouterr().err


def test_tensorboard_follows_each_step(run, config):  # noqa: F811
    halving = {"class_path": "ExponentialLR", "init_args": {"gamma": 0.5}}
    sgd = {"class_path": "SGD", "init_args": {"lr": 0.5}}
    path = config({"batch_size": 16}, module=None, optimizer=sgd, scheduler=halving)
    first, log = run(path, "--trainer.max_epochs", 0), board(run(path))
    assert values(log, "learning_rate") == [0.5, 0.25, 0.125, 0.0625]
    assert values(log, "loss/step") == pytest.approx(values(log, "loss/train"))
    before, after = (
        torch.load(x / "weights.pt") for x in (first, run(path, "--trainer.max_epochs", 1))
    )
    moved = torch.cat([(after[name] - before[name]).flatten() for name in before]).norm()
    assert values(log, "gradient_norm")[0] == pytest.approx(moved.item() / 0.5, 1e-3)
    assert [each.histogram_value.num for each in log.Histograms("weights/process.A")] == [9] * 4
    assert len(log.Images("A/during training")) == 4 and not any(values(log, "rows_on_the_ball"))
    assert values(board(run(path, "--model.radius", 1e-4)), "rows_on_the_ball") == [3] * 4


def test_the_image_of_A_has_targets_down_and_red_for_a_rise():
    image = as_image(torch.tensor([[0, 0, 0, 0], [0.5, 0, 0, -1.0]])).astype(int)
    (blank, _), (rise, fall) = image[::128, ::128, 0] - image[::128, ::128, 2]
    assert abs(blank) < 5 and rise > 50 and fall < -50


def test_the_papers_algorithm_ends_at_the_newton_fit(run):
    newton, steps = run("paper"), run("paper_gradient")
    (wanted,), (found,) = (values(board(x), "final/squared_error") for x in (newton, steps))
    assert found == pytest.approx(wanted, rel=0.05)
    log, A = board(newton), load_network(newton / "network.npz").A
    penalties = np.subtract(values(log, "loss/penalised"), values(log, "loss/train"))
    assert ((penalties >= 0) & (penalties < 1)).all()
    assert penalties[-1] == pytest.approx(0.01677 * A.abs().sum().item(), 1e-3)
    with pytest.raises(SystemExit, match=r"delete any of these keys: penalty.*paper_gradient"):
        run("paper", "--model.class_path", "training.gradient.GradientModule")
