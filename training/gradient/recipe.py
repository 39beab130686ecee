"""What decides where a run ends, as plain data that a checkpoint can keep and compare."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn

from torchbar.checks import InputError, listing

from ..runs.config import read_config

TRAINER_OPTIONS = "precision", "accumulate_grad_batches", "gradient_clip_val", "limit_train_batches"
MODEL_OPTIONS = (
    *("loss", "q", "particles", "missing", "lags", "warm_up", "lam", "radius", "constrained"),
    *("interval", "seed", "family", "sweeps"),
)


def plain(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Those that are numbers, text or collections of them, and not private."""
    values = {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}
    return {prefix + k: v for k, v in values.items() if k[:1] != "_" and _is_plain(v)}


def _is_plain(value: Any) -> bool:
    if type(value) in (dict, Counter):
        return _is_plain([*value.items()])
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or (type(value) in (bool, int, float, str) and value == value)  # no NaN


def of_model(module: nn.Module) -> dict[str, Any]:
    """What its weights do not tell: the kind of each layer, and settings such as a dropout rate."""
    facts: dict[str, Any] = {}
    for name, part in module.named_modules(prefix="module"):
        settings = {k: v.__name__ if inspect.isroutine(v) else v for k, v in vars(part).items()}
        del settings["training"]
        facts |= {name: type(part).__name__} | plain(settings, f"{name}.")
    del facts["module"]  # its own class may be renamed
    return facts


def of_steps(
    make_optimizer: Callable[..., Any], make_scheduler: Callable[..., Any] | None
) -> dict[str, Any]:
    """Resuming would put the saved settings in the place of new ones, and say nothing."""
    optimizer = make_optimizer([nn.Parameter(torch.zeros(1, 1))])
    facts = {"optimizer": f"{type(optimizer).__name__}(lr={optimizer.defaults.get('lr')})"}
    facts |= plain(optimizer.defaults, "optimizer.")
    if make_scheduler is None:
        return facts | {"scheduler": None}
    scheduler = make_scheduler(optimizer)
    return facts | {"scheduler": type(scheduler).__name__} | plain(vars(scheduler), "scheduler.")


def of_trainer(trainer: pl.Trainer, batch_size: int) -> dict[str, Any]:
    facts = plain({name: getattr(trainer, name) for name in TRAINER_OPTIONS}, "trainer.")
    return facts | {"batch_size over all ranks": batch_size * trainer.world_size}


def check_columns(identity: dict[str, Any], **columns: list[str]) -> None:
    for name, found in columns.items():
        if found != identity[name]:
            raise InputError(
                f"The data has the {name} {listing(found)}, but the model has "
                f"{listing(identity[name])}. Give the same ones, in the same order."
            )


def arguments_of(make: Any) -> dict[str, Any]:
    return plain(make.keywords) if isinstance(make, partial) else {}


def arguments_in(section: Any) -> dict[str, Any]:
    """The `init_args` of the module, from a config's section `model`."""
    for key in ("init_args", "module", "init_args"):
        section = section.get(key) if isinstance(section, dict) else None
    return plain(section or {})


def arguments_beside(checkpoint: Path) -> dict[str, Any]:
    """Up to format 4, only the run's config kept them."""
    config = checkpoint.parent.parent / "config.yaml"
    return arguments_in(read_config(config).get("model")) if config.is_file() else {}


def with_arguments(make: Any, arguments: dict[str, Any]) -> Any:
    """Those that `make` takes, and has not been given."""
    taken = inspect.signature(make).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in taken.values())
    given = make.keywords if isinstance(make, partial) else {}
    return partial(make, **{k: v for k, v in arguments.items() if takes_any or k in taken} | given)
