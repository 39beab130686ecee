import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchbar import InputError, UnbiasedMissingLoss, load_network
from training.newton.module import NetworkModule
from training.runs.data import EventData

pytestmark = pytest.mark.filterwarnings("ignore")


def trainer():
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return pl.Trainer(accelerator="cpu", max_epochs=-1, enable_model_summary=False, **quiet)


def data(**changes):
    options = {
        "time": "t",
        "node": "who",
        "bin_width": 1,
        "start": 0,
        "end": 3000,
        "validation": 500,
    }
    return EventData("log.csv", **options | changes)


def score(module, data, **options):
    return trainer().validate(module, data, verbose=False, **options)[0]["loss/validation"]


def test_every_way_to_validate_gives_the_loss_of_the_fitted_network(run, write_config, tmp_path):
    np.save(tmp_path / "rain.npy", rain := 3 + np.random.default_rng(0).normal(size=(3000, 1)))
    folder = run(
        write_config({"validation": 500, "start": 0, "end": 3000}, {"covariates": "rain.npy"})
    )
    network, path = load_network(folder), folder / "checkpoints" / "last.ckpt"
    nu = network.nu + torch.tensor(rain[2500:]) @ network.covariate_weights.T
    expected = UnbiasedMissingLoss(0.8)(data().events[2499:].to_dense(), network.A, nu).item()

    scores = [
        EventAccumulator(str(folder)).Reload().Scalars("loss/validation")[-1].value,
        score(NetworkModule(0.8, covariates="rain.npy"), data(), ckpt_path=path, weights_only=True),
        score(NetworkModule.load_from_checkpoint(path, weights_only=True), data()),
    ]
    assert scores == pytest.approx([expected] * 3, rel=1e-6)


def test_other_data_leaves_the_weights_alone(run, write_config):
    module, other = NetworkModule(0.8), data(end=2000)
    with pytest.raises(InputError, match="no fit to validate"):
        score(module, other)
    trainer().fit(module, data())
    A, nu = module.process.A.clone(), module.process.nu.clone()
    expected = UnbiasedMissingLoss(0.8)(other.events[1499:].to_dense(), A, nu).item()
    assert score(module, other) == pytest.approx(expected, rel=1e-6)
    assert A.any() and torch.equal(module.process.A, A) and torch.equal(module.network().A, A)
    with pytest.raises(InputError, match="has the nodes 'b', 'a', 'c'"):
        score(module, data(nodes=["b", "a", "c"]))
