import sys
from io import StringIO
from threading import Event

from torchbar.support import progress


def test_a_long_phase_shows_itself_unasked_and_a_short_one_does_not(monkeypatch):
    class Screen(StringIO):
        def write(self, text):
            if "Waiting" in text:
                shown.set()
            return super().write(text)

    shown = Event()
    monkeypatch.setattr(sys, "stderr", Screen())
    monkeypatch.setattr(progress, "DELAY", 600)
    with progress.phase("Waiting"):
        pass
    assert not shown.is_set()
    monkeypatch.setattr(progress, "DELAY", 0.01)
    with progress.phase("Waiting"):
        assert shown.wait(60)
