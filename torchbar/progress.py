"""Shows that a long phase is alive. The solver ticks, and whoever opened the phase sees it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

DELAY = 2.0  # seconds: shorter phases show nothing

_bar: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def phase(name: str, shown: bool = True) -> Iterator[None]:
    if not shown:
        yield
        return
    from tqdm import tqdm

    layout = "{desc}: {elapsed}"
    with tqdm(desc=name, delay=DELAY, bar_format=layout, miniters=1, mininterval=0.5) as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def tick() -> None:
    if (bar := _bar.get()) is not None:
        bar.update()
