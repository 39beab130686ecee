"""Fit a network: python -m training.fit --config configs/demo.yaml"""

import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from .checkpoints import LAST, check_resumable, read_checkpoint
from .cli import NetworkCLI
from .command import print_lines, short_errors
from .results import publish
from .summary import as_lines, facts


def main(arguments: Sequence[str] | None = None) -> None:
    with short_errors():
        arguments = sys.argv[1:] if arguments is None else arguments
        cli = NetworkCLI(arguments, "python -m training.fit", "Fit a network to an event file.")
        trainer, model, data, resume = cli.trainer, cli.model, cli.datamodule, cli.config.ckpt_path

        # Mistakes surface here, before there is a folder or a second process.
        model.attach(data)
        if resume is not None:
            check_resumable(read_checkpoint(resume), model.identity)
        if trainer.is_global_zero:
            print_lines([*as_lines(facts(data.events)), ""])

        try:
            trainer.fit(model, datamodule=data, ckpt_path=resume, weights_only=True)
        except SystemExit:  # Lightning's answer to Ctrl-C, and with a code of 0 to SIGTERM
            if trainer.is_global_zero and (last := Path(cli.folder, LAST)).exists():
                print(
                    f"\nInterrupted. Resume with: python -m training.fit --config "
                    f"{cli.folder / 'config.yaml'} --ckpt_path {last}",
                    file=sys.stderr,
                )
            sys.exit(128 + (signal.SIGTERM if trainer.received_sigterm else signal.SIGINT))
        if trainer.is_global_zero:
            publish(trainer, model, data, cli.folder, cli.config.report)


if __name__ == "__main__":
    main()
