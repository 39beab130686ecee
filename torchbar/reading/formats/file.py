"""What every format is handed, and the one place where a library's failure becomes a message."""

import re
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl

from ...checks import InputError
from ..request import Request

POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)


@dataclass(frozen=True)
class File:
    """
    Attributes:
        path: Where the bytes are: for a packed file, an unpacked copy.
        name: What the user calls it.
        scratch: A folder that lasts as long as the reading.
        careful: Whether polars has refused the file as it is.
    """

    path: Path
    name: str
    request: Request
    scratch: Path
    careful: bool = False

    def __str__(self) -> str:
        return self.name

    def head(self, size: int = 1024) -> bytes:
        with self.path.open("rb") as stream:
            return stream.read(size)

    def spare_path(self, suffix: str = "") -> Path:
        return self.scratch / (uuid.uuid4().hex + suffix)


def damage_error(source: object, error: BaseException) -> InputError:
    if re.search("No space left|quota exceeded|File too large", str(error)):
        return InputError(
            f"{source} could not be read, since the temporary folder {tempfile.gettempdir()} could "
            "not be written. Free some space there, or name another folder in TMPDIR."
        )
    reason = next(iter(str(error).splitlines()), type(error).__name__)[:200]
    return InputError(f"{source} is damaged or cut short ({reason}). Fetch or save it again.")


def pickle_error(source: object) -> InputError:
    return InputError(
        f"{source} is or holds a pickle, which can run any code when it is opened, so torchbar "
        "never loads one. If you trust it, load it yourself and pass the data, or save it as "
        "CSV, Parquet or plain npy. For one of EasyTPP's: json.dump(pickle.load(open('train.pkl', "
        "'rb'), encoding='latin-1'), open('train.json', 'w'), default=lambda x: x.item())"
    )


@contextmanager
def parsing(source: object) -> Iterator[None]:
    """Parsers raise nearly any exception on damaged bytes."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{source} cannot be opened: {error.strerror}.") from None
    except (Exception, *POLARS_ERRORS) as error:
        raise damage_error(source, error) from error


class Lazy(Mapping[str, Any]):
    """Named parts that are loaded when asked for, so an unused one costs and harms nothing."""

    def __init__(self, file: File, names: list[str], load: Callable[[str], Any]) -> None:
        self.file, self.names, self.load = file, names, cache(load)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> Any:
        with parsing(self.file):
            return self.load(name)
