"""What the commands print: lines, warnings, and errors as short messages."""

import re
import sys
import warnings
from argparse import ArgumentError
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from torchbar import InputError, TorchbarWarning
from torchbar.checks import HOW_TO_CHOOSE_P, shortened


@contextmanager
def short_errors() -> Iterator[None]:
    """Turn a mistake into a message and an exit code. The commands print warnings themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TorchbarWarning)
        try:
            yield
        except _mistakes() as error:
            sys.exit(f"error: {_shorten(str(error))}")
        except OSError as error:
            sys.exit(f"error: {error.filename or 'a file'}: {error.strerror or error}")


def _mistakes() -> tuple[type[Exception], ...]:
    """Lightning's count only if it was loaded."""
    module = sys.modules.get("lightning_fabric.utilities.exceptions")
    theirs = [module.MisconfigurationException] if module else []
    return InputError, ArgumentError, FloatingPointError, *theirs


def _shorten(message: str) -> str:
    """jsonargparse lists every type that it tried."""
    if re.search(r"required: (.*[ .])?p\b", message):
        return f"model.p is missing. {HOW_TO_CHOOSE_P}"
    if "Problem with given class_path" in message:
        keys = ".".join(re.findall(r'Parser key "([^"]+)"', message))
        noise = "Does not validate|Expected a (path|<class 'NoneType)|Problem with|Parser key"
        lines = (line.strip(" -") for line in message.splitlines())
        needless = f"{noise}|Subtypes|Errors|Given value"
        reasons = (x for x in lines if x and not re.match(needless, x))
        return f"{keys}: {' '.join(dict.fromkeys(reasons))}"
    if mismatch := re.search(
        r'key "([^"]+)".*Subtypes: ([^\n]+).*Given value: ([^\n]*)', message, re.S
    ):
        types = re.sub(r"<class '(\w+)'>|typing\.", r"\1", mismatch[2]).replace("NoneType", "null")
        return f"{mismatch[1]} cannot be {mismatch[3]!r}. It takes one of {types}."
    return message


@contextmanager
def collecting_warnings(show_others: bool) -> Iterator[list[str]]:
    """Gather each of torchbar's warnings once."""
    ours: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", TorchbarWarning)
        show = warnings.showwarning

        def collect(message: Any, category: type[Warning], *place: Any) -> None:
            if category is TorchbarWarning:
                ours.extend({str(message)} - set(ours))
            elif show_others:
                show(message, category, *place)

        warnings.showwarning = collect  # type: ignore[assignment]
        yield ours


@contextmanager
def printing_warnings() -> Iterator[None]:
    """Print each of torchbar's warnings once, in place of the many that a missing font gives."""
    with collecting_warnings(show_others=False) as ours:
        yield
    print_warnings(ours)


def print_warnings(messages: Sequence[str]) -> None:
    print_lines([f"warning: {shortened(message)}" for message in messages], sys.stderr)


def print_lines(lines: Sequence[str], stream: TextIO | None = None) -> None:
    """A name can neither send control codes to the terminal nor fail to encode for it."""
    stream = stream or sys.stdout
    for line in lines:
        text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
        encoding = stream.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
