"""Reading, thinning and batching sequences."""

import json
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchbar import InputError, TorchbarWarning, read_sequences

pytestmark = pytest.mark.filterwarnings("error::torchbar.TorchbarWarning")


def easytpp(*sequences, size=3):
    return [{"dim_process": size, "time_since_start": t, "type_event": k} for t, k in sequences]


def listed(sequences):
    cuts = sequences.starts[1:-1]
    parts = (np.split(x, cuts) for x in (sequences.times, sequences.codes))
    return [(times.tolist(), codes.tolist()) for times, codes in zip(*parts, strict=True)]


def test_easytpp_keeps_its_numbers_ties_and_precision(tmp_path):
    far = [1_700_000_000.001, 1_700_000_000.002]
    wanted = [([-1.5, 0.25, 0.25, 0.25], [2, 2, 0, 2]), (far, [0, 0]), ([7.0], [0])]
    content = easytpp(*wanted, size=12)
    (tmp_path / "whole.json").write_text(json.dumps(content))
    (tmp_path / "lines.json").write_text("\n".join(map(json.dumps, content)))
    for source in (content, tmp_path / "whole.json", tmp_path / "lines.json"):
        sequences = read_sequences(source)
        assert listed(sequences) == wanted and sequences.nodes == [*map(str, range(12))]
        assert sequences.end.tolist() == [0.25, far[1], 7.0]


def test_easytpp_with_numbers_as_text_and_no_size():
    sequences = read_sequences(easytpp((["0.5", "2"], ["2", "0"]), size=None))
    assert listed(sequences) == [([0.5, 2], [2, 0])] and len(sequences.nodes) == 3


def test_a_log_is_sorted_within_its_trials(tmp_path):
    (tmp_path / "log.csv").write_text("run;t;who\nx;2,5;b\ny;9;c\nx;0,5;a\ny;1;a\nx;11;a\n")
    sequences = read_sequences(tmp_path / "log.csv", "t", "who", trial="run", end=10)
    assert listed(sequences) == [([0.5, 2.5], [0, 1]), ([1.0, 9.0], [0, 2])]
    assert sequences.end.tolist() == [10, 10] and sequences.nodes == ["a", "b", "c"]
    chosen = read_sequences(tmp_path / "log.csv", "t", "who", nodes=["c", "a"], start=1)
    assert listed(chosen) == [([1.0, 9.0, 11.0], [1, 0, 1])]


@pytest.mark.parametrize(
    ("times", "options", "wanted"),
    [
        (["2024-03-01 06:00", "2024-03-03 00:00"], {}, [0.25, 2.0]),
        (["2024-03-01 06:00", "2024-03-03 00:00"], {"unit": "1h", "start": "2024-02-29"}, [30, 72]),
        (["2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00"], {"unit": "1h"}, [0.5, 1.5]),
        ([1500, 3000], {"sampling_rate": 30_000}, [0.05, 0.1]),
        ([1500, 3000], {"time_unit": "ms", "unit": "1s"}, [1.5, 3.0]),
        ([1_700_000_000_000_000_001, 1_700_000_000_000_000_004], {}, [0, 3]),
    ],
)
def test_units_of_time(times, options, wanted):
    sequences = read_sequences({"t": times, "who": ["a", "a"]}, "t", "who", **options)
    np.testing.assert_allclose(sequences.times, wanted, atol=1e-12)


def test_spike_times_and_counts():
    assert listed(read_sequences({"a": [0.3, 0.1], "b": [0.2]})) == [([0.1, 0.2, 0.3], [0, 1, 0])]
    log = {"t": [1, 2, 3], "who": ["a", "b", "a"], "n": [1, 0, 2]}
    assert listed(read_sequences(log, "t", "who", count="n")) == [([1, 3, 3], [0, 0, 0])]


