"""What `torchbar fit` does: train by the solver or by gradient steps, and publish the run."""

import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchbar.support.progress import phase

from .checkpoints import LAST, check_resumable, read_checkpoint
from .classes import look_in_current_folder
from .cli import NetworkCLI
from .command import (
    collecting_warnings,
    names_a_class,
    print_lines,
    short_errors,
    with_configs_read,
)
from .gradient import GradientModule
from .gradient import results as gradient_results
from .gradient.cli import GradientCLI
from .help import FIRST_OPTIONS
from .newton.module import NetworkModule
from .newton.results import publish
from .summary import as_lines, facts


def run(arguments: Sequence[str], prog: str) -> None:
    with short_errors():
        look_in_current_folder(read := with_configs_read(arguments))
        if names_a_class(read):
            cli: Any = GradientCLI(arguments, prog, FIRST_OPTIONS)
            with collecting_warnings(show_others=True) as doubts:
                folder = _train(cli, prog)
            if folder:
                gradient_results.publish(
                    cli.trainer, cli.model, cli.datamodule, folder, doubts, cli.config.report
                )
        elif folder := _train(cli := NetworkCLI(arguments, prog, FIRST_OPTIONS), prog):
            publish(cli.trainer, cli.model, cli.datamodule, folder, cli.config.report)


def _train(cli: NetworkCLI, prog: str) -> Path | None:
    """Returns the run's folder, on the first rank."""
    trainer, model, data, resume = cli.trainer, cli.model, cli.datamodule, cli.config.ckpt_path

    # Mistakes surface here, before there is a folder or a second process.
    checkpoint = None if resume is None else read_checkpoint(resume)
    if checkpoint is not None and isinstance(model, NetworkModule):
        model.inherit(checkpoint)
    with phase("Preparing", trainer.progress_bar_callback is not None):
        if isinstance(model, GradientModule):
            model.identify(trainer, data)
        else:
            model.attach(data)
    if checkpoint is not None:
        check_resumable(checkpoint, model.identity)
    if folder := cli.open_run() if trainer.is_global_zero else None:
        print_lines([*as_lines(facts(data.events, model.hparams["family"] == "counts")), ""])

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
