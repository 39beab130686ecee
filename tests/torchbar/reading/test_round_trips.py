"""A raster written in each shape and spelling reads back unchanged."""

import gzip
import json
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import io, sparse

from torchbar import read_events
from torchbar.reading.formats import tables

pytestmark = pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")

NAMES = ["2A", "007", "7", "=1+1", "NA", "Zürich, Nord"]
START = datetime(2021, 2, 10)
LOG = {"time": "When", "node": "Who"}


@st.composite
def rasters(draw):
    raster = draw(arrays(bool, (draw(st.integers(8, 25)), len(NAMES)), fill=st.nothing()))
    raster[[0, -1], 0] = raster[4] = True  # fixes the span and the nodes, and has a day past 12
    return raster


def check(write, raster, names=NAMES):
    with tempfile.TemporaryDirectory() as folder:
        source, options = write(raster, Path(folder))
        events = read_events(source, **options)
    assert events.nodes == names and events.watched().all()
    np.testing.assert_array_equal(events.to_dense(), raster)


def log_of(raster, spell=lambda step: START + timedelta(days=step)):
    cells = np.random.default_rng(0).permutation(np.argwhere(raster)).tolist()
    return pl.DataFrame({"When": [spell(t) for t, _ in cells], "Who": [NAMES[j] for _, j in cells]})


