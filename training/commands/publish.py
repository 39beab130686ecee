"""Ends a run, however it was fitted: the events, the summary, TensorBoard and the report."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pytorch_lightning.loggers import TensorBoardLogger

from torchbar.support.storage import naming

from ..runs.console import print_lines, print_warnings, printing_warnings
from ..runs.folder import Run


@dataclass(frozen=True)
class Results:
    """What is left to show, once a way of fitting has saved its own `files`."""

    files: list[str]
    lines: list[str]
    warnings: list[str]
    metrics: dict[str, float]
    write_report: Callable[[], None]
    figures: dict[str, Callable[[], Any]] = field(default_factory=dict)


def publish(run: Run, save: Callable[[Run], Results], report: bool) -> None:
    run.data.keep(run.folder)
    results = save(run)
    print_lines(["", *results.lines])
    print_warnings(results.warnings)
    with printing_warnings():
        for logger in run.trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                with naming(logger.log_dir):
                    _log(logger, run, results)
        if report:
            results.write_report()
    files = ["report.html"] * report + results.files
    print_lines(["", f"Results are in {run.folder}: {', '.join(files)}"])
    print_lines([f"Training curves: tensorboard --logdir {run.folder.parent}"])


def _log(logger: TensorBoardLogger, run: Run, results: Results) -> None:
    step = run.trainer.global_step
    for name, draw in results.figures.items():
        logger.experiment.add_figure(name, draw(), step, close=False)
    settings = run.settings | {"nodes": len(run.data.events.nodes), "steps": run.data.split}
    plain = {name: v if isinstance(v, int | float) else str(v) for name, v in settings.items()}
    logger.log_hyperparams(plain, {f"final/{k}": v for k, v in results.metrics.items()}, step)
    logger.finalize("success")
