"""Finds the classes that a user names."""

import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from torchbar import InputError


def look_in_current_folder(arguments: Sequence[str]) -> None:
    """It comes last, so that it shadows nothing. So torchbar's `training` hides the user's own."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    for name in re.findall(r"(?<![\w./\\])training\.(\w+)\.\w", " ".join(arguments)):
        ours, theirs = (
            any((folder / each).exists() for each in (name, f"{name}.py"))
            for folder in (Path(__file__).parents[1], Path("training"))
        )
        if theirs and not ours:
            raise InputError(
                f"training.{name} is in your own folder training/, but torchbar's commands are a "
                "package of that name, which hides it. Rename your folder, or move the class out."
            )


def import_named(class_path: str) -> Any:
    look_in_current_folder([class_path])
    module, _, name = class_path.rpartition(".")
    try:
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"--module {class_path} cannot be imported from here ({error}). Give a class such as "
            "models.MyModel, for a file models.py in the current folder."
        ) from None
    if not callable(found):
        raise InputError(f"--module {class_path} must make the model from the number of nodes.")
    return found
