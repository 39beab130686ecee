"""What a finished run leaves in its folder and on the screen."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers import TensorBoardLogger

from torchbar import Network
from torchbar.events import save_events
from torchbar.plots import plot_heat_map
from torchbar.storage import naming

from .command import print_lines, print_warnings, printing_warnings
from .data import EventData
from .evaluation import FDR
from .module import NetworkModule
from .report import write_report
from .tables import write_csv

EDGES_SHOWN = 10


def publish(
    trainer: pl.Trainer, model: NetworkModule, data: EventData, folder: Path, report: bool
) -> None:
    network = model.network()
    network.warnings[:0] = data.events.summary.get("warnings", [])
    network.save(folder / "network.npz")
    write_csv(network.edges(), folder / "edges.csv")
    save_events(data.events, folder / "events.npz")

    outcome = "Converged" if network.converged else "Stopped"
    print_lines(["", f"{outcome} after {model.solver.passes} passes.", *_describe_edges(network)])
    if "squared_error" in (metrics := model.metrics()) and data.truth is not None:
        empty = data.truth.A.detach().square().sum()
        print(f"Squared error: {metrics['squared_error']:.3g}, against {empty:.3g} for no edges.")
    print_warnings(network.warnings)
    with printing_warnings():
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                with naming(logger.log_dir):
                    _log_summary(logger, network, model, data)
        if report:
            write_report(folder / "report.html", network, model, data)
    files = "report.html, " * report + "edges.csv, network.npz"
    print_lines(["", f"Results are in {folder}: {files}"])
    print_lines([f"Training curves: tensorboard --logdir {folder.parent}"])


def _describe_edges(network: Network) -> list[str]:
    edges = network.edges()
    if not len(edges):
        return ["No edge stands out from the noise." if network.converged else "No edge so far."]
    passing = f"{len(network.edges(FDR))} pass at a false discovery rate of {FDR:.0%}"
    lines = [f"Edges: {len(edges)}, of which {passing}.", ""]
    shown = edges.head(EDGES_SHOWN).rows(named=True)
    names = [f"{edge['source']} -> {edge['target']}" for edge in shown]
    width = max(len("strongest"), *map(len, names))
    lines.append(f"  {'strongest':{width}}  lag  weight    95% interval   p-value")
    for name, edge in zip(names, shown, strict=True):
        numbers = "{lag:3}  {weight:+6.2f}  {low:+6.2f} to {high:+5.2f}  {p_value:8.1e}".format(
            **edge
        )
        lines.append(f"  {name:{width}}  {numbers}")
    return lines


def _log_summary(
    logger: TensorBoardLogger, network: Network, model: NetworkModule, data: EventData
) -> None:
    step = model.global_step
    logger.experiment.add_figure("A", plot_heat_map(network), step, close=False)
    settings: dict[str, Any] = {name: v for name, v in model.hparams.items() if v is not None}
    settings |= {"nodes": len(network.nodes), "steps": data.split}
    plain = {name: v if isinstance(v, int | float) else str(v) for name, v in settings.items()}
    logger.log_hyperparams(plain, {f"final/{k}": v for k, v in model.metrics().items()}, step)
    logger.finalize("success")