def save(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


SPELLINGS = {
    "plain": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "titles": lambda text: f'Events, "as of" today\n\n{text}\n\n',
    "empty rows": lambda text: text.replace("\n", "\n\n"),
    "spaces": lambda text: text.replace("\n", " \n ").replace('" \n', '"\n'),
    "case": lambda text: text.replace("When", " WHEN").replace("Who", "who"),
    "joined": lambda text: text + text,
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@settings(max_examples=8)
@given(raster=rasters(), delimiter=st.sampled_from(",;\t|"), decimal=st.sampled_from(".,"))
def test_text_as_saved(spelling, raster, delimiter, decimal):
    def write(raster, folder):
        log = log_of(raster, lambda step: f"{step * 0.05:.2f}".replace(".", decimal))
        content = SPELLINGS[spelling](log.write_csv(separator=delimiter))
        return save(folder / "log [1].csv", content), LOG | {"bin_width": 0.05}

    check(write, raster)


DATES = [
    "%Y-%m-%d",
    "%Y-%m-%dT%H:%M:%S.%f",
    "%Y-%m-%d %H:%M:%S-06:00",
    "%Y/%m/%d %H:%M",
    "%m/%d/%Y %I:%M:%S %p",
    "%d/%m/%Y %H:%M",
    "%d.%m.%Y",
    "%m/%d/%y",
    "%d-%b-%y",
    "%B %d, %Y",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%Y%m%d",
    lambda moment: f"{moment.month}/{moment.day}/{moment.year} 9:30 p.m.",
    lambda moment: (moment - datetime(1970, 1, 1)).total_seconds(),
    lambda moment: (moment - datetime(1970, 1, 1)) // timedelta(microseconds=1) * 1000,
    lambda moment: (moment - datetime(1899, 12, 30)) / timedelta(days=1),
]


@pytest.mark.parametrize("form", DATES)
@settings(max_examples=4)
@given(raster=rasters())
def test_dates_as_typed(form, raster):
    def spell(step):
        moment = START + timedelta(days=step, hours=21, minutes=30)
        return moment.strftime(form) if isinstance(form, str) else form(moment)

    def write(raster, folder):
        return save(folder / "log.csv", log_of(raster, spell).write_csv()), LOG | {
            "bin_width": "1d"
        }

    check(write, raster)


def wide_of(raster, counts=3):
    days = [START + timedelta(days=step) for step in range(len(raster))]
    return pl.DataFrame({"When": days} | dict(zip(NAMES, raster.T * counts, strict=True)))


def series_of(raster):
    return [np.flatnonzero(column) * 0.05 for column in raster.T]


def parquet(raster, folder):
    log_of(raster).write_parquet(folder / "log.parquet")
    return folder / "log.parquet", LOG | {"bin_width": "1d"}


def json_lines(raster, folder):
    log_of(raster).write_ndjson(folder / "log.jsonl")
    return folder / "log.jsonl", LOG | {"bin_width": "1d"}


def json_records(raster, folder):
    text = json.dumps(log_of(raster, int).to_dicts(), indent=1)
    return save(folder / "log.json", text), LOG | {"bin_width": 1}


def spreadsheet(raster, folder):
    options = {"default_date_format": "d.m.yy", "strings_to_formulas": False}
    with xlsxwriter.Workbook(folder / "book.xlsx", options) as book:
        book.add_worksheet("Notes").write(0, 0, "nothing here")
        sheet = book.add_worksheet("Events")
        for number, row in enumerate([["Title"], [], ["When", "Who"], *log_of(raster).rows()]):
            sheet.write_row(number, 1, row)
    return folder / "book.xlsx", LOG | {"bin_width": "1d", "sheet": "events"}


def several_files(raster, folder):
    log = log_of(raster)
    log[:3].write_csv(folder / "part 1.csv")
    log[3:].select("Who", "When").write_csv(folder / "part 2.csv", separator=";")
    return folder / "part *.csv", LOG | {"bin_width": "1d"}


def headerless_whitespace(raster, folder):
    text = "".join(f'  {when}   "{who}"\n' for when, who in log_of(raster, int).rows())
    return save(folder / "log.txt", text), {"time": 0, "node": 1, "bin_width": 1}


def counts_and_filter(raster, folder):
    log = wide_of(raster).unpivot(index="When", variable_name="Who", value_name="n")
    both = pl.concat(
        [
            log.with_columns(kind=pl.lit("0110")),
            log.with_columns(n=pl.lit(1, pl.Int64), kind=pl.lit("110")),
        ]
    )
    options = {"count": "n", "where": {"kind": "0110"}, "bin_width": "1d"}
    return save(folder / "log.csv", both.write_csv()), LOG | options


def date_and_clock(raster, folder):
    log = log_of(raster, lambda step: START + timedelta(days=3, hours=step))
    log = log.select("Who", day=pl.col("When").dt.strftime("%d/%m/%Y"), at=pl.col("When").dt.time())
    return save(folder / "log.csv", log.write_csv()), {
        "time": ["day", "at"],
        "node": "Who",
        "bin_width": "1h",
    }


def year_and_month(raster, folder):
    log = log_of(raster, int).select(
        "Who", Year=2019 + pl.col("When") // 12, Month=1 + pl.col("When") % 12
    )
    return log, {"time": ["Month", "Year"], "node": "Who", "bin_width": "1mo"}


def wide_dated(raster, folder):
    return save(folder / "wide.csv", wide_of(raster).reverse().write_csv()), {"time": "When"}


def wide_undated(raster, folder):
    text = wide_of(raster, True).drop("When").write_csv()
    return save(folder / "wide.csv", text.replace("\n", "\n\n", 3) + ",,,,,\n"), {}


def r_table(raster, folder):
    rows = [" ".join([f'"{t + 1}"', *map(str, row * 1)]) for t, row in enumerate(raster)]
    return save(folder / "r.txt", "\n".join([" ".join(f'"{n}"' for n in NAMES), *rows])), {}


def ragged_columns(raster, folder):
    columns = {name: pd.Series(times) for name, times in zip(NAMES, series_of(raster), strict=True)}
    pd.DataFrame(columns).to_csv(folder / "times.csv", index=False)
    return folder / "times.csv", {"bin_width": 0.05}


def pandas_log(raster, folder):
    frame = pd.DataFrame(log_of(raster).to_dict(as_series=False)).astype({"Who": "category"})
    frame["When"] = (frame["When"] + pd.Timedelta("22h")).dt.tz_localize("America/Chicago")
    return frame, LOG | {"bin_width": "1d"}


def pandas_wide(raster, folder):
    return pd.DataFrame(
        raster, pd.date_range("2020-01-31", periods=len(raster), freq="ME"), NAMES
    ), {}


def npz_pair(raster, folder):
    log = log_of(raster, lambda step: step * 0.05)
    np.savez(
        folder / "a.npz", When=np.float32(log["When"]), Who=log["Who"].to_list(), other=np.eye(2)
    )
    return folder / "a.npz", LOG | {"bin_width": 0.05}


NAMED = [parquet, json_lines, json_records, spreadsheet, several_files, headerless_whitespace]
NAMED += [counts_and_filter, date_and_clock, year_and_month, wide_dated, wide_undated, r_table]
NAMED += [ragged_columns, pandas_log, pandas_wide, npz_pair]


@pytest.mark.parametrize("write", NAMED)
@settings(max_examples=6)
@given(raster=rasters())
def test_shapes_with_names(write, raster):
    check(write, raster)


def kilosort(raster, folder):
    steps, nodes = raster.nonzero()
    np.save(folder / "spike_times.npy", (150 * steps).astype(np.uint64)[:, None])
    np.save(folder / "spike_clusters.npy", nodes.astype(np.int32))
    save(folder / "params.py", "raise SystemExit\nsample_rate = 30000.\n")
    return folder, {"bin_width": "5ms"}


def npy_pair(raster, folder):
    for name, values in zip(("t.npy", "i.npy"), raster.nonzero(), strict=True):
        np.save(folder / name, values)
    return [folder / "t.npy", folder / "i.npy"], {"bin_width": 0.1, "sampling_rate": 10}


def npy(raster, folder):
    np.save(folder / "x.npy", raster)
    return folder / "x.npy", {}


def npz(raster, folder):
    np.savez_compressed(folder / "x.npz", counts=2 * raster, other=np.eye(3))
    return folder / "x.npz", {"key": "counts"}


def sparse_npz(raster, folder):
    sparse.save_npz(folder / "x.npz", sparse.csc_array(raster))
    return folder / "x.npz", {}


def matlab(raster, folder):
    io.savemat(folder / "x.mat", {"spikes": sparse.csc_matrix(raster * 1.0), "rate": 30})
    return folder / "x.mat", {}


def matlab_cells(raster, folder):
    cells = np.empty(len(NAMES), object)
    cells[:] = series_of(raster)
    io.savemat(folder / "x.mat", {"spikes": cells})
    return folder / "x.mat", {"bin_width": 0.05}


def savetxt(raster, folder):
    np.savetxt(folder / "x.txt", raster)
    return folder / "x.txt", {}


def easytpp(raster, folder):
    steps, nodes = raster.nonzero()
    record = {
        "dim_process": 6,
        "time_since_start": (steps / 10).tolist(),
        "type_event": nodes.tolist(),
    }
    return save(folder / "train.json", json.dumps([record])), {"bin_width": 0.1}


NUMBERED = [kilosort, npy_pair, npy, npz, sparse_npz, matlab, matlab_cells, savetxt, easytpp]
NUMBERED += [
    lambda raster, _: (torch.tensor(raster), {}),
    lambda raster, _: (sparse.coo_matrix(raster), {}),
    lambda raster, _: (series_of(raster), {"bin_width": 0.05}),
    lambda raster, _: (np.argwhere(raster), {"time": 0, "node": 1, "bin_width": 1}),
]


@pytest.mark.parametrize("write", NUMBERED)
@settings(max_examples=6)
@given(raster=rasters())
def test_shapes_with_numbers(write, raster):
    check(write, raster, [str(j) for j in range(len(NAMES))])


def test_the_order_of_day_and_month_is_settled_in_a_later_batch(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "CELLS_A_BATCH", 1)
    path = save(tmp_path / "log.csv", "When,Who\n" + "01/02/2020,a\n" * 20_000 + "13/02/2020,b\n")
    assert read_events(path, bin_width="1d", **LOG).to_dense().nonzero().tolist() == [
        [0, 0],
        [12, 1],
    ]
