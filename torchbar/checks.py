"""Input checks shared by the whole library."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal

__all__ = ["InputError", "TorchbarWarning"]

Degree = int | Literal["exact"]
MAX_DRAWS, MAX_NUMBERS = 10**7, 5 * 10**8
SCREEN_LINES, SCREEN_LETTERS = 20, 1500


class InputError(ValueError):
    """The data, a file or an option cannot be used. The message says what to try."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(shortened(each) if isinstance(each, str) else each for each in args))


class TorchbarWarning(UserWarning):
    """A result came out, but there is a reason to doubt it."""


class Grave(str):
    """A warning after which the network should not be relied on."""


def shortened(text: str, most: int = SCREEN_LETTERS) -> str:
    """Cut out the middle, since a message opens with its cause and ends with its advice."""
    if text.count("\n") >= SCREEN_LINES:
        text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most // 2]} ... {text[5 - most // 2 :]}"


def warn(message: str) -> None:
    warnings.warn(shortened(str(message)), TorchbarWarning, stacklevel=3)


def listing(names: Iterable[Any], most: int = 12) -> str:
    """Quote names for a message, and cut a long list short."""
    quoted = [repr(shortened(str(name), 200)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def check_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def check_draws(value: Any, name: str, least: int = 1) -> int:
    """A count of things to simulate: steps, paths or particles."""
    if check_count(value, name, least) > MAX_DRAWS:
        raise InputError(f"{name} can be {MAX_DRAWS:,} at most; got {value:,}.")
    return int(value)


def check_size(**factors: int) -> None:
    """Refuse an array of these dimensions before its memory is spent."""
    if math.prod(factors.values()) > MAX_NUMBERS:
        given = " times ".join(f"{value:,} ({name})" for name, value in factors.items())
        raise InputError(
            f"{given} is above the limit of {MAX_NUMBERS:,} numbers at once. Ask for fewer."
        )


def check_share(value: float, name: str, example: float) -> float:
    if not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as {example}; got {value}.")
    return value


def check_choice(value: Any, name: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {listing(choices)}; got {value!r}.")


def check_degree(q: Any) -> Degree:
    if q == "exact":
        return "exact"
    if isinstance(q, bool) or not isinstance(q, Integral) or int(q) < 1:
        raise InputError(f"q must be 'exact' or a whole number, 1 or more; got {q!r}.")
    return int(q)


def picked(arguments: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Some of a function's `locals()`, which a debugger may add to at any moment."""
    return {name: arguments[name] for name in names}


HOW_TO_CHOOSE_P = (
    "p is the fraction of events that was recorded, and a log seldom shows it. Take it from a "
    "survey or from the overlap with a second list, or give 1 if nothing was missed. If it is a "
    "guess, give the command model.p_range too, such as [0.05,0.5]. See Choosing p in the manual."
)
