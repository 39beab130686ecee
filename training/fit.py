"""Fit a network: torchbar fit --config configs/demo.yaml"""

import signal
import sys
from collections.abc import Sequence

from .checkpoints import LAST, check_resumable, read_checkpoint
from .cli import NetworkCLI
from .command import print_lines, short_errors
from .results import publish
from .summary import as_lines, facts

FIRST_OPTIONS = """\
Fit a network to an event file. A first fit needs these:

  --data.path FILE        the events: CSV, Excel, Parquet, JSON, NumPy or MATLAB
  --data.time COLUMN      when each event happened
  --data.node COLUMN      where it happened, or to whom
  --data.bin_width WIDTH  the length of a step, such as 1d or 5ms
  --model.p FRACTION      the share of events that was recorded, such as 0.8
  --model.lags STEPS      how far back influence reaches; 1 if not given

Or put them in a file: --config demo fits a simulation, and leaves a config.yaml to copy.
Every option follows, with Lightning's last."""


def main(arguments: Sequence[str] | None = None, prog: str = "python -m training.fit") -> None:
    with short_errors():
        cli = NetworkCLI(sys.argv[1:] if arguments is None else arguments, prog, FIRST_OPTIONS)
        trainer, model, data, resume = cli.trainer, cli.model, cli.datamodule, cli.config.ckpt_path

        # Mistakes surface here, before there is a folder or a second process.
        model.attach(data)
        if resume is not None:
            check_resumable(read_checkpoint(resume), model.identity)
        if folder := trainer.is_global_zero and cli.open_run():
            print_lines([*as_lines(facts(data.events)), ""])

        try:
            trainer.fit(model, datamodule=data, ckpt_path=resume, weights_only=True)
        except SystemExit:  # Lightning's answer to Ctrl-C, and with a code of 0 to SIGTERM
            if folder and (folder / LAST).exists():
                again = f"{prog} --config {folder / 'config.yaml'} --ckpt_path {folder / LAST}"
                print_lines(["", f"Interrupted. Resume with: {again}"], sys.stderr)
            sys.exit(128 + (signal.SIGTERM if trainer.received_sigterm else signal.SIGINT))
        if folder:
            publish(trainer, model, data, folder, cli.config.report)


if __name__ == "__main__":
    main()
