"""Reads config files, and finds out what they ask for before anything is imported."""

import itertools
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jsonargparse
import yaml

from torchbar import InputError
from torchbar.support.storage import check_version

CONFIG_VERSION = 1
SECTIONS = "data", "model", "trainer"
CONFIG_FLAGS = "--config", "-c"


class PlainLoader(yaml.SafeLoader):
    """Leaves `007`, `NO`, `12:30` and dates as text, since they may be names of nodes."""

    yaml_implicit_resolvers: dict[Any, list[Any]] = {}  # noqa: RUF012


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9]\d*(_\d{3})*)",
    "float": r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?|[-+]?\.inf",
    "merge": r"<<",
}.items():
    PlainLoader.add_implicit_resolver(
        f"tag:yaml.org,2002:{_tag}", re.compile(f"({_pattern})$"), None
    )


class PlainDumper(yaml.SafeDumper):
    """Writes what `PlainLoader` reads back unchanged."""

    yaml_implicit_resolvers = PlainLoader.yaml_implicit_resolvers


def load_yaml(text: str) -> Any:
    return yaml.load(text.removeprefix("\ufeff"), PlainLoader)


def parser_options() -> dict[str, Any]:
    jsonargparse.set_loader("plain_yaml", load_yaml, exceptions=(yaml.YAMLError,))
    return {"parser_mode": "plain_yaml", "exit_on_error": False}


def read_config(path: Path) -> dict[str, Any]:
    try:
        config = load_yaml(path.read_text(encoding="utf-8"))
    except (yaml.YAMLError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid UTF-8 YAML: {error}") from None
    if not isinstance(config, dict):
        raise InputError(f"{path} should hold the sections data and model.")
    check_version(path, config.get("version", CONFIG_VERSION), CONFIG_VERSION)
    return config


def with_configs_read(arguments: Sequence[str]) -> list[str]:
    """Put each config in place of its name: jsonargparse would use the locale's encoding.

    A name that is no file here may be one that ships with torchbar.
    """
    arguments = [part for each in arguments for part in _split_config(each)]
    for index in range(1, len(arguments)):
        flag, value = arguments[index - 1].lstrip("-"), arguments[index]
        if flag in ("config", "c") and flag != arguments[index - 1]:
            path = _find_config(Path(value).expanduser())
            config = read_config(path)
            config |= {k: _section(config[k], path.parent) for k in SECTIONS if k in config}
        elif flag in SECTIONS and flag != arguments[index - 1]:
            config = _section(value, Path())
        else:
            continue
        if isinstance(config, dict):
            arguments[index] = yaml.dump(config, Dumper=PlainDumper, sort_keys=False)
    return arguments


def named_class(arguments: Sequence[str]) -> str | None:
    """The model's `class_path`, if the options, with their configs read, choose it by one."""
    found = None
    for argument, following in itertools.pairwise([*arguments, ""]):
        flag, _, value = argument.partition("=")
        value, section = value or following, _model_in(argument, following)
        if flag in ("--model.class_path", "--model.help") or (
            flag == "--model" and re.fullmatch(r"[\w.]+", value)
        ):
            found = value or "GradientModule"
        elif isinstance(section, dict) and "class_path" in section:
            found = str(section["class_path"])
    return found


def without_classes(arguments: Sequence[str]) -> list[str]:
    """Drop the model and the trainer from each config, so that nothing it names is imported."""
    arguments = list(arguments)
    for index, (flag, value) in enumerate(itertools.pairwise(arguments), 1):
        if flag in CONFIG_FLAGS:
            kept = {k: v for k, v in load_yaml(value).items() if k not in ("model", "trainer")}
            arguments[index] = yaml.dump(kept, Dumper=PlainDumper, sort_keys=False)
    return arguments


def _model_in(flag: str, value: str) -> Any:
    with suppress(yaml.YAMLError):  # the parser will say what is wrong
        if flag in (*CONFIG_FLAGS, "--model"):
            return load_yaml(value) if flag == "--model" else load_yaml(value).get("model")
    return None


def _section(value: Any, folder: Path) -> Any:
    """A section may be the name of a file that holds it."""
    path = os.path.join(folder, os.path.expanduser(value)) if isinstance(value, str) else ""
    return read_config(Path(path)) if os.path.isfile(path) else value


def _split_config(argument: str) -> list[str]:
    flags = tuple(f"--{name}=" for name in ("config", *SECTIONS))
    return argument.split("=", 1) if argument.startswith(flags) else [argument]


def _find_config(path: Path) -> Path:
    if path.exists() and not path.is_dir():
        return path
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    shipped = {each.stem: each for each in sorted(folder.glob("*.yaml"))}
    if path.stem in shipped and str(path.parent) in (".", "configs"):
        return shipped[path.stem]
    raise InputError(
        f"There is no config at {path}. These ship with torchbar: {', '.join(shipped)}."
    )
