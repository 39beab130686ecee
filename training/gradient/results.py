"""What a finished run of gradient steps leaves in its folder and on the screen."""

import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger

from torchbar import CountNetwork, Network
from torchbar.checks import listing
from torchbar.events import save_events
from torchbar.fitted.intervals import Uncertainty
from torchbar.support.storage import naming, replacing

from ..command import print_lines, print_warnings
from ..tables import write_csv
from .data import WindowData
from .module import GradientModule
from .plain import PlainNetwork

LEAST_USED = 0.5
UNTESTED = (
    "These weights come from gradient steps, which test neither convergence nor any edge. For "
    "intervals, p-values and a report, fit without model.class_path."
)


def publish(
    trainer: pl.Trainer, model: GradientModule, data: WindowData, folder: Path, warnings: list[str]
) -> None:
    warnings = [*data.events.summary.get("warnings", []), *warnings, *_doubts(model)]
    buffer = io.BytesIO()
    torch.save({name: x.cpu() for name, x in model.module.state_dict().items()}, buffer)
    with replacing(folder / "weights.pt") as file:
        file.write(buffer.getbuffer())
    save_events(data.events, folder / "events.npz")
    files = "weights.pt"
    if isinstance(model.module, PlainNetwork):
        warnings.append(UNTESTED)
        network = _as_network(model, model.module, warnings)
        network.save(folder / "network.npz")
        write_csv(network.edges().select("source", "target", "lag", "weight"), folder / "edges.csv")
        files += ", edges.csv, network.npz"

    metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
    metrics |= model.metrics()
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            settings = {
                k: v if isinstance(v, int | float) else str(v) for k, v in model.hparams.items()
            }
            finals = {f"final/{name}": value for name, value in metrics.items()}
            with naming(logger.log_dir):
                logger.log_hyperparams(settings, finals, trainer.global_step)
                logger.finalize("success")
    print_lines(
        ["", f"Stopped after {trainer.current_epoch} epochs, {trainer.global_step:,} steps."]
    )
    print_lines([f"  {name:18}{value:.5g}" for name, value in sorted(metrics.items())])
    print_warnings(warnings)
    print_lines(["", f"Results are in {folder}: {files}"])
    print_lines([f"Training curves: tensorboard --logdir {folder.parent}"])


def _doubts(model: GradientModule) -> Iterator[str]:
    radius = model.hparams["radius"]
    if model.metrics().get("largest_row_norm", 0) >= 0.99 * radius:
        yield (
            f"The l1 ball binds (radius {radius:g}), so some weights are held back. Raise radius "
            "if they should be stronger."
        )
    if model.objective.usage is not None:
        counted, watched = model.objective.usage
        if starved := (counted < LEAST_USED * watched).nonzero().flatten().tolist():
            yield (
                f"Most steps of {listing(model.identity['nodes'][j] for j in starved)} were left "
                "out, because a node that they have a weight on was not watched. Use a larger "
                "lam, so that fewer weights are non-zero, or the particle loss."
            )


def _as_network(model: GradientModule, plain: PlainNetwork, warnings: list[str]) -> Network:
    parameters = plain.process.A, plain.baseline(None), plain.covariate_weights
    A, nu, covariate_weights = (x.detach().cpu().double() for x in parameters)
    calendar = model.hparams["calendar"] or []
    build: Any = Network
    if model.counted:  # whose pairs share their delays; weights.pt has each pair's own
        by_lag = A.view(len(A), -1, len(A))
        A, delays = by_lag.sum(1), by_lag.sum((0, 2)) + 1e-300
        build = partial(CountNetwork, delays=delays / delays.sum(), dispersion=0 * nu)
    errors, tested = np.full(A.shape, np.inf), np.zeros(A.shape, bool)
    return build(
        A=A,
        nu=nu,
        nodes=model.identity["nodes"],
        p=torch.tensor(model.identity["p"], dtype=torch.float64),
        covariates=model.identity["covariates"],
        covariate_weights=covariate_weights,
        calendar=[calendar] if isinstance(calendar, str) else calendar,
        converged=False,
        warnings=warnings,
        evidence=Uncertainty(A.numpy(), errors, np.ones(A.shape), tested),
    )
