"""The cache of compiled loops, on a small package that is upgraded and damaged."""

import gc
import inspect
import subprocess
import sys

import numba
import pytest

from torchbar.support import compiled

LOOP = """
from .compiled import compiled
from .parts import Pair, scaled

@compiled
def total(pair):
    return scaled(pair[0]) + pair[1]

print(total(Pair(1, 2)), sum(total.stats.cache_hits.values()))
"""
PARTS = """
from collections import namedtuple
from .compiled import compiled

Pair = {name} = namedtuple("{name}", "a b")

@compiled
def scaled(x):
    return {factor} * x
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "small").mkdir()
    (folder / "compiled.py").write_text(inspect.getsource(compiled))
    (folder / "loop.py").write_text(LOOP)
    (folder / "parts.py").write_text(PARTS.format(name="Old", factor=10))
    return folder


def answer_and_hits():
    return subprocess.check_output([sys.executable, "-Bm", "small.loop"], text=True).split()


@pytest.mark.slow
def test_an_upgrade_of_another_file_compiles_afresh_and_clears_the_old_code(package):
    assert answer_and_hits() == ["12", "0"]
    old = set(package.rglob("*.nb[ci]"))
    (package / "parts.py").write_text(PARTS.format(name="Renamed", factor=100))
    assert answer_and_hits() == ["102", "0"]
    assert old and not old & set(package.rglob("*.nb[ci]"))


@pytest.mark.slow
def test_empty_files_are_replaced_and_unwritable_ones_are_passed_over(package):
    answer_and_hits()
    for file in [*package.rglob("loop.*.nbi"), *package.rglob("parts.*.nbc")]:
        file.write_bytes(b"")
    assert [answer_and_hits(), answer_and_hits()] == [["12", "0"], ["12", "1"]]
    for file in list(package.rglob("*.nb[ci]")):  # not even root can write over a folder
        file.unlink()
        file.mkdir()
    assert answer_and_hits() == ["12", "0"]


@pytest.mark.slow
def test_the_first_run_says_once_that_it_is_compiling(package):
    (package.rename(package.with_name("torchbar")) / "__init__.py").touch()
    command = [sys.executable, "-Bm", "torchbar.loop"]
    first, second = (subprocess.run(command, capture_output=True, text=True) for _ in range(2))
    assert first.stderr == compiled.COMPILING + "\n" and second.stderr == ""
    assert second.stdout.split() == ["12", "1"]


def test_other_peoples_code_still_compiles():
    generated = {}
    exec("def double(x): return 2 * x", generated)
    assert generated["double"].__module__ is None and numba.njit(generated["double"])(2) == 4

    @numba.experimental.jitclass([("size", numba.int64)])
    class Box:
        def __init__(self, size):
            self.size = size

    assert Box(3).size == 3


def test_the_garbage_collector_runs_again_after_a_compilation_that_fails():
    @compiled.compiled
    def unsupported():
        return object()

    with pytest.raises(numba.TypingError):
        unsupported()
    assert gc.isenabled()
