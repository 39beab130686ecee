"""Writes the log of docs/tutorial.md: python examples/tutorial.py [PICTURE.png]

With a file name, it also draws the README's picture from that log.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imsave

from torchbar import BARProcess, TorchbarWarning, fit_network, read_events, thin
from torchbar.plots import plot_graph

LOG = Path("samples", "burglaries.csv")
DISTRICTS = ["Airport", "Docks", "Harbour", "Hillside", "Market", "Mills", "Old Town", "Station"]
EDGES = {  # source, target, days later
    ("Docks", "Harbour", 1): 1.3,
    ("Harbour", "Old Town", 1): 1.1,
    ("Market", "Station", 2): 1.4,
    ("Mills", "Mills", 1): 1.0,
}
DAYS = 4383


def write_log() -> None:
    """Twelve years with seasons, weekends and crime waves, of which 70% is reported."""
    generator, random = torch.Generator().manual_seed(0), np.random.default_rng(0)
    A = torch.zeros(len(DISTRICTS), 2, len(DISTRICTS))
    for (source, target, lag), weight in EDGES.items():
        A[DISTRICTS.index(target), lag - 1, DISTRICTS.index(source)] = weight
    days = np.datetime64("2012-01-01") + np.arange(DAYS)
    waves = np.convolve(random.normal(size=DAYS), np.hanning(120), "same")
    hidden = 0.6 * np.sin(2 * np.pi * np.arange(DAYS) / 365.25) + 0.8 * waves / waves.std()
    hidden += 0.6 * ~np.is_busday(days)
    offset = torch.tensor(np.outer(hidden, random.uniform(0.7, 1.1, len(DISTRICTS))))
    x = BARProcess.from_parameters(A.flatten(1), -2.4).sample(DAYS, generator, offset=offset)

    steps, nodes = thin(x, 0.7, generator).numpy().nonzero()
    moments = pl.Series(
        (days[steps] + random.integers(0, 1440, len(steps)).astype("m8[m]")).astype("M8[ms]")
    )
    LOG.parent.mkdir(exist_ok=True)
    columns = {
        "Case": 40_001 + np.arange(len(steps)),
        "Reported": moments.dt.strftime("%m/%d/%Y %I:%M %p"),
    }
    pl.DataFrame(columns | {"District": np.array(DISTRICTS)[nodes]}).write_csv(LOG)


def draw(path: str) -> None:
    warnings.simplefilter("ignore", TorchbarWarning)
    events, panels = read_events(LOG, "Reported", "District", "1d"), []
    for background, title in (
        (None, "With constant baselines"),
        ("auto", "With the background learned"),
    ):
        figure = plot_graph(fit_network(events, 0.7, lags=2, background=background), most=64)
        figure.suptitle(title, size=14)
        figure.set_size_inches(5.2, 5.2)
        (canvas := FigureCanvasAgg(figure)).draw()
        panels.append(np.asarray(canvas.buffer_rgba()))
    imsave(path, np.hstack(panels), metadata={"Software": None})


if __name__ == "__main__":
    write_log()
    print(f"The log is in {LOG}")
    if len(sys.argv) > 1:
        draw(sys.argv[1])
