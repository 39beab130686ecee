"""Trials without events, and trials padded with zeros."""

import json

import numpy as np
import pytest

from torchbar import BARProcess, InputError, TorchbarWarning, read_events
from torchbar.data.sources import as_events

pytestmark = pytest.mark.filterwarnings("error")
SPAN = {"time": "t", "node": "n", "bin_width": 1, "start": 0, "end": 6, "trial": "run"}


def raster_of(shape, rate):
    return np.random.default_rng(0).random(shape) < rate


def log_of(raster):
    return dict(zip(("run", "t", "n"), raster.nonzero(), strict=True))


@pytest.mark.parametrize("trials", [500, range(500), np.arange(500)])
def test_empty_trials_take_their_places(trials):
    raster = raster_of((500, 6, 5), 0.03)
    events = read_events(log_of(raster), **SPAN, trials=trials)
    np.testing.assert_array_equal(events.to_dense().view(raster.shape), raster)


def test_absent_and_clipped_trials_are_warned_of():
    log = log_of(raster_of((500, 6, 5), 0.03))
    with pytest.warns(TorchbarWarning, match="should have none.*Set trials"):
        read_events(log, **SPAN)
    with pytest.warns(TorchbarWarning, match="cut at its own events"):
        read_events(log, **SPAN | {"end": None})
    read_events(log_of(raster_of((500, 6, 5), 0.3)), **SPAN)


def test_every_named_trial_is_kept(read):
    text = "run,t,n,kind\n1,0,a,x\n2,1,a,y\n3,,,x\nrun,t,n,kind\n4,2,b,x\n5,9,a,x\n"
    events = read(text, **SPAN, where={"kind": "x"}, nodes=["a"])
    assert [int(trial.to_dense().sum()) for trial in events.trials()] == [1, 0, 0, 0, 0]
    assert len(read(text, **SPAN, trials=["extra"]).trials()) == 6
    assert len(read(text, **SPAN, where={"run": [1, 3]}).trials()) == 2
    with pytest.warns(TorchbarWarning, match="1 trial.s. have no event"):
        read(text, **SPAN | {"end": None})


def test_a_filter_on_a_condition_picks_whole_trials():
    log = log_of(raster_of((20, 6, 5), 0.3))
    log["condition"] = log["run"] % 2
    with pytest.warns(TorchbarWarning, match="picks whole trials, so 10"):
        assert len(read_events(log, **SPAN, where={"condition": 1}).trials()) == 10
    assert len(read_events(log, **SPAN, where={"condition": 1}, trials=10).trials()) == 10


def test_empty_sequences_are_trials(read):
    records = [{"time_since_start": t, "type_event": [0] * len(t)} for t in ([1], [], [2], [])]
    assert len(read(json.dumps(records), bin_width=1, end=3).trials()) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [({"trials": 1}, "names 2"), ({"end": None}, "start and end"), ({"trial": None}, "trial too")],
)
def test_trials_that_cannot_be(read, options, message):
    with pytest.raises(InputError, match=message):
        read("run,t,n\n1,0,a\n2,1,a\n", **SPAN | {"trials": 5} | options)


@pytest.mark.parametrize("side", [1, -1])
def test_padding_is_warned_of(side):
    raster = raster_of((30, 100, 4), 0.05).astype(float)
    beyond = np.arange(100)[::side] >= np.linspace(40, 100, 30)[:, None]
    raster[beyond] = 0
    with pytest.warns(TorchbarWarning, match="pad with NaN"):
        read_events(raster)
    assert "pad with NaN" in as_events(raster).summary["warnings"][0]
    raster[beyond] = np.nan
    assert not as_events(raster).summary


def test_quiet_or_bursty_trials_are_not_padding():
    bursts = BARProcess.from_parameters([[7.0]], -5.0).sample(20_000).view(20, 1000, 1)
    rates = np.linspace(0.001, 0.2, 50)[:, None, None]
    for raster in (raster_of((2000, 6, 5), 0.03), raster_of((50, 200, 3), rates), bursts):
        assert not as_events(raster).summary
