"""Opens the run of a model of the user's own. Only the class that the user names is imported."""

import pickle
from pathlib import Path

import torch

from torchbar import InputError

from ..checkpoints import LAST
from ..classes import import_named
from .module import GradientModule


def open_model(run: Path, class_path: str) -> GradientModule:
    """With the weights that the run published, which may be from before its last checkpoint."""
    model = GradientModule.load_from_checkpoint(run / LAST, module=import_named(class_path))
    try:
        model.module.load_state_dict(torch.load(run / "weights.pt", "cpu", weights_only=True))
    except (RuntimeError, EOFError, TypeError, ValueError, pickle.PickleError):
        raise InputError(f"{run / 'weights.pt'} is damaged, or not of this run.") from None
    return model
