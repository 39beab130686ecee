"""Checkpoints that are written whole, never unpickled, and resume only the run they came from."""

import copy
import io
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from torchbar import InputError
from torchbar.support.storage import DAMAGED_ZIP, check_version, replacing

FORMAT_VERSION = 6
LAST = Path("checkpoints", "last.ckpt")


def stamp(checkpoint: dict[str, Any], **facts: Any) -> None:
    checkpoint["torchbar"] = {"version": FORMAT_VERSION, **facts}
    checkpoint.update(without_numpy(checkpoint))


def without_numpy(value: Any) -> Any:
    """NumPy's values and paths become Python's numbers and text, which open without unpickling."""
    if isinstance(value, dict):
        items, value = [*value.items()], copy.copy(value)  # a state_dict has attributes too
        value.clear()
        for name, part in items:
            value[without_numpy(name)] = without_numpy(part)
    elif type(value) in (list, tuple):
        return type(value)(map(without_numpy, value))
    elif isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value


def swap_arrays(state: Any) -> Any:
    """Arrays become tensors, which open without unpickling, and tensors become arrays."""
    if isinstance(state, dict):
        return {name: swap_arrays(part) for name, part in state.items()}
    if isinstance(state, torch.Tensor):
        return state.cpu().numpy().copy()
    return torch.tensor(state) if isinstance(state, np.ndarray) else state


UNREADABLE = (
    RuntimeError,
    OSError,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    pickle.PickleError,
    *DAMAGED_ZIP,
)


def load_checked(path: str | Path) -> Any:
    """Tensors and plain values. torch itself ignores the archive's checksums."""
    with zipfile.ZipFile(path) as archive:
        if archive.testzip() is not None:
            raise zipfile.BadZipFile
    return torch.load(path, map_location="cpu", weights_only=True)


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    if not Path(path).is_file():
        raise InputError(f"There is no checkpoint at {path}. A run keeps its own in {LAST}.")
    try:
        checkpoint = load_checked(path)
        version = checkpoint["torchbar"]["version"]
    except UNREADABLE as error:
        if found := re.search(r"Unsupported global: GLOBAL (\S+)", str(error)):
            raise InputError(
                f"{path} holds a {found[1]}, and torchbar unpickles nothing. Keep only tensors, "
                "numbers, text, lists and dicts in the state of a module or a scheduler."
            ) from None
        raise InputError(
            f"{path} is cut short, damaged, or not a torchbar checkpoint. Restore it from a "
            "copy, or fit again from the start."
        ) from None
    check_version(path, version, FORMAT_VERSION)
    return checkpoint


def check_resumable(checkpoint: dict[str, Any], identity: dict[str, Any]) -> None:
    if "optimizer_states" not in checkpoint:
        raise InputError(
            f"The checkpoint holds weights only, so it cannot be resumed. Use the run's {LAST}."
        )
    if ("method" in checkpoint["torchbar"]["identity"]) != ("method" in identity):
        raise InputError(
            "Gradient steps and the Newton solver cannot resume each other's checkpoints. Resume "
            "with the config.yaml of its run, or start afresh without --ckpt_path."
        )
    if change := first_change({"family": "binary"} | checkpoint["torchbar"]["identity"], identity):
        raise InputError(
            f"The checkpoint was fitted with {change}. "
            "Resume with the config.yaml of its run, or start afresh without --ckpt_path."
        )
    if not checkpoint["torchbar"].get("resumable", True):
        raise InputError(
            "This checkpoint is from within an epoch, where Lightning would skip a loss that the "
            "scheduler or early stopping follows. Resume from one at the end of an epoch, or start "
            "afresh without --ckpt_path."
        )


def first_change(before: dict[str, Any], now: dict[str, Any]) -> str:
    """In words. What only one of them names, as another version of torch may, is no change."""
    for name, value in before.items():
        if value != now.get(name, value):
            change = f"{name} = {_brief(value)}, but this run has {_brief(now[name])}"
            return {"data": "other data", "map": "other neighbours"}.get(name, change)
    return ""


def check_ranks_agree(trainer: pl.Trainer, identity: dict[str, Any]) -> None:
    same = trainer.strategy.broadcast(identity) == identity
    if not trainer.strategy.reduce_boolean_decision(same):
        raise InputError("The ranks read different data or options. Give each the same files.")


def _brief(value: Any) -> str:
    uniform = isinstance(value, list) and value and value == value[:1] * len(value)
    text = repr(value[0] if uniform else value)
    return text if len(text) < 100 else f"{text[:100]}..."


def save_tensors(contents: dict[str, Any], path: Any) -> None:
    buffer = io.BytesIO()  # torch would report a full disk as an obscure RuntimeError
    torch.save(contents, buffer)
    with replacing(path) as file:
        file.write(buffer.getbuffer())


class WholeFiles(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        save_tensors(checkpoint, path)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(path)


class KeepLast(Checkpoint):
    """However a run dies, it loses one pass over the data at most."""

    def __init__(self) -> None:
        self.folder = Path()  # only the first rank writes, and only it is told where

    def save(self, trainer: pl.Trainer) -> None:
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.save(trainer)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.save(trainer)
