"""What a finished run leaves in its folder and on the screen."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers import TensorBoardLogger

from torchbar import CountNetwork, Network
from torchbar.events import save_events
from torchbar.network import held_back
from torchbar.plots import plot_heat_map
from torchbar.plots.order import as_shown
from torchbar.support.progress import phase
from torchbar.support.storage import naming

from ..command import print_lines, print_warnings, printing_warnings
from ..data import EventData
from ..report import binary, counts
from ..report.count_exhibits import MOST_LISTED_CELLS, true_counts
from ..report.evaluation import FDR
from ..tables import interval_in_words, share_on_itself, write_csv
from ..words import describe_sources, findings_of
from .module import NetworkModule

EDGES_SHOWN = 10
UNCHECKED = "The run stopped before it checked this fit or tested its edges. Resume it to do so."


def publish(
    trainer: pl.Trainer, model: NetworkModule, data: EventData, folder: Path, report: bool
) -> None:
    # What the passes found is safe before anything slow begins.
    save_events(data.events, folder / "events.npz")
    replace(model.driver.sketch(), warnings=[UNCHECKED]).save(folder / "network.npz")

    progress = trainer.progress_bar_callback is not None
    with phase("Checking the fit and testing the edges", progress):
        network, found = model.driver.assess()
        network.warnings[:0] = data.events.summary.get("warnings", [])
        network.warnings += model.estimate.warnings if model.estimate else []
        network.warnings += filter(None, [held_back(network)])
        network.save(folder / "network.npz")
    write_csv(network.edges(), folder / "edges.csv")
    files = ["report.html"] * report + ["edges.csv", "network.npz"]
    if isinstance(network, CountNetwork):
        tables, seen = {"shares.csv": network.shares()}, model.seen[: data.split]
        if len(seen) * len(network.nodes) <= MOST_LISTED_CELLS:
            tables["true_counts.csv"] = true_counts(network, seen)
        for name, table in tables.items():
            write_csv(table, folder / name)
        files += tables

    outcome = "Converged" if network.converged else "Stopped"
    print_lines(["", f"{outcome} after {model.fit.passes} passes."])
    if estimate := model.estimate:
        print(f"Estimated p: {estimate.p:.2f}, from {estimate.low:.2f} to {estimate.high:.2f}.")
    if network.timeline.background is not None:
        print("The baselines move over time, and the fit allows for that.")
    if isinstance(network, CountNetwork):
        print_lines(describe_sources(network, data.events))
    print_lines(_describe_edges(network))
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
            write_report: Any = (counts if model.options.counted else binary).write_report
            write_report(folder / "report.html", network, found, model, data, progress)
    print_lines(["", f"Results are in {folder}: {', '.join(files)}"])
    print_lines([f"Training curves: tensorboard --logdir {folder.parent}"])


def _describe_edges(network: Network) -> list[str]:
    findings = as_shown(network.edges(FDR).to_dicts())
    if isinstance(network, CountNetwork):
        findings = findings_of(network)
    rate = f"a false discovery rate of {FDR:.0%}"
    if not findings and held_back(network):
        return [f"No finding at {rate}, but only because of the penalty: see the warning."]
    if not findings:
        return [
            f"No edge stands out from the noise{'' if network.converged else ' so far'}, at {rate}."
        ]
    shown = findings[:EDGES_SHOWN]
    names = [f"{edge['source']} -> {edge['target']}" for edge in shown]
    title = f"first {len(shown)}" if len(findings) > len(shown) else "edge"
    width = max(len(title), *map(len, names))
    lags = max(3, *(len(edge["lags"]) for edge in shown))
    lines = [f"Findings at {rate}: {len(findings):,}{share_on_itself(findings)}.", ""]
    lines.append(f"  {title:{width}}  {'lag':>{lags}}  weight    95% interval   p-value")
    for name, edge in zip(names, shown, strict=True):
        numbers = f"{edge['weight']:+6.2f}  {interval_in_words(edge):>14}  {edge['p_value']:8.1e}"
        lines.append(f"  {name:{width}}  {edge['lags']:>{lags}}  {numbers}")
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
