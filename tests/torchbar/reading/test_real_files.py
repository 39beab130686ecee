import pytest

from torchbar import TorchbarWarning, fit_network, read_events


@pytest.mark.parametrize(
    ("name", "arguments", "rows", "shape", "cells"),
    [
        ("alarms/Alarm.csv", ("start_timestamp", "alarm_id", 60, 0), 34_838, (346_248, 18), 31_616),
        ("spikes/spikes.npz", ("times", "ids", 0.005, 0), 23_017, (359_998, 20), 22_858),
        ("quakes/all_month.csv", ("time", "net", "1h", "2020-01-27"), 11_413, (741, 14), 4_859),
        ("chickenpox/hungary_chickenpox.csv", ("Date",), 522, (522, 20), 9_989),
    ],
)
def test_published_counts(real_data, name, arguments, rows, shape, cells):
    events = read_events(real_data / name, *arguments)
    x = events.to_dense()
    assert (events.summary["rows_read"], x.shape, x.sum()) == (rows, shape, cells)
    assert events.watched().all()


ILI = {"time": ["YEAR", "WEEK"], "node": "REGION", "count": "ILITOTAL", "bin_width": "1w"}
EBOLA = {"time": "Date of symptom onset", "node": "District", "bin_width": "1d"}


@pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
@pytest.mark.parametrize(
    ("name", "options", "answer"),
    [
        ("synapses/twenty.mat", {"key": "data.spk", "bin_width": 2}, (1_799_956, 20, 259_299)),
        (
            "culture/TC89_DIV15_A.nexTimestamps",
            {"bin_width": 0.01, "start": 0},
            (91_156, 59, 121_808),
        ),
        ("nwb/units.nwb", {"bin_width": "10ms"}, (108_734, 3, 20_031)),
        (
            "retina/pair.mat",
            {"bin_width": 0.002, "start": 0, "nodes": ["retina", "lgn"]},
            (134_641, 2, 9_145),
        ),
        ("ebola/cases.csv", EBOLA, (477, 14, 1_820)),
        ("ilinet/ILINet.csv", ILI | {"weeks": "mmwr"}, (422, 55, 22_464)),
    ],
)
def test_steps_nodes_and_cells(real_data, name, options, answer):
    events = read_events(real_data / name, **options)
    assert (len(events), len(events.nodes), len(events.cells)) == answer


def test_chicago(real_data):
    arguments = real_data / "chicago/homicides.csv", "Date", "Community Area", "7d", "2001-01-01"
    everything = read_events(*arguments)
    assert (everything.summary["rows_read"], len(everything.nodes)) == (9931, 77)
    assert everything.summary["rows_dropped"] == {"no node": 384}
    busiest = read_events(*arguments, end="2018-08-06", top=9)
    assert busiest.nodes == ["23", "25", "29", "43", "49", "61", "67", "68", "69"]
    assert (busiest[:600].to_dense().sum(), busiest[600:].to_dense().sum()) == (1679, 1059)


def test_chickenpox_is_called_saturated(real_data):
    with pytest.warns(TorchbarWarning) as caught:
        fit_network(read_events(real_data / "chickenpox/hungary_chickenpox.csv", "Date"), 1.0)
    assert any("saturated" in str(warning.message) for warning in caught)