def test_coarse_times_get_a_warning():
    with pytest.warns(TorchbarWarning, match="very time of the one before"):
        read_sequences({"t": np.arange(90) // 3, "who": np.arange(90) % 4}, "t", "who")


LOG = {"t": [1.0, 2.0], "who": ["a", "b"]}


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (easytpp(([0.0], [0]), ([], [])), {}, "Sequence 1 .* no event"),
        (easytpp(([0.0, 1.0], [0, 3])), {}, "Sequence 0 .* node 3. They must be 0 to 2"),
        (easytpp(([0.0, None], [0, 1])), {}, "Sequence 0 .* no time at event 1"),
        (easytpp((["n/a", 1.0], [0, 1])), {}, "Sequence 0 .* no time at event 0"),
        (easytpp(([0.0, 1.0], [0])), {}, "Sequence 0 .* of one length"),
        (LOG, {"time": "t"}, "node is not set"),
        (LOG, {"time": "t", "node": "who", "bin_width": 1}, "takes no 'bin_width'"),
        (LOG, {"time": "t", "node": "who", "nodes": ["z"]}, "has no 'z'"),
        (LOG, {"time": "t", "node": "who", "unit": -1}, "unit"),
        ({"t": [1, 2], "a": [3, 0]}, {"time": "t", "layout": "wide"}, "table of counts"),
    ],
)
def test_bad_input_is_named(source, options, message):
    with pytest.raises(InputError, match=message):
        read_sequences(source, **options)


def test_the_line_that_converts_a_pickle_works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events = [{"time_since_start": np.float32(t), "type_event": np.int64(1)} for t in (0, 0.5)]
    (tmp_path / "train.pkl").write_bytes(
        pickle.dumps({"dim_process": 2, "train": [events], "dev": []})
    )
    with pytest.raises(InputError, match="never loads one") as refusal:
        read_sequences("train.pkl")
    exec(str(refusal.value).partition("EasyTPP's: ")[2], {"json": json, "pickle": pickle})
    assert listed(read_sequences("train.json")) == [([0, 0.5], [1, 1])]


def numbered(sizes):
    """Each event's time is its own number."""
    parts = np.split(np.arange(sum(sizes)) * 1.0, np.cumsum(sizes)[:-1])
    return read_sequences(easytpp(*((t.tolist(), [int(x) % 3 for x in t]) for t in parts)))


def test_thinning_keeps_the_first_event_and_the_end():
    sequences = numbered([3000, 2, 1])
    thinned = sequences.thin({"0": 0.2, "1": 1.0, "2": 0.6}, 0)
    np.testing.assert_allclose(thinned.counts() / sequences.counts(), [0.2, 1, 0.6], atol=0.05)
    assert thinned.times[thinned.starts[:-1]].tolist() == [0, 3000, 3002]
    assert thinned.end.tolist() == sequences.end.tolist()
    assert listed(sequences.thin(0.5, 1)) == listed(
        sequences.thin(0.5, torch.Generator().manual_seed(1))
    )


SIZES = st.lists(st.integers(1, 30), min_size=1, max_size=6)


@given(SIZES, st.integers(1, 9), st.integers(0, 5), st.integers(1, 4), st.integers(1, 3))
def test_each_event_is_scored_once_over_all_ranks(sizes, length, history, batch_size, ranks):
    sequences, options = numbered(sizes), {"length": length, "history": history}
    shares = [
        [*sequences.loader(batch_size, rank=r, world_size=ranks, **options)] for r in range(ranks)
    ]
    scored = sorted(t for share in shares for b in share for t in b.times[b.scored].tolist())
    assert scored == np.delete(sequences.times, sequences.starts[:-1]).tolist()
    assert len(set(map(len, shares))) == 1


@given(SIZES, st.data())
def test_a_split_loses_no_event_and_no_time(sizes, data):
    sequences = numbered([*sizes, 3])
    parts = sequences.split(data.draw(st.integers(1, len(sequences.times) - 2)))
    assert all(len(part) for part in parts)
    np.testing.assert_array_equal(sum(part.counts() for part in parts), sequences.counts())
    assert sum(part.duration() for part in parts) == sequences.duration()


def test_a_loader_resumes_within_an_epoch():
    first, second = (numbered([50, 20]).loader(2, length=5, history=2) for _ in range(2))
    list(first)
    next(batches := iter(first))
    second.load_state_dict(first.state_dict())
    assert [b.times.tolist() for b in batches] == [b.times.tolist() for b in second]


@pytest.mark.parametrize(
    ("name", "answer"), [("taxi", (10, 400, 14_820)), ("taobao", (17, 500, 28_455))]
)
def test_published_counts(real_data, name, answer):
    sequences = read_sequences(real_data / "sequences" / name / "test.json.gz")
    assert (len(sequences.nodes), len(sequences), len(sequences.times)) == answer
