"""What `torchbar fit` does: train by the solver or by gradient steps, and publish the run."""

import logging
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from tqdm.contrib.logging import logging_redirect_tqdm

from torchbar.support.progress import phase

from ..report.summary import as_lines, facts
from ..runs.checkpoints import LAST, check_resumable, read_checkpoint
from ..runs.config import named_class, with_configs_read
from ..runs.console import collecting_warnings, print_lines, short_errors
from ..runs.folder import Run
from . import gradient_results, newton_results, sequence_results
from .classes import look_in_current_folder
from .cli import NetworkCLI
from .gradient_cli import GradientCLI, SequenceCLI, in_event_time
from .help import FIRST_OPTIONS
from .publish import Results, publish


def main(arguments: Sequence[str], prog: str) -> None:
    with short_errors(), logging_redirect_tqdm([logging.getLogger("torchbar")]):
        look_in_current_folder(read := with_configs_read(arguments))
        parser, save = _way_of_fitting(named_class(read))
        cli = parser(arguments, prog, FIRST_OPTIONS)
        with collecting_warnings(show_others=True) as warnings:
            folder = _train(cli, prog)
        if folder:
            finished = Run(cli.trainer, cli.model, cli.datamodule, folder, warnings)
            publish(finished, save, cli.config.report)


def _way_of_fitting(class_path: str | None) -> tuple[type[NetworkCLI], Callable[[Run], Results]]:
    if class_path is None:
        return NetworkCLI, newton_results.save
    if in_event_time(class_path):
        return SequenceCLI, sequence_results.save
    return GradientCLI, gradient_results.save


def _train(cli: NetworkCLI, prog: str) -> Path | None:
    """Returns the run's folder, on the first rank."""
    trainer, model, data, resume = cli.trainer, cli.model, cli.datamodule, cli.config.ckpt_path

    # Mistakes surface here, before there is a folder or a second process.
    checkpoint = None if resume is None else read_checkpoint(resume)
    with phase("Preparing", trainer.progress_bar_callback is not None):
        model.prepare(trainer, data, checkpoint)
    if checkpoint is not None:
        check_resumable(checkpoint, model.identity)
    if folder := cli.open_run() if trainer.is_global_zero else None:
        print_lines([*as_lines(facts(data.events, model.hparams.get("family") == "counts")), ""])

    try:
        trainer.fit(model, datamodule=data, ckpt_path=resume, weights_only=True)
    except (SystemExit, SystemError) as error:
        if not _interrupted(error):
            raise
        if folder and (folder / LAST).exists():
            again = f"{prog} --config {folder / 'config.yaml'} --ckpt_path {folder / LAST}"
            print_lines(["", f"Interrupted. Resume with: {again}"], sys.stderr)
        sys.exit(128 + (signal.SIGTERM if trainer.received_sigterm else signal.SIGINT))
    return folder


def _interrupted(error: BaseException | None) -> bool:
    """Lightning exits at Ctrl-C and SIGTERM, but Numba wraps a Ctrl-C in errors of its own."""
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, SystemExit | KeyboardInterrupt)
