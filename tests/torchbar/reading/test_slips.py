"""Files that could be read wrongly in silence: each is read right, or its cause is named."""

import errno
import gzip
import shutil
import tempfile

import numpy as np
import polars as pl
import pytest

from torchbar import InputError, TorchbarWarning, fit_network, read_events
from torchbar.events import load_events, save_events


@pytest.fixture
def written(tmp_path):
    def write(text, name="file.txt"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_a_node_that_joins_late_is_named():
    rows = [(t, node, t % 3) for t in range(20) for node in "ab" if node == "a" or t >= 12]
    table = pl.DataFrame(rows, ["t", "node", "count"], orient="row")
    with pytest.warns(TorchbarWarning, match="skips 12 of 20 steps for 'b'"):
        read_events(table, "t", "node", 1, count="count")


def test_one_train_a_line_is_refused(written):
    lines = written("0.11 0.52 0.93 1.34 1.75\n0.25 0.66 1.47\n0.38 0.79 1.2 1.61\n")
    with pytest.raises(InputError, match="rise along each line"):
        read_events(lines, bin_width=0.1, start=0)
    assert len(read_events(lines, bin_width=0.1, start=0, layout="times").nodes) == 5
    columns = written("".join(f"{t}.1 {t}.5 {t}.7\n" for t in range(6)))
    assert len(read_events(columns, bin_width=0.1, start=0).nodes) == 3


def test_each_measure_has_its_own_total():
    parts, table = np.random.default_rng(0).poisson(6, (2, 3, 30)), {}
    for measure, counts in zip(("sure", "likely"), parts, strict=True):
        table |= {
            f"{place} ({measure})": x
            for place, x in zip("abcz", [*counts, sum(counts)], strict=True)
        }
    with pytest.warns(TorchbarWarning, match=r"Each of 'z \(sure\)', 'z \(likely\)' seems"):
        read_events(table)


def test_words_in_place_of_dates(written):
    rows = [
        "2024-03-01,2024-03-03",
        "Unknown,2024-03-03",
        "2024-03-02,Unknown",
        "2024-03-04,2024-03-04",
    ]
    path = written("onset,told,at\n" + "".join(f"{row},a\n" for row in rows))
    with pytest.raises(InputError, match=r"row 3.*marks=\{'Unknown': None\}"):
        read_events(path, "onset", "at", "1d")
    with pytest.warns(TorchbarWarning):
        events = read_events(path, "onset", "at", "1d", reported="told", marks={"UNKNOWN": None})
    assert events.to_dense().ravel().tolist() == [1, 1, 0, 1]


def test_a_raw_log_may_end_in_free_text(written):
    lines = [f"{t} host{t % 2} cron: job done" for t in range(300)] + ["300 host0 a b c d e f"]
    assert len(read_events(written("\n".join(lines)), 0, 1, 1).cells) == 301
    shifted = [f"{t} York 3" for t in range(300)] + ["300 New York 3"]
    with pytest.raises(InputError, match="row 301 has more fields"):
        read_events(written("\n".join(shifted)), 0, 1, 1)


def test_one_day_cannot_tell_where_a_year_of_two_digits_is():
    log = {"at": ["21/03/09 10:00:01", "21/03/09 10:00:04"], "unit": ["a", "b"]}
    with pytest.warns(TorchbarWarning, match="if the year comes first"):
        read_events(log, "at", "unit", "1s")


@pytest.mark.parametrize("times", [[3, 10, 17], [0.25, 0.75, 1.25], [-4, 3, 10]])
def test_a_wide_table_keeps_its_own_times(times):
    assert read_events({"t": times, "a": [1, 2, 3]}, "t").times().tolist() == times


def test_a_very_large_count_is_kept(tmp_path):
    save_events(read_events(np.array([[1], [3e9]])), tmp_path / "events.npz")
    assert load_events(tmp_path / "events.npz").counts.tolist() == [1, 3 * 10**9]
    with pytest.raises(InputError, match="above the limit"):
        read_events(np.array([[1], [1e30]]))


@pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
def test_sequences_that_lie_far_from_0_start_at_their_first_event():
    def steps(offset):
        times = [offset + 2.5, offset + 7.5]
        return len(read_events([{"time_since_start": times, "type_event": [0, 1]}], bin_width=1))

    assert (steps(0), steps(10**6)) == (8, 6)


def test_a_full_temporary_folder_is_named(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "log.csv.gz").write_bytes(gzip.compress(b"a,b\n1,2\n"))
    monkeypatch.setattr(shutil, "copyfileobj", full)
    with pytest.raises(InputError, match=f"temporary folder {tempfile.gettempdir()}.*TMPDIR"):
        read_events(tmp_path / "log.csv.gz")


def test_a_raster_with_too_many_nodes_is_refused():
    with pytest.raises(InputError, match=r"6,000 nodes.*first axis"):
        fit_network(np.ones((10, 6000)), 1)
