"""The fit command's options when `model.class_path` is given."""

import inspect
import re
from argparse import ArgumentError
from contextlib import suppress
from typing import Any

from torchbar import InputError
from torchbar.options import PUBLIC

from ..gradient.data import WINDOW, WindowData
from ..gradient.module import GradientModule
from ..gradient.recipe import arguments_in
from ..gradient.resuming import KeepLastStep
from ..gradient.sequence_data import SequenceData
from ..gradient.sequence_module import SequenceModule
from ..runs.progress import EpochBar
from .classes import import_named
from .cli import TRAINER_DEFAULTS, NetworkCLI

DEFAULTS = {"trainer.max_epochs": 100, "data.window": WINDOW, "data.batch_size": 32}


class GradientCLI(NetworkCLI):
    model: Any
    datamodule: Any
    classes: tuple[Any, Any] = WindowData, GradientModule
    defaults = TRAINER_DEFAULTS | DEFAULTS
    takes_class_path = True
    covariates_key = "model.init_args.covariates"
    progress_bar = EpochBar
    keep_last = KeepLastStep

    def parse_arguments(self, parser: Any, args: Any) -> None:
        try:
            super().parse_arguments(parser, args)
        except ArgumentError as error:
            found = re.search(r"Option '(?:init_args\.)?(\w+)' is not accepted", str(error))
            if not found or found[1] not in PUBLIC:
                raise
            ours = inspect.signature(self.classes[1]).parameters
            theirs = ", ".join(name for name in PUBLIC if name not in ours)
            raise InputError(
                f"model.{found[1]} is an option of the Newton solver, but model.class_path asks "
                f"for gradient steps. Copy the config and delete any of these keys: {theirs}. "
                "--config paper_gradient is the paper's simulation, changed in that way."
            ) from None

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


class SequenceCLI(GradientCLI):
    classes = SequenceData, SequenceModule
    defaults = TRAINER_DEFAULTS | {"trainer.max_epochs": 30}


def in_event_time(class_path: str) -> bool:
    """A name that cannot be imported is left for the parser to explain."""
    with suppress(InputError, TypeError):
        return class_path == "SequenceModule" or issubclass(
            import_named(class_path), SequenceModule
        )
    return False
