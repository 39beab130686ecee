"""Keeps the former names of modules importable, for released programs and their pickles."""

import sys
from collections.abc import Mapping
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType


class MovedModules(MetaPathFinder, Loader):
    """`moved` gives, for each former module of the package, those that now hold its contents."""

    def __init__(self, package: str, moved: Mapping[str, list[str]]) -> None:
        self.moved = {
            f"{package}.{old}": [f"{package}.{each}" for each in new] for old, new in moved.items()
        }
        sys.meta_path.append(self)

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in self.moved else None

    def exec_module(self, module: ModuleType) -> None:
        for new in self.moved[module.__name__]:
            contents = vars(import_module(new))
            vars(module).update({k: v for k, v in contents.items() if not k.startswith("__")})
