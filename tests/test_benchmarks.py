"""The benchmarks reach into the product, so a change to it can break them unseen."""

import pytest

from benchmarks import report


@pytest.mark.slow
def test_the_benchmark_of_the_report_finds_its_parts(tmp_path):
    arguments = ["--config", "demo", "--trainer.default_root_dir", str(tmp_path)]
    assert all(seconds > 0 for seconds in report.measure(arguments))
