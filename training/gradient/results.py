"""What a finished run of gradient steps leaves in its folder and on the screen."""

import io
from collections.abc import Iterator
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger

from torchbar.checks import listing
from torchbar.events import save_events
from torchbar.support.storage import naming, replacing

from ..command import print_lines, print_warnings, printing_warnings
from ..report.gradient import write_report
from ..tables import write_csv
from .data import WindowData
from .frame import as_network
from .module import GradientModule
from .plain import PlainNetwork

LEAST_USED = 0.5
UNTESTED = (
    "These weights come from gradient steps, which test neither convergence nor any edge. For "
    "intervals and p-values, fit without model.class_path."
)


def publish(
    trainer: pl.Trainer,
    model: GradientModule,
    data: WindowData,
    folder: Path,
    warnings: list[str],
    report: bool,
) -> None:
    warnings = [*data.events.summary.get("warnings", []), *warnings, *_doubts(model)]
    warnings = [*dict.fromkeys(warnings)]
    buffer = io.BytesIO()
    torch.save({name: x.cpu() for name, x in model.module.state_dict().items()}, buffer)
    with replacing(folder / "weights.pt") as file:
        file.write(buffer.getbuffer())
    save_events(data.events, folder / "events.npz")
    files = "weights.pt"
    if isinstance(model.module, PlainNetwork):
        warnings.append(UNTESTED)
        network = as_network(model, data.events[: data.split], warnings)
        network.save(folder / "network.npz")
        write_csv(network.edges().select("source", "target", "lag", "weight"), folder / "edges.csv")
        files += ", edges.csv, network.npz"

    metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
    if best := model.course.best:
        metrics = {best["name"]: best["loss"]}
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
    if best:
        print_lines([f"The results are those of epoch {best['epoch']}, which was the best."])
    print_lines([f"  {name:18}{value:.5g}" for name, value in sorted(metrics.items())])
    print_warnings(warnings)
    if report:
        with printing_warnings():
            progress = trainer.progress_bar_callback is not None
            write_report(folder / "report.html", model, data, warnings, progress)
        files = f"report.html, {files}"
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
                "lam, so that fewer weights are non-zero, or the mean-field loss."
            )
