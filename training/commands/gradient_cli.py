"""The fit command's options when `model.class_path` is given."""

from typing import Any

from torchbar import InputError

from ..gradient.data import WINDOW, WindowData
from ..gradient.module import GradientModule
from ..gradient.recipe import arguments_in
from ..gradient.resuming import KeepLastStep
from ..runs.progress import EpochBar
from .cli import TRAINER_DEFAULTS, NetworkCLI

DEFAULTS = {"trainer.max_epochs": 100, "data.window": WINDOW, "data.batch_size": 32}


class GradientCLI(NetworkCLI):
    model: Any
    datamodule: WindowData
    classes = WindowData, GradientModule
    defaults = TRAINER_DEFAULTS | DEFAULTS
    takes_class_path = True
    covariates_key = "model.init_args.covariates"
    progress_bar = EpochBar
    keep_last = KeepLastStep

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except ValueError as error:  # jsonargparse buries the module's own complaint
            cause: BaseException | None = error
            while cause and not isinstance(cause, InputError):
                cause = cause.__cause__
            if cause is None:
                raise
            raise cause from None
        self.model.arguments = arguments_in(self.config.as_dict()["model"])

    def check_precision(self, precision: Any) -> None:
        """Any will do."""
