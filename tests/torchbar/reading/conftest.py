import pytest

from torchbar import read_events


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments, **options):
        (tmp_path / "f.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_events(tmp_path / "f.csv", *arguments, **options)

    return read
