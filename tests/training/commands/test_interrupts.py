"""A Ctrl-C that arrives in compiled code."""

import pytest

from training.newton.drivers import BinaryDriver


@pytest.mark.parametrize("cause", [KeyboardInterrupt, MemoryError])
def test_only_a_wrapped_ctrl_c_counts_as_an_interruption(run, write_config, monkeypatch, cause):
    def add(*_):
        raise SystemError("returned a result with an exception set") from cause()

    monkeypatch.setattr(BinaryDriver, "add", add)
    with pytest.raises(SystemExit if cause is KeyboardInterrupt else SystemError) as raised:
        run(write_config())
    assert cause is MemoryError or raised.value.code == 130
