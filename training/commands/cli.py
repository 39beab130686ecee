"""Builds the data, the model and the trainer from a config, and gives the run its folder."""

import logging
import os
import re
import warnings
from argparse import RawDescriptionHelpFormatter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from jsonargparse import DefaultHelpFormatter
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from torchbar import InputError
from torchbar.support.storage import check_version, write_text

from ..newton.module import NetworkModule
from ..runs.checkpoints import KeepLast, WholeFiles
from ..runs.config import (
    CONFIG_VERSION,
    named_class,
    parser_options,
    with_configs_read,
    without_classes,
)
from ..runs.data import EventData
from ..runs.folder import RunLogger, claim_folder
from ..runs.progress import PassBar
from .help import OWN_OPTIONS, USAGE

TRAINER_DEFAULTS = {
    "trainer.accelerator": "cpu",
    "trainer.devices": 1,
    "trainer.max_epochs": -1,  # model.max_passes is the limit
    "trainer.num_sanity_val_steps": 0,
    "trainer.enable_model_summary": False,
    "trainer.use_distributed_sampler": False,
    "trainer.log_every_n_steps": 1,
}
NEEDLESS_ADVICE = (
    "does not have many workers",
    "sync_dist=True",
    "resuming from a checkpoint that ended",
    "Total length of `list` across ranks is zero",
    "treespec, LeafSpec",
    "GPU available but not used",
    "JsonargparseDeprecationWarning|will be removed in v5",
)


class HelpFormatter(DefaultHelpFormatter, RawDescriptionHelpFormatter):
    """Keeps the lines of the description."""


class NetworkCLI(LightningCLI):
    model: NetworkModule
    datamodule: EventData
    classes: tuple[Any, Any] = EventData, NetworkModule
    defaults = TRAINER_DEFAULTS
    takes_class_path = False
    covariates_key = "model.covariates"
    progress_bar: type[ProgressBar] = PassBar
    keep_last = KeepLast

    def __init__(self, arguments: Sequence[str], prog: str, description: str) -> None:
        logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
        logging.getLogger("lightning_fabric").setLevel(logging.WARNING)
        for advice in (*NEEDLESS_ADVICE, "args parameter is intended"):
            warnings.filterwarnings("ignore", f"(?s).*({advice})")
        arguments = with_configs_read(arguments)
        if named_class(arguments) and not self.takes_class_path:  # just the data is wanted
            arguments = without_classes(arguments)
        help_options = {"prog": prog, "usage": USAGE, "description": description}
        super().__init__(
            NetworkModule,
            EventData,
            args=arguments,
            run=False,
            auto_configure_optimizers=False,
            save_config_callback=None,
            seed_everything_default=False,
            parser_kwargs=parser_options() | help_options | {"formatter_class": HelpFormatter},
            load_from_checkpoint_support=False,
        )

    def open_run(self) -> Path:
        """Claim a folder for the run and put its config there. Only the first rank calls this."""
        folder = self.keeper.folder = claim_folder(self.trainer)
        write_text(folder / "config.yaml", self.config_text)
        return folder

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        """As Lightning does, but with its own section last."""
        data, model = self.classes
        parser.add_lightning_class_args(data, "data")
        parser.add_lightning_class_args(model, "model", subclass_mode=self.takes_class_path)
        parser.add_lightning_class_args(pl.Trainer, "trainer")
        parser.set_defaults(self.defaults)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add("--version", type=int, default=CONFIG_VERSION, help=OWN_OPTIONS["version"])
        add("--report", type=bool, default=True, help=OWN_OPTIONS["report"])
        add("--ckpt_path", type=str | None, help=OWN_OPTIONS["ckpt_path"])

    def before_instantiate_classes(self) -> None:
        check_version("The config", self.config.version, CONFIG_VERSION)
        # The saved config has to work from any folder.
        keys = ["data.path", self.covariates_key, "trainer.default_root_dir", "ckpt_path"]
        keys += ["model.neighbours"] * isinstance(self.config.get("model.neighbours"), str)
        for key in keys:
            if paths := self.config.get(key):
                many = isinstance(paths, list)
                self.config[key] = [*map(_absolute, paths)] if many else _absolute(paths)
        if isinstance(p := self.config.get("model.p"), str) and p != "estimate":
            self.config["model.p"] = _absolute(p) if os.path.exists(_absolute(p)) else p

    def check_precision(self, precision: Any) -> None:
        if precision not in (None, 32, "32", "32-true"):
            raise InputError(
                "The solver always works in float64, so leave trainer.precision unset."
            )

    def instantiate_trainer(self, **kwargs: Any) -> pl.Trainer:
        settings = self.config_init.trainer
        if settings.logger in (None, True):
            settings.logger = RunLogger(settings.default_root_dir or os.curdir)
        if re.search("spawn|fork|notebook", str(self.config.trainer.strategy)):
            raise InputError(
                "trainer.strategy would leave the fit behind in its workers. Use 'ddp'."
            )
        self.check_precision(settings.precision)
        resolved = self.config.clone()
        resolved.ckpt_path = None
        self.config_text = self.parser.dump(resolved, format="yaml")
        self.keeper = self.keep_last()
        callbacks = settings.callbacks = _listed(settings.callbacks)
        if settings.enable_checkpointing is not False:
            callbacks.append(self.keeper)
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if settings.enable_progress_bar is not False and not has_bar:
            callbacks.append(self.progress_bar())
        settings.plugins = [*_listed(settings.plugins), WholeFiles()]
        try:
            return super().instantiate_trainer(**kwargs)
        except ValueError as error:
            raise InputError(f"trainer: {error}") from None


def _absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
