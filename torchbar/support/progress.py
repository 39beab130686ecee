"""Shows that a long phase is alive."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread

DELAY = 2.0  # seconds: shorter phases show nothing
INTERVAL = 0.5


@contextmanager
def phase(name: str, shown: bool = True) -> Iterator[None]:
    """A clock that runs in a thread, so that the work need not know of it."""
    if not shown:
        yield
        return
    from tqdm import tqdm

    def beat() -> None:
        while not done.wait(INTERVAL):
            bar.update()

    done, clock = Event(), Thread(target=beat, daemon=True)
    with tqdm(desc=name, delay=DELAY, bar_format="{desc}: {elapsed}", miniters=1) as bar:
        clock.start()
        try:
            yield
        finally:
            done.set()
            clock.join()
