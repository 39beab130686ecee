"""Builds the data, the model and the trainer from a config, and gives the run its folder."""

import itertools
import logging
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.utilities import rank_zero_only

from torchbar import InputError
from torchbar.storage import check_version, write_text

from .checkpoints import KeepLast, WholeFiles
from .command import CONFIG_VERSION, parser_options, with_configs_found
from .data import EventData
from .module import NetworkModule
from .progress import PassBar

TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "devices": 1,
    "max_epochs": -1,  # model.max_passes is the limit
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
    "log_every_n_steps": 1,
}
NEEDLESS_ADVICE = (
    "does not have many workers",
    "sync_dist=True",
    "resuming from a checkpoint that ended",
    "Total length of `list` across ranks is zero",
    "treespec, LeafSpec",
    "GPU available but not used",
    "Glyph .* missing from font",
    "JsonargparseDeprecationWarning|will be removed in v5",
)


class RunLogger(TensorBoardLogger):
    """Claims its folder by creating it, so that runs started together never share one."""

    @property
    def version(self) -> int | str:
        if self._version is None and getattr(rank_zero_only, "rank", 0) == 0:
            root = Path(self.root_dir)
            root.mkdir(parents=True, exist_ok=True)
            for number in itertools.count(self._get_next_version()):
                try:
                    (root / f"version_{number}").mkdir()
                except FileExistsError:
                    continue
                self._version = number
                break
        return self._version or 0


class SaveConfig(pl.Callback):
    def __init__(self, text: str) -> None:
        self.text, self.folder = text, Path()

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.folder = Path(trainer.log_dir or ".")  # every rank has to ask
        if trainer.is_global_zero:
            write_text(self.folder / "config.yaml", self.text)


class NetworkCLI(LightningCLI):
    model: NetworkModule
    datamodule: EventData

    def __init__(self, arguments: Sequence[str], prog: str, description: str) -> None:
        logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
        logging.getLogger("lightning_fabric").setLevel(logging.WARNING)
        for advice in (*NEEDLESS_ADVICE, "args parameter is intended"):
            warnings.filterwarnings("ignore", f"(?s).*({advice})")
        super().__init__(
            NetworkModule,
            EventData,
            args=with_configs_found(arguments),
            run=False,
            auto_configure_optimizers=False,
            save_config_callback=None,
            seed_everything_default=False,
            trainer_defaults=TRAINER_DEFAULTS,
            parser_kwargs=parser_options() | {"prog": prog, "description": description},
            load_from_checkpoint_support=False,
        )

    @property
    def folder(self) -> Path:
        """The run's folder, once the fit has started."""
        return self.saver.folder

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--version", type=int, default=CONFIG_VERSION, help="Of the config format."
        )
        parser.add_argument(
            "--report",
            type=bool,
            default=True,
            help="Write report.html, which takes a few more fits.",
        )
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")

    def before_instantiate_classes(self) -> None:
        check_version("The config", self.config.version, CONFIG_VERSION)
        # The saved config has to work from any folder.
        for key in ("data.path", "model.covariates"):
            if paths := self.config[key]:
                self.config[key] = (
                    _absolute(paths) if isinstance(paths, str) else [*map(_absolute, paths)]
                )

    def instantiate_trainer(self, **kwargs: Any) -> pl.Trainer:
        settings = self.config_init.trainer
        if settings.logger in (None, True):
            root = settings.default_root_dir or os.curdir
            settings.logger = RunLogger(root, default_hp_metric=False)
        if settings.precision not in (None, 32, "32", "32-true"):
            raise InputError(
                "The solver always works in float64, so leave trainer.precision unset."
            )
        resolved = self.config.clone()
        resolved.ckpt_path = None
        self.saver = SaveConfig(self.parser.dump(resolved, format="yaml"))
        callbacks = settings.callbacks = [*_listed(settings.callbacks), self.saver]
        if settings.enable_checkpointing is not False:
            callbacks.append(KeepLast())
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if settings.enable_progress_bar is not False and not has_bar:
            callbacks.append(PassBar())
        settings.plugins = [*_listed(settings.plugins), WholeFiles()]
        try:
            return super().instantiate_trainer(**kwargs)
        except ValueError as error:
            raise InputError(f"trainer: {error}") from None


def _absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
